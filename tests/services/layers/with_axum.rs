//! An axum server, with reqwest as its client.

use std::convert::Infallible;
use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::body::Body;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Extension, Router};
use futures::{StreamExt, stream};
use taskgroup::{Ctx, DeadlineLayer};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::direct_calls::*;
use super::servers::*;
use crate::support::*;

#[tokio::test]
async fn the_layers_answers_reach_the_client_with_no_body() {
    let leaky = async || {
        let group: Group = builder().parent(Ctx::current()).build();
        group.spawn(pending());
        let error = group.wait().await.unwrap_err();
        (StatusCode::INTERNAL_SERVER_ERROR, error.to_string())
    };
    let app = Router::new()
        .route("/fine", get(async || "fine"))
        .route("/hung", get(pending::<()>))
        .route("/leaky", get(leaky));
    let url = serve_http(app.layer(DeadlineLayer::new(HOUR).header(MILLIS))).await;
    let client = http_client();
    for (path, timeout, status, body) in [
        ("fine", "600000", 200, "fine"),
        ("fine", "0", 504, ""),
        ("hung", "20", 504, ""),
        ("leaky", "20", 504, ""),
    ] {
        let request = client.get(format!("{url}/{path}")).header(MILLIS, timeout);
        let answer = request.send().await.unwrap();
        assert_eq!(answer.status(), status, "{path}");
        assert_eq!(answer.text().await.unwrap(), body);
    }
}

#[tokio::test]
async fn a_streamed_body_outlives_its_handler_and_its_group_and_sees_the_deadline() {
    let streaming = async |Extension(ctx): Extension<Ctx>| {
        let last = stream::once(async move { ctx.cancelled().await.is_timeout().to_string() });
        let chunks = stream::iter(["first".to_owned()]).chain(last);
        Body::from_stream(chunks.map(Ok::<_, Infallible>))
    };
    let group = Group::new();
    let layer = DeadlineLayer::new(HOUR).group(&group.spawner(), ms(0));
    let url = serve_http(Router::new().route("/", get(streaming)).layer(layer)).await;
    let mut answer = http_client().get(url).send().await.unwrap();
    assert_eq!(answer.chunk().await.unwrap().unwrap(), "first");
    group.shutdown(HOUR).await.unwrap();
    skip(HOUR).await;
    assert_eq!(answer.text().await.unwrap(), "true");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn under_load_a_shutdown_loses_no_request_and_no_handler_outlives_it() {
    for settings in [builder(), builder().limit(4)] {
        let (alive, begun) = (Arc::new(Alive::default()), Arc::new(AtomicUsize::new(0)));
        let (running, counter) = (Arc::clone(&alive), Arc::clone(&begun));
        let handler = async move || {
            let _guard = running.guard();
            counter.fetch_add(1, SeqCst);
            Ctx::current().run(sleep(ms(2))).await.unwrap();
        };
        let group: Group = settings.build();
        let layer = DeadlineLayer::new(HOUR).group(&group.spawner(), HOUR);
        let url = serve_http(Router::new().route("/", get(handler)).layer(layer)).await;
        let client = http_client();
        let clients = JoinSet::from_iter((0..64).map(|_| {
            let (client, url) = (client.clone(), url.clone());
            async move {
                let mut served = 0;
                loop {
                    match client.get(&url).send().await.unwrap().status().as_u16() {
                        200 => served += 1,
                        503 => return served,
                        other => panic!("the status was {other}"),
                    }
                }
            }
        }));
        while begun.load(SeqCst) < 300 {
            sleep(ms(1)).await;
        }
        group.shutdown(HOUR).await.unwrap();
        let (begun_by_then, still_running) = (begun.load(SeqCst), alive.count());
        let served: usize = clients.join_all().await.into_iter().sum();
        assert_eq!((still_running, served), (0, begun_by_then));
        assert_eq!(begun.load(SeqCst), begun_by_then);
    }
}
