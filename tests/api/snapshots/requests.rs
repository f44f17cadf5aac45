//! Requests in the tree, and the event for one that ran out of time.

use std::convert::Infallible;
use std::future::pending;

use axum::http::{Request, Response};
use taskgroup::{DeadlineLayer, State};
use tower::{Layer, ServiceExt, service_fn};

use super::trees::*;
use crate::support::*;

/// Gives the status of the answer.
async fn request<F: Future>(layer: DeadlineLayer, handler: impl Fn() -> F) -> u16 {
    let service = service_fn(async |_| {
        handler().await;
        Ok::<_, Infallible>(Response::new(String::new()))
    });
    let request = Request::get("/users?key=secret").body(()).unwrap();
    layer
        .layer(service)
        .oneshot(request)
        .await
        .unwrap()
        .status()
        .as_u16()
}

#[tokio::test(start_paused = true)]
async fn a_groups_requests_are_named_without_their_query() {
    let group: Group = named("http").limit(2).build();
    let layer = DeadlineLayer::new(std::time::Duration::MAX).group(&group.spawner(), ms(1));
    for _ in 0..3 {
        tokio::spawn(request(layer.clone(), pipeline));
        settle().await;
    }
    let expected = [
        r#"group "http": 2 running, 1 queued, 3 ms"#,
        r#"├─ 2 × request "GET /users": waiting, the oldest 3 ms"#,
        r#"│  └─ group "pipeline": 1 running, 3 ms"#,
        r#"│     └─ task "store": waiting, 3 ms"#,
        r#"└─ request "GET /users": queued, 1 ms"#,
    ];
    assert_eq!(drawn(&group.snapshot()), expected);
}

#[tokio::test(start_paused = true)]
async fn a_request_with_no_group_is_one_node_in_the_work_that_polls_it() {
    let lines = drawn_in_a_task(request(DeadlineLayer::new(ms(100)), pipeline)).await;
    assert_eq!(lines[0], r#"request "GET /users": waiting, 1 ms"#);
    assert!(lines[1].starts_with(r#"└─ group "pipeline""#), "{lines:?}");
}

#[tokio::test(start_paused = true)]
async fn a_request_and_the_task_that_polls_it_are_both_polling() {
    let group: Group = Group::new();
    let (spawner, layer) = (group.spawner(), DeadlineLayer::new(ms(100)));
    let layer = layer.group(&spawner, ms(1));
    group.spawn(async move {
        let handler = async || {
            let states = Vec::from_iter(spawner.snapshot().children().iter().map(|it| it.state()));
            assert_eq!(states, [State::Polling; 2]);
        };
        assert_eq!(request(layer, handler).await, 200);
        Ok(())
    });
    group.wait().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_event_of_a_timeout_names_the_work_that_was_unfinished() {
    let group: Group = Group::new();
    let plain = DeadlineLayer::new(ms(100));
    for layer in [plain.clone(), plain.group(&group.spawner(), ms(1))] {
        let (log, _guard) = Log::start();
        assert_eq!(request(layer.clone(), pending::<()>).await, 504);
        assert_eq!(
            (log.count("ran out of time"), log.count("unfinished=")),
            (1, 0)
        );
        assert_eq!(request(layer, pipeline).await, 504);
        log.assert_line_with(&["INFO", "ran out of time", r#"unfinished="pipeline/store""#]);
        assert_eq!(log.count("secret"), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn so_does_the_event_of_an_overrun_grace() {
    let ((log, _guard), group): (_, Group) = (Log::start(), Group::new());
    let layer = DeadlineLayer::new(ms(100)).group(&group.spawner(), ms(5));
    let answer = tokio::spawn(request(layer, pipeline));
    settle().await;
    group.cancel();
    assert_eq!(answer.await.unwrap(), 503);
    log.assert_line_with(&["overran its grace", r#"unfinished="pipeline/store""#]);
}

#[tokio::test(start_paused = true)]
async fn a_name_is_escaped_once_in_a_field_and_in_an_errors_debug_form() {
    let (log, _guard) = Log::start();
    let work = async || {
        let group: Group = Group::new();
        group.named("a\"b\n").spawn(pending());
        group.wait().await.map(drop).or(Err("stopped"))
    };
    request(DeadlineLayer::new(ms(100)), work).await;
    log.assert_line_with(&[r#"unfinished="a\"b\n""#]);
    let timed_out = builder().timeout(ms(5)).try_join((work(), work())).await;
    assert!(format!("{:?}", timed_out.unwrap_err()).contains(r#"#0/a\"b\n"#));
}
