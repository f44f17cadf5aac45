//! A client gets a response even if the body is cut before the server has sent the head.

use std::convert::Infallible;
use std::thread;

use axum::Router;
use axum::routing::get;
use http_body_util::BodyExt;
use tower_http::compression::CompressionLayer;

use super::*;

const FALLBACK: &str = "a fallback that is long enough to be compressed";

fn never_ready() -> Body {
    Body::from_stream(stream::pending::<Result<String, Infallible>>())
}

async fn serve(parts: Parts, ctx: Ctx) -> Result<(), BoxError> {
    let fallback = async || {
        Ctx::current().cancelled().await;
        FALLBACK
    };
    let file = async || {
        Ctx::current().cancelled().await;
        ([("content-length", "5")], never_ready())
    };
    // The handler is in time, and the body's first poll lasts until the deadline.
    let computed = async || {
        let frames = stream::repeat_with(|| {
            thread::sleep(Ctx::current().remaining().unwrap());
            Ok::<_, Infallible>("x")
        });
        Body::from_stream(frames)
    };
    let its_turn = ctx.clone();
    let past_the_grace = async move || {
        parts.stopping.cancel();
        its_turn.cancelled().await;
        tokio::task::yield_now().await;
        thread::sleep(ms(60));
        never_ready()
    };
    let app = Router::new()
        .route("/gzip", get(fallback).layer(CompressionLayer::new()))
        .route("/file", get(file))
        .route("/computed", get(computed))
        .layer(parts.finite)
        .route("/grace", get(past_the_grace).layer(parts.endless));
    serve_until(ctx, parts.listener, app).await
}

/// The status and whether the body was whole, over each version of HTTP.
async fn outcomes(path: &str) -> Vec<(u16, bool)> {
    let mut outcomes = Vec::new();
    for version in VERSIONS {
        let service = Service::start(HOUR, serve).await;
        let request = Request::get(service.url(path)).header("accept-encoding", "gzip");
        let request = request.header(MILLIS, 20).body(Body::empty()).unwrap();
        let (head, body) = service.send(version, request).await.into_parts();
        outcomes.push((head.status.as_u16(), body.collect().await.is_ok()));
        service.stop().await.unwrap();
    }
    outcomes
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_compressed_fallback_at_the_deadline_is_a_504() {
    assert_eq!(outcomes("/gzip").await, [(504, true); 2]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_late_body_of_a_known_length_that_is_not_ready_is_a_504() {
    assert_eq!(outcomes("/file").await, [(504, true); 2]);
}

#[tokio::test]
async fn a_body_that_is_not_ready_at_the_end_of_the_grace_is_a_503() {
    assert_eq!(outcomes("/grace").await, [(503, true); 2]);
}

#[tokio::test]
async fn a_body_that_is_cut_at_its_first_frames_still_has_its_head_sent() {
    for outcome in outcomes("/computed").await {
        // On a slow machine, the handler is late too.
        assert!(matches!(outcome, (200, false) | (504, true)), "{outcome:?}");
    }
}
