//! Requests as tasks of a group.

use std::future::{Ready, pending};
use std::panic::{AssertUnwindSafe, catch_unwind};

use futures::future::join_all;
use taskgroup::{Builder, Ctx, DeadlineLayer, ErrorKind};
use tokio::spawn;
use tokio::time::{Duration, Instant, sleep};
use tower::{Layer, Service, ServiceExt, service_fn};

use super::direct_calls::*;
use crate::support::*;

/// A group, and a layer with a timeout of 1 s and a grace of 100 ms.
fn serving(settings: Builder) -> (Group, DeadlineLayer) {
    let group = settings.build();
    let layer = layer(1000).group(&group.spawner(), ms(100));
    (group, layer)
}

#[tokio::test(start_paused = true)]
async fn a_request_counts_in_len_in_tasks_and_in_the_wait() {
    let _log = Log::start();
    let (group, layer) = serving(builder());
    let (start, answer) = (Instant::now(), spawn(call(&layer, ok_after(50))));
    assert_eq!((group.len(), group.uncollected()), (1, 0));
    let task = &group.tasks()[0];
    assert_eq!(task.name(), Some("GET /users"));
    assert_eq!(task.location().file(), file!());
    assert_eq!(group.wait().await.unwrap(), []);
    assert_eq!(start.elapsed(), ms(50));
    assert_eq!(answer.await.unwrap(), (200, 50));
    assert_eq!(call(&layer, must_not_start()).await, (503, 0));
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_group_refuses_new_requests_and_lets_those_in_flight_finish() {
    let (log, _guard) = Log::start();
    let (group, layer) = serving(builder());
    let in_flight = spawn(call(&layer, async {
        Ctx::current().run(ok_after(110)).await.unwrap()
    }));
    sleep(ms(10)).await;
    let unpolled = call(&layer, must_not_start());
    group.cancel();
    assert_eq!(unpolled.await, (503, 0));
    assert_eq!(call(&layer, must_not_start()).await, (503, 0));
    let grpc = request(&[("content-type", "application/grpc")]);
    let refused = send(&layer, grpc, must_not_start()).await;
    assert_eq!(refused.headers()["grpc-status"], "14");
    group.shutdown(HOUR).await.unwrap();
    assert_eq!(in_flight.await.unwrap(), (200, 110));
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn a_request_that_overruns_its_grace_is_dropped_and_logged() {
    let (log, _guard) = Log::start();
    let ((group, layer), seen) = (serving(builder()), Seen::default());
    let hung = spawn(call(&layer, seen.hang()));
    sleep(ms(10)).await;
    group.shutdown(HOUR).await.unwrap();
    let cause = seen.ctx().cause().unwrap();
    assert_eq!(cause.reason(), Some("the server is stopping"));
    assert_eq!(hung.await.unwrap(), (503, 110));
    log.assert_line_with(&["WARN", "overran", r#"method="GET""#, r#"path="/users""#]);
    assert_eq!(log.count("secret"), 0);
}

#[tokio::test(start_paused = true)]
async fn the_deadline_still_holds_during_the_grace() {
    let _log = Log::start();
    let (group, layer) = serving(builder());
    let hung = spawn(call(&layer, pending()));
    sleep(ms(950)).await;
    group.shutdown(HOUR).await.unwrap();
    assert_eq!(hung.await.unwrap(), (504, 1000));
}

#[tokio::test(start_paused = true)]
async fn a_shutdowns_timeout_cuts_the_grace_short_in_an_adopted_group_too() {
    for (grace, is_adopted) in [(HOUR, false), (Duration::MAX, false), (HOUR, true)] {
        let (log, _guard) = Log::start();
        let mut group = Group::new();
        let layer = DeadlineLayer::new(Duration::MAX).group(&group.spawner(), grace);
        let hung = spawn(call(&layer, pending()));
        if is_adopted {
            let inner = std::mem::replace(&mut group, Group::new());
            group.spawn(hold(inner));
        }
        sleep(ms(10)).await;
        let error = group.shutdown(ms(30)).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        assert!(error.to_string().contains("GET /users"), "{error}");
        assert_eq!(error.still_running(), []);
        assert_eq!(hung.await.unwrap(), (503, 40));
        log.assert_line_with(&["WARN", "overran", "/users"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_gives_up_on_a_request_that_nobody_polls_and_names_it() {
    let _log = Log::start();
    let (group, layer) = serving(builder());
    let unpolled = call(&layer, must_not_start());
    let error = group.shutdown(ms(30)).await.unwrap_err();
    assert_eq!(error.still_running()[0].name(), Some("GET /users"));
    assert_eq!(unpolled.await.0, 503);
}

#[tokio::test(start_paused = true)]
async fn groups_that_a_handler_drops_are_adopted_however_it_ends() {
    for ending in ["answers", "panics", "times out", "is dropped"] {
        let (log, _guard) = Log::start();
        let ((group, layer), alive) = (serving(builder()), Alive::default());
        let guard = alive.guard();
        let answer = spawn(call(&layer, async move {
            let inner: Group = builder().parent(Ctx::current()).build();
            inner.spawn_graceful(HOUR, async move |ctx| {
                let _guard = guard;
                ctx.cancelled().await;
                after(5000, Ok(())).await
            });
            sleep(ms(1)).await;
            match ending {
                "answers" => status(200),
                "panics" => panic!("bang"),
                _ => pending().await,
            }
        }));
        sleep(ms(10)).await;
        if ending == "is dropped" {
            answer.abort();
        }
        _ = answer.await;
        assert_eq!((alive.count(), group.len()), (1, 1), "{ending}");
        group.wait().await.unwrap();
        assert_eq!(alive.count(), 0, "{ending}");
        log.assert_no_warning_or_error();
    }
}

#[tokio::test(start_paused = true)]
async fn no_end_of_a_request_is_the_groups_failure_or_keeps_its_slot() {
    let _log = Log::start();
    let (group, layer) = serving(builder().limit(1));
    let failing = layer.layer(service_fn(async |_| Err::<Answer, _>("broken")));
    assert_eq!(failing.oneshot(request(&[])).await.unwrap_err(), "broken");

    let seen = Seen::default();
    let panicked = spawn(call(&layer, seen.clone().then(async { panic!("bang") })));
    let payload = panicked.await.unwrap_err().into_panic();
    assert_eq!(payload.downcast_ref(), Some(&"bang"));
    assert!(seen.ctx().is_cancelled());

    let mut in_call = layer.layer(service_fn(|_| -> Ready<Done<Answer>> { panic!("bang") }));
    assert!(catch_unwind(AssertUnwindSafe(|| in_call.call(request(&[])))).is_err());

    let in_destructor = call(&layer, async {
        let _bomb = Bomb;
        pending().await
    });
    assert_eq!(in_destructor.await, (504, 1000));
    drop(call(&layer, must_not_start()));

    assert_eq!(call(&layer, ok_after(5)).await, (200, 5));
    assert!(!group.ctx().is_cancelled());
    assert!(group.wait_all().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn past_the_limit_requests_wait_in_order_while_their_deadlines_run() {
    let _log = Log::start();
    let (group, layer) = serving(builder().limit(1));
    group.spawn(after(100, Ok(())));
    let first = spawn(call(&layer, ok_after(400)));
    let left = call(&layer, must_not_start());
    let hurried = request(&[("x-timeout-ms", "50")]);
    let hurried = spawn(send(&layer, hurried, must_not_start()));
    let rest = [400, 400].map(|work| spawn(call(&layer, ok_after(work))));
    assert_eq!(group.len(), 6);
    drop(left);
    assert_eq!(hurried.await.unwrap().status(), 504);
    assert_eq!(group.len(), 4);
    assert_eq!(first.await.unwrap(), (200, 500));
    let rest = join_all(rest).await.into_iter().map(Result::unwrap);
    assert_eq!(Vec::from_iter(rest), [(200, 900), (504, 1000)]);

    let slot = group.try_reserve();
    assert!(slot.is_some() && group.try_reserve().is_none());
}

#[tokio::test(start_paused = true)]
async fn a_cancellation_refuses_queued_requests_at_once() {
    let _log = Log::start();
    let (group, layer) = serving(builder().limit(1));
    let running = spawn(call(&layer, ok_after(50)));
    let queued = spawn(call(&layer, must_not_start()));
    sleep(ms(10)).await;
    group.shutdown(HOUR).await.unwrap();
    assert_eq!(queued.await.unwrap(), (503, 10));
    assert_eq!(running.await.unwrap(), (200, 50));
}

#[tokio::test(start_paused = true)]
async fn cancel_task_stops_one_request_whether_it_runs_or_is_queued() {
    let _log = Log::start();
    let (group, layer) = serving(builder().limit(1));
    let running = spawn(call(&layer, pending()));
    let queued = spawn(call(&layer, must_not_start()));
    let other = spawn(call(&layer, ok_after(5)));
    sleep(ms(10)).await;
    for task in &group.tasks()[..2] {
        assert!(group.cancel_task(task.id()));
    }
    assert_eq!(queued.await.unwrap(), (503, 10));
    assert_eq!(running.await.unwrap(), (503, 110));
    assert_eq!(other.await.unwrap(), (200, 115));
    assert!(group.wait_all().await.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_task_timeout_shortens_the_deadline() {
    let _log = Log::start();
    let (group, layer) = serving(builder().task_timeout(ms(30)));
    let answer = call(&layer, async {
        assert_eq!(Ctx::current().remaining(), Some(ms(30)));
        pending().await
    });
    assert_eq!(answer.await, (504, 30));
    group.wait().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_groups_deadline_or_its_drop_begins_the_grace() {
    let _log = Log::start();
    let (group, layer) = serving(builder().timeout(ms(30)));
    let hung = spawn(call(&layer, pending()));
    let error = group.wait().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert_eq!(error.still_running(), []);
    assert_eq!(hung.await.unwrap(), (503, 130));

    let (group, layer) = serving(builder());
    let hung = spawn(call(&layer, pending()));
    sleep(ms(10)).await;
    drop(group);
    assert_eq!(hung.await.unwrap(), (503, 110));
}
