//! The event for a request that ran out of time.

use std::convert::Infallible;
use std::future::pending;

use axum::http::Request;
use tokio::time::advance;
use tower::{Layer, ServiceExt, service_fn};

use super::direct_calls::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_timeout_is_logged_once_before_the_handler_is_dropped() {
    let (log, _guard) = Log::start();
    assert_eq!(call(&layer(100), ok_after(100)).await.0, 200);
    let hung = async {
        let _guard = on_drop(|| tracing::info!(logged = log.count(TIMED_OUT), "dropped"));
        pending().await
    };
    assert_eq!(call(&layer(100), hung).await.0, 504);
    let fields = r#"method="GET" path="/users" timeout=100ms replaced_failure=false"#;
    log.assert_line_with(&["INFO", TIMED_OUT, fields]);
    log.assert_line_with(&["dropped", "logged=1"]);
    assert_eq!((log.count(TIMED_OUT), log.count("secret")), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn a_failure_that_is_replaced_after_the_deadline_is_logged() {
    let (log, _guard) = Log::start();
    let blocked = service_fn(async |_| {
        _ = futures::poll!(std::pin::pin!(advance(ms(200))));
        Err::<Answer, _>("no such table")
    });
    let plain = layer(100).layer(blocked).oneshot(request(&[])).await;
    assert_eq!(plain.unwrap().status(), 504);
    let streaming = layer(100).streaming().layer(blocked);
    assert_eq!(streaming.oneshot(request(&[])).await.unwrap().status(), 504);
    assert_eq!(log.count("replaced_failure=true"), 2, "{}", log.text());
}

#[tokio::test(start_paused = true)]
async fn a_request_that_never_starts_or_is_dropped_late_is_logged_too() {
    let (log, _guard) = Log::start();
    assert_eq!(call(&layer(0), must_not_start()).await.0, 504);
    log.assert_line_with(&[TIMED_OUT, "timeout=0ns"]);

    let (in_time, late) = (call(&layer(7), pending()), call(&layer(7), pending()));
    drop(in_time);
    advance(ms(10)).await;
    drop(late);
    assert_eq!(log.count("timeout=7ms"), 1);
}

#[tokio::test(start_paused = true)]
async fn nested_layers_log_a_handlers_timeout_once() {
    for (outer, inner) in [(100, 500), (500, 100), (100, 100)] {
        let (log, _guard) = Log::start();
        let handler = service_fn(|_| pending::<Result<Answer, Infallible>>());
        let service = layer(outer).layer(layer(inner).streaming().layer(handler));
        assert_eq!(service.oneshot(request(&[])).await.unwrap().status(), 504);
        assert_eq!(log.count(TIMED_OUT), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_path_of_any_length_is_logged_whole() {
    let (log, _guard) = Log::start();
    for length in 0..200 {
        let path = format!("/{}", "a".repeat(length));
        send(&layer(1), Request::put(&path).body(()).unwrap(), pending()).await;
        log.assert_line_with(&[&format!(r#"method="PUT" path="{path}" "#)]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_inner_layers_own_answer_counts_as_failed_in_the_outer_layers_group() {
    let ((_log, _guard), group, stopped) = (Log::start(), Group::new(), Group::new());
    let outer = layer(500).group(&group.spawner(), HOUR);
    let handler = service_fn(|_| pending::<Result<Answer, Infallible>>());
    stopped.cancel();
    for inner in [layer(100), layer(100).group(&stopped.spawner(), HOUR)] {
        let plain = outer.layer(inner.layer(handler));
        plain.oneshot(request(&[])).await.unwrap();
        let streaming = outer.clone().streaming().layer(inner.layer(handler));
        streaming.oneshot(request(&[])).await.unwrap();
    }
    assert_eq!((group.counts().succeeded, group.counts().failed), (0, 4));
}
