//! What a deadline does to a handler.

use std::convert::Infallible;
use std::future::{pending, ready};
use std::pin::pin;

use axum::http::{Request, Response};
use futures::poll;
use taskgroup::{BoxError, Ctx, DeadlineLayer};
use tokio::time::{Duration, advance, sleep};
use tower::{Layer, ServiceExt, service_fn};

use super::direct_calls::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn at_the_deadline_the_context_is_cancelled_and_then_the_handler_is_dropped() {
    let (seen, (report, cause)) = (Seen::default(), std::sync::mpsc::channel());
    let handler = seen.clone().then(async move {
        let _guard = on_drop(move || report.send(Ctx::current().cause()).unwrap());
        pending().await
    });
    assert_eq!(call(&layer(100), handler).await, (504, 100));
    assert!(cause.try_recv().unwrap().unwrap().is_timeout());
    assert!(seen.ctx().cause().unwrap().is_timeout());
}

#[tokio::test(start_paused = true)]
async fn the_context_is_an_extension_and_is_current_in_the_call_and_the_future() {
    let inner = service_fn(|request: Request<()>| {
        let in_call = Ctx::current();
        async move {
            let extension = request.extensions().get::<Ctx>().unwrap();
            assert_eq!(extension.remaining(), Some(ms(100)));
            extension.cancel();
            assert!(in_call.is_cancelled() && Ctx::current().is_cancelled());
            Ok::<_, Infallible>(status(201))
        }
    });
    let answer = layer(100).layer(inner).oneshot(request(&[])).await;
    assert_eq!(answer.unwrap().status(), 201);
    assert!(!Ctx::current().is_cancelled());
}

#[tokio::test(start_paused = true)]
async fn an_answer_leaves_the_context_alone_until_its_deadline() {
    let seen = Seen::default();
    let handler = seen.clone().then(ok_after(10));
    assert_eq!(call(&layer(100), handler).await, (200, 10));
    let start = tokio::time::Instant::now();
    assert!(seen.ctx().cancelled().await.is_timeout());
    assert_eq!(start.elapsed(), ms(90));
}

#[tokio::test(start_paused = true)]
async fn a_handler_that_cancels_its_own_context_goes_on_until_the_deadline() {
    for (work, expected) in [(50, (200, 50)), (500, (504, 100))] {
        let handler = async {
            Ctx::current().cancel();
            ok_after(work).await
        };
        assert_eq!(call(&layer(100), handler).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_whose_deadline_has_passed_does_not_start() {
    for header in [("grpc-timeout", "0n"), ("x-timeout-ms", "0")] {
        let inner = service_fn(|_| -> std::future::Ready<Result<Answer, Infallible>> {
            panic!("the service was called")
        });
        let answer = layer(100).layer(inner).oneshot(request(&[header])).await;
        assert_eq!(answer.unwrap().status(), 504);
    }
    assert_eq!(call(&layer(0), must_not_start()).await, (504, 0));
}

#[tokio::test]
async fn the_clock_decides_while_the_timers_are_stalled() {
    let unpolled = call(&layer(5), must_not_start());
    std::thread::sleep(ms(10));
    assert_eq!(unpolled.await.0, 504);

    let blocking = call(&layer(5), async {
        std::thread::sleep(ms(10));
        pending().await
    });
    assert!(matches!(
        poll!(pin!(blocking)),
        std::task::Poll::Ready((504, _))
    ));
}

#[tokio::test(start_paused = true)]
async fn an_answer_that_is_ready_at_the_deadline_wins() {
    assert_eq!(call(&layer(100), ok_after(100)).await, (200, 100));
    let mut late = pin!(call(&layer(100), ok_after(50)));
    assert!(poll!(&mut late).is_pending());
    advance(ms(200)).await;
    assert_eq!(late.await, (200, 200));
}

#[tokio::test(start_paused = true)]
async fn a_server_error_at_the_deadline_becomes_the_answer_for_a_deadline() {
    for (given, sent) in [(500, 504), (503, 504), (404, 404), (200, 200)] {
        let answer = send(&layer(100), request(&[]), async {
            Ctx::current().cancelled().await;
            status(given)
        });
        let answer = answer.await;
        assert_eq!(answer.status(), sent);
        assert_eq!(answer.body().is_empty(), sent == 504);
    }
    assert_eq!(call(&layer(100), ready(status(500))).await, (500, 0));

    for (given, sent) in [("1", "4"), ("2", "4"), ("13", "4"), ("14", "4"), ("5", "5")] {
        let grpc = request(&[("content-type", "application/grpc")]);
        let answer = send(&layer(100), grpc, async {
            Ctx::current().cancelled().await;
            let answer = Response::builder().header("grpc-status", given);
            answer.body(String::new()).unwrap()
        });
        assert_eq!(answer.await.headers()["grpc-status"], sent);
    }
}

#[tokio::test(start_paused = true)]
async fn an_err_becomes_the_answer_for_a_deadline_only_at_the_deadline() {
    let service = layer(100).layer(service_fn(async |request: Request<u64>| {
        Ctx::current().run(sleep(ms(*request.body()))).await?;
        Err::<Answer, BoxError>("no such table".into())
    }));
    let late = service.clone().oneshot(Request::new(200)).await;
    assert_eq!(late.unwrap().status(), 504);
    let early = service.oneshot(Request::new(50)).await;
    assert_eq!(early.unwrap_err().to_string(), "no such table");
}

#[tokio::test(start_paused = true)]
async fn an_inner_layer_cannot_lengthen_an_outer_ones_deadline() {
    for (outer, inner) in [(100, 500), (500, 100)] {
        let handler = service_fn(async |_| {
            assert_eq!(Ctx::current().remaining(), Some(ms(100)));
            Ok::<_, Infallible>(ok_after(200).await)
        });
        let service = layer(outer).layer(layer(inner).layer(handler));
        assert_eq!(service.oneshot(request(&[])).await.unwrap().status(), 504);
    }
}

#[tokio::test(start_paused = true)]
async fn an_endless_layer_sets_no_deadline() {
    let answer = call(&DeadlineLayer::new(Duration::MAX), async {
        assert_eq!(Ctx::current().deadline(), None);
        sleep(HOUR).await;
        status(200)
    });
    assert_eq!(answer.await, (200, HOUR.as_millis()));
}

#[tokio::test(start_paused = true)]
async fn the_content_type_chooses_between_an_http_and_a_grpc_answer() {
    let answer = async |kind| send(&layer(1), request(&[("content-type", kind)]), pending()).await;
    for kind in [
        "application/grpc",
        "application/grpc+proto",
        "application/grpc+json",
        "Application/GRPC ; charset=utf-8",
        "application/grpc-web",
        "application/grpc-web+proto",
        "application/grpc-web-text",
        "application/grpc-web-text+proto",
    ] {
        let answer = answer(kind).await;
        assert_eq!((answer.status().as_u16(), &**answer.body()), (200, ""));
        assert_eq!(answer.headers()["grpc-status"], "4");
        assert_eq!(answer.headers()["content-type"], kind);
    }
    for kind in ["application/json", "application/grpcx", "", "é"] {
        let answer = answer(kind).await;
        assert_eq!((answer.status().as_u16(), answer.headers().len()), (504, 0));
    }
}
