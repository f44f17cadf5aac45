//! What a retry's attempts pass on, and what a supervisor waits for.

use std::convert::Infallible;
use std::future::pending;
use std::panic::resume_unwind;
use std::sync::{Arc, Mutex};

use axum::http::{HeaderName, Request, Response};
use futures::FutureExt;
use futures::future::BoxFuture;
use taskgroup::{Ctx, DeadlineLayer, PropagateDeadlineLayer, Retry};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};
use tower::{Layer, ServiceExt, service_fn};

use crate::support::*;

/// Calls through the client layer, and gives the milliseconds that it has sent.
async fn timeout_sent() -> Done<u64> {
    const MILLIS: HeaderName = HeaderName::from_static("x-timeout-ms");
    let server = service_fn(async |request: Request<()>| {
        Ok(request.headers()[MILLIS].to_str().unwrap().parse().unwrap())
    });
    let client = PropagateDeadlineLayer::new().header(MILLIS).layer(server);
    client.oneshot(Request::new(())).await
}

/// Asserts that `call` sends `millis`, less the time that it takes, in a request with 100 s left.
async fn assert_sends(millis: u64, call: BoxFuture<'static, u64>) {
    let handler = service_fn(async |request: Request<BoxFuture<'static, u64>>| {
        Ok::<_, Infallible>(Response::new(request.into_body().await.to_string()))
    });
    let server = DeadlineLayer::new(ms(100_000)).layer(handler);
    let start = Instant::now();
    let answer = server.oneshot(Request::new(call)).await.unwrap();
    let taken = start.elapsed().as_nanos().div_ceil(1_000_000) as u64;
    let sent = answer.body().parse().unwrap();
    assert!((millis - taken..=millis).contains(&sent), "{sent} ms");
}

#[test]
fn an_attempt_sends_the_earliest_of_its_own_deadlines_and_its_requests() {
    let policies: [fn(u64) -> Retry; 3] = [
        |millis| Retry::new().attempt_timeout(ms(millis)),
        |millis| Retry::new().timeout(ms(millis)),
        |millis| Retry::new().parent(Ctx::new().with_timeout(ms(millis))),
    ];
    on_both_flavours(async || {
        for (policy, millis) in policies
            .iter()
            .flat_map(|&it| [(it, 10_000), (it, 500_000)])
        {
            let run = async move { policy(millis).run(timeout_sent).await };
            let run_if = async move { policy(millis).run_if(timeout_sent, |_| true).await };
            let supervise = async move {
                let task = |_| timeout_sent();
                policy(millis).supervise(Ctx::current(), task).await
            };
            for call in [run.boxed(), run_if.boxed(), supervise.boxed()] {
                assert_sends(millis.min(100_000), call.map(Result::unwrap).boxed()).await;
            }
        }
    });
}

#[tokio::test(start_paused = true)]
async fn each_attempt_sends_what_is_left_for_it() {
    let policy = Retry::new().backoff(ms(0), ms(0)).attempts(3);
    let policy = policy.attempt_timeout(ms(1000)).timeout(ms(2500));
    let sent = Mutex::new(Vec::new());
    let attempt = async || -> Done {
        let millis = timeout_sent().await?;
        sent.lock().unwrap().push(millis);
        pending().await
    };
    policy.run(attempt).await.unwrap_err();
    assert_eq!(*sent.lock().unwrap(), [1000, 1000, 500]);
}

/// Makes a group whose task frees `port` a while after it is cancelled.
async fn listen(port: Arc<()>, is_blocking: bool) -> Group {
    let (group, (start, started)) = (Group::new(), oneshot::channel());
    match is_blocking {
        true => group.spawn_blocking(move |ctx| {
            _ = start.send(());
            futures::executor::block_on(ctx.cancelled());
            std::thread::sleep(ms(20));
            drop(port);
            Ok(())
        }),
        false => group.spawn_graceful(HOUR, |ctx| async move {
            _ = start.send(());
            ctx.cancelled().await;
            sleep(ms(20)).await;
            drop(port);
            Ok(())
        }),
    };
    started.await.unwrap();
    group
}

#[test]
fn a_restart_waits_until_the_last_runs_tasks_have_freed_their_port() {
    let cases = [
        (End::Fails, false),
        (End::Fails, true),
        (End::Panics, false),
        (End::Panics, true),
        (End::OwnTimeout, false),
    ];
    on_both_flavours(async || {
        for (end, is_blocking) in cases {
            let (port, mut in_use) = (Alive::default(), Vec::new());
            let timeout = if end == End::OwnTimeout { ms(10) } else { HOUR };
            let policy = Retry::new().attempts(4).attempt_timeout(timeout);
            let policy = policy.backoff(ms(1), ms(1)).healthy_after(HOUR);
            let run = |_| {
                in_use.push(port.count());
                listen(port.guard(), is_blocking).then(move |group| async move {
                    let _group = group;
                    match end {
                        End::Fails => Done::<()>::Err("boom"),
                        End::Panics => resume_unwind(Box::new("bang")),
                        _ => pending().await,
                    }
                })
            };
            policy.supervise(Ctx::new(), run).await.unwrap_err();
            assert_eq!(in_use, [0; 4], "{end:?}, blocking: {is_blocking}");
        }
    });
}

#[tokio::test(start_paused = true)]
async fn an_attempt_whose_call_waits_for_a_dropped_group_is_not_polled_in_a_loop() {
    let polls = Counter::default();
    let item = async |()| {
        drop(started_and_slow_to_stop(10, ()).await);
        Done::Ok(())
    };
    let call = || limit(1).in_place().for_each([(), ()], item);
    let mut retry = std::pin::pin!(Retry::new().run(call));
    let counted = std::future::poll_fn(|cx| {
        assert!(polls.bump() < 100, "it wakes itself");
        retry.as_mut().poll(cx)
    });
    let (result, took) = timed(counted).await;
    assert_eq!((result.is_ok(), took), (true, ms(20)));
}
