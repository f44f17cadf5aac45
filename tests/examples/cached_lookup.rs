#[path = "../../examples/cached_lookup/back_end.rs"]
mod back_end;
#[path = "../../examples/cached_lookup/cache.rs"]
mod cache;

use std::sync::Arc;

use super::commands::{PATIENCE, assert_help_shows, example, in_harness, run, serve};
use back_end::{Requests, back_end};
use cache::Cache;

#[tokio::test]
async fn a_thousand_readers_cost_at_most_two_requests_a_key() {
    let run = run(&mut example("cached_lookup")).await;
    assert_eq!(run.code, Some(0), "{run:?}");
    let words = run.stdout.split_whitespace();
    let numbers: Vec<u32> = words.filter_map(|word| word.parse().ok()).collect();
    let [served, timed_out, requests] = numbers[..] else {
        panic!("{run:?}")
    };
    assert_eq!(served + timed_out, 1000);
    assert!(requests <= 10, "{run:?}");
    assert!(served == 0 || requests >= 2, "{run:?}");
}

#[tokio::test]
async fn a_reader_that_missed_just_before_a_load_ended_does_not_fetch_again() {
    in_harness(async |background| {
        let requests = Requests::default();
        let cache = Cache::new(serve(&background, back_end(Arc::clone(&requests))).await).unwrap();
        assert_eq!(
            Arc::clone(&cache).get(7, PATIENCE).await.unwrap(),
            "value 7"
        );
        let before = requests.lock().unwrap().len();
        assert_eq!(cache.load(7).await.unwrap(), "value 7");
        assert_eq!(requests.lock().unwrap().len(), before);
    })
    .await;
}

#[tokio::test]
async fn a_retry_succeeds_whatever_other_requests_came_between() {
    in_harness(async |background| {
        let client = reqwest::Client::builder().no_proxy().build().unwrap();
        let orders = (0..4).map(async |between| {
            let url = serve(&background, back_end(Requests::default())).await;
            let status = async |key| {
                client
                    .get(format!("{url}{key}"))
                    .send()
                    .await
                    .unwrap()
                    .status()
            };
            assert_eq!(status(0).await, 503);
            futures::future::join_all((1..=between).map(&status)).await;
            assert_eq!(status(0).await, 200, "after {between} other requests");
        });
        futures::future::join_all(orders).await;
    })
    .await;
}

#[tokio::test]
async fn help_says_what_it_does() {
    assert_help_shows("cached_lookup", &["1,000 readers"]).await;
}

#[tokio::test]
async fn an_argument_is_refused_rather_than_ignored() {
    let run = run(example("cached_lookup").arg("--readers")).await;
    assert_eq!((run.code, &*run.stdout), (Some(2), ""), "{run:?}");
    assert!(run.stderr.contains("--readers"), "{run:?}");
}
