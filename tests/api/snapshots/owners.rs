//! Each kind of owner, and its pieces of work.

use std::future::pending;

use futures::{StreamExt, stream};
use taskgroup::{Ctx, OnError, Retry, WorkerPool};

use super::trees::*;
use crate::support::*;

/// Item 0 succeeds, item 1 fails, item 2 hangs in a group, and the others just hang.
async fn item(index: u32) -> Done {
    match index {
        0 => Ok(()),
        1 => Err("bad"),
        2 => pipeline().await,
        _ => pending().await,
    }
}

#[tokio::test(start_paused = true)]
async fn counts_tell_how_a_groups_own_tasks_have_ended() {
    let group: Group = builder().limit(2).on_error(OnError::Log).build();
    let ids = Vec::from_iter((0..6).map(|index| group.spawn(item(index)).unwrap()));
    settle().await;
    group.cancel_task(ids[3]);
    settle().await;
    let it = group.spawner().counts();
    assert_eq!(
        [it.running, it.queued, it.succeeded, it.failed, it.stopped],
        [2, 1, 1, 1, 1]
    );
}

#[tokio::test(start_paused = true)]
async fn a_map_shows_its_items_and_not_its_workers() {
    let settings = named("pages").limit(2).on_error(OnError::Continue);
    let expected = [
        r#"for_each "pages": 2 running, 1 queued, 1 succeeded, 1 failed, 1 ms"#,
        "├─ item #2: waiting",
        r#"│  └─ group "pipeline": 1 running, 1 ms"#,
        r#"│     └─ task "store": waiting, 1 ms"#,
        "├─ item #3: waiting",
        "└─ item #4: queued",
    ];
    assert_eq!(
        drawn_in_a_task(settings.for_each(0..5, item)).await,
        expected
    );

    let results = builder().map_stream(stream::iter([3]), item).count();
    let expected = ["map_stream: 1 running, 1 ms", "└─ item #0: waiting"];
    assert_eq!(drawn_in_a_task(results).await, expected);
}

#[tokio::test(start_paused = true)]
async fn a_pool_shows_its_jobs_and_no_idle_worker() {
    let serve = async {
        let pool = WorkerPool::new(8, 8, item);
        let _tickets = [0, 1, 2].map(|job| pool.try_submit(job).unwrap());
        pending::<()>().await;
    };
    let expected = [
        "pool: 1 running, 1 succeeded, 1 failed, 1 ms",
        "└─ job #2: waiting",
        r#"   └─ group "pipeline": 1 running, 1 ms"#,
        r#"      └─ task "store": waiting, 1 ms"#,
    ];
    assert_eq!(drawn_in_a_task(serve).await, expected);
}

#[tokio::test(start_paused = true)]
async fn a_race_shows_its_tasks() {
    let race = builder().race([3, 4].map(item));
    let expected = ["race: 2 running, 1 ms", "└─ 2 × task: waiting"];
    assert_eq!(drawn_in_a_task(race).await, expected);
}

#[tokio::test(start_paused = true)]
async fn an_in_place_call_is_one_node_above_the_owners_that_its_items_made() {
    let settings = builder()
        .limit(3)
        .on_error(OnError::Continue)
        .timeout(ms(501));
    let expected = [
        "in-place for_each: 3 running, 1 succeeded, 1 failed, 1 ms, deadline in 500 ms",
        r#"└─ group "pipeline": 1 running, 1 ms, deadline in 500 ms"#,
        r#"   └─ task "store": waiting, 1 ms"#,
    ];
    assert_eq!(
        drawn_in_a_task(settings.in_place().for_each(0..9, item)).await,
        expected
    );
}

#[tokio::test(start_paused = true)]
async fn a_retry_and_a_supervisor_show_their_running_attempt() {
    let policy = Retry::new().name("fetch").backoff(ms(0), ms(0));
    let attempts = || {
        let mut indices = 1..;
        move || item(indices.next().unwrap())
    };
    let mut next = attempts();
    let supervised = drawn_in_a_task(policy.supervise(Ctx::new(), move |_| next())).await;
    let retried = drawn_in_a_task(policy.run(attempts())).await;
    for (lines, kind) in [(retried, "retry"), (supervised, "supervisor")] {
        assert_eq!(
            lines[0],
            format!(r#"{kind} "fetch": 1 running, 1 failed, 1 ms"#)
        );
        assert_eq!(lines[1], "└─ attempt #1: waiting");
        assert!(lines[2].contains("pipeline") && lines[3].contains("store"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_retry_that_backs_off_has_no_attempt() {
    let lines = drawn_in_a_task(Retry::new().run(|| item(1))).await;
    assert_eq!(lines, ["retry: 0 running, 1 failed, 1 ms"]);
}

#[tokio::test(start_paused = true)]
async fn the_errors_of_a_named_retry_call_it_a_retry() {
    let policy = Retry::new().name("fetch");
    let error = policy.run(|| item(1)).await.unwrap_err().to_string();
    assert!(
        error.ends_with(r#" of retry "fetch" failed: bad"#),
        "{error}"
    );
    let error = policy.timeout(ms(5)).run(|| item(3)).await.unwrap_err();
    assert_eq!(error.to_string(), r#"retry "fetch" timed out"#);
}
