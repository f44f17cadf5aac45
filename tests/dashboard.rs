//! The dashboard example, over real sockets.

#[path = "../examples/dashboard/service.rs"]
mod service;

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::routing::{MethodRouter, get};
use axum::{Router, http::HeaderMap, http::StatusCode};
use service::{BackEnds, TIMEOUT_HEADER, dashboard, start};
use taskgroup::WaitGroup;

async fn request(user: MethodRouter, stats: MethodRouter, millis: u64) -> (u16, String) {
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let serve = async |handler| start(Router::new().route("/", handler)).await.unwrap();
    let back_ends = BackEnds {
        client: client.clone(),
        user: serve(user).await,
        posts: serve(get("posts")).await,
        stats: serve(stats).await,
    };
    let url = start(dashboard(back_ends)).await.unwrap();
    let response = client
        .get(url)
        .header(TIMEOUT_HEADER, millis)
        .send()
        .await
        .unwrap();
    (response.status().as_u16(), response.text().await.unwrap())
}

#[tokio::test]
async fn the_remaining_time_is_passed_on_and_a_hung_call_is_hedged() {
    let echo = get(async |headers: HeaderMap| headers[TIMEOUT_HEADER].as_bytes().to_vec());
    let called = Arc::new(AtomicBool::new(false));
    let flaky = get(move || async move {
        if called.swap(true, Relaxed) {
            "stats"
        } else {
            pending().await
        }
    });
    let (status, body) = request(echo, flaky, 60_000).await;
    let remaining: u64 = body
        .strip_suffix("; posts; stats")
        .unwrap()
        .parse()
        .unwrap();
    assert_eq!(status, 200);
    assert!((1..=60_000).contains(&remaining));
}

#[tokio::test]
async fn a_hung_back_end_is_a_504_and_a_failing_one_a_502() {
    assert_eq!(request(get(pending::<()>), get("stats"), 50).await.0, 504);
    assert_eq!(
        request(get(StatusCode::NOT_FOUND), get(pending::<()>), 60_000)
            .await
            .0,
        502
    );
}

#[tokio::test]
async fn the_calls_stop_when_the_client_goes_away() {
    let calls = WaitGroup::new();
    let (arrived, mut arrivals) = tokio::sync::mpsc::unbounded_channel();
    let counted = calls.clone();
    let hung = get(move || async move {
        let _call = counted.add().unwrap();
        arrived.send(()).unwrap();
        pending::<()>().await
    });
    tokio::select! {
        response = request(hung, get("stats"), 3_600_000) => panic!("answered: {response:?}"),
        _ = arrivals.recv() => assert_eq!(calls.len(), 1),
    }
    calls.wait_timeout(Duration::from_secs(30)).await.unwrap();
}
