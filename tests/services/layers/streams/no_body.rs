//! Answers whose body a server does not send.

use std::convert::Infallible;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
use tokio::sync::mpsc;
use tower::{Layer, ServiceExt, service_fn};

use super::*;

#[tokio::test(start_paused = true)]
async fn a_dropped_body_is_a_success_only_if_the_answer_cannot_have_one() {
    for (method, status, has_body) in [
        ("HEAD", 200, false),
        ("HEAD", 404, false),
        ("GET", 101, false),
        ("GET", 204, false),
        ("GET", 304, false),
        ("CONNECT", 200, false),
        ("CONNECT", 403, true),
        ("GET", 200, true),
    ] {
        let (group, alive) = (Group::new(), Alive::default());
        let handler = service_fn(async |_| {
            let guard = alive.guard();
            let frames = stream::pending::<Result<String, Infallible>>();
            let body = Body::from_stream(frames.inspect(move |_| _ = &guard));
            let answer = Response::builder().status(status);
            answer.extension(Ctx::current()).body(body)
        });
        let layer = DeadlineLayer::new(HOUR).group(&group.spawner(), HOUR);
        let request = Request::builder().method(method).body(()).unwrap();
        let answer = layer.streaming().layer(handler).oneshot(request).await;
        let ctx = answer.unwrap().extensions_mut().remove::<Ctx>().unwrap();
        assert_eq!(ctx.is_cancelled(), has_body, "{method} {status}");
        assert_eq!(group.counts().succeeded == 0, has_body, "{method} {status}");
        assert_eq!((group.len(), alive.count()), (0, 0));
    }
}

#[tokio::test]
async fn a_head_request_to_a_server_succeeds_and_is_told_the_length() {
    for version in VERSIONS {
        let (report, mut requests) = mpsc::unbounded_channel();
        let service = Service::start(HOUR, async |parts: Parts, ctx: Ctx| {
            let page = async move || {
                _ = report.send((Ctx::current(), parts.requests));
                "hello"
            };
            let app = Router::new().route("/", get(page)).layer(parts.finite);
            serve_until(ctx, parts.listener, app).await
        })
        .await;
        let request = Request::head(service.url("/")).body(Body::empty());
        let answer = service.send(version, request.unwrap()).await;
        assert_eq!(answer.status(), StatusCode::OK);
        assert_eq!(answer.headers()["content-length"], "5");
        let (ctx, group) = requests.recv().await.unwrap();
        assert!(!ctx.is_cancelled());
        assert_eq!(group.counts().succeeded, 1);
    }
}
