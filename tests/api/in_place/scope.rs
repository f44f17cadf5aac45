//! Scopes.

use std::future::{pending, ready};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use taskgroup::{ErrorKind, Scope};
use tokio::sync::{Mutex, oneshot};
use tokio::time::{Instant, sleep};

use crate::support::*;

#[test]
fn the_body_can_wait_for_a_mutex_behind_one_of_its_tasks() {
    let mutex = Mutex::new(0);
    let seen = run_paused(builder().in_place().scope(async |scope| {
        let first_turn = mutex.lock().await;
        scope.spawn(async {
            *mutex.lock().await += 1;
            Done::Ok(())
        });
        sleep(ms(1)).await;
        drop(first_turn);
        Ok(*mutex.lock().await)
    }));
    assert_eq!(seen.unwrap(), 1);
}

#[test]
fn buffered_handles_go_on_while_their_consumer_waits_for_what_they_hold() {
    let mutex = Mutex::new(());
    let work = async |item: u64| {
        let _turn = mutex.lock().await;
        after(1, Ok(item)).await
    };
    for width in [3, 30] {
        let total = run_paused(builder().in_place().scope(async |scope| {
            let handles = stream::iter(1..=100).map(|item| scope.spawn(work(item)));
            let (mut values, mut total) = (handles.buffer_unordered(width), 0);
            while let Some(value) = values.next().await {
                total += work(value).await?;
            }
            Ok(total)
        }));
        assert_eq!(total.unwrap(), 5050);
    }
}

/// Spawns a binary tree of tasks, each of which holds a clone of the scope.
fn tree<'a>(
    scope: Scope<'a, &'static str>,
    ran: &'a AtomicUsize,
    depth: u8,
) -> BoxFuture<'a, Done> {
    Box::pin(async move {
        sleep(ms(1)).await;
        ran.fetch_add(1, Relaxed);
        for _ in 0..depth.min(1) * 2 {
            scope.spawn(tree(scope.clone(), ran, depth - 1));
        }
        Ok(())
    })
}

#[test]
fn a_scope_waits_for_the_tasks_that_its_tasks_add() {
    for limit in [1, 8, 30, usize::MAX] {
        let (ran, call) = (AtomicUsize::new(0), builder().limit(limit).in_place());
        run_paused(call.scope(|scope| tree(scope, &ran, 6))).unwrap();
        assert_eq!(ran.into_inner(), 127);
    }
}

#[tokio::test(start_paused = true)]
async fn the_body_is_under_neither_the_limit_nor_the_task_timeout() {
    let call = builder().limit(1).task_timeout(ms(10)).in_place();
    let value = call.scope(async |scope| {
        sleep(ms(50)).await;
        Ok(scope.spawn(after(5, Ok(7))).await)
    });
    assert_eq!(value.await.unwrap(), 7);
}

#[tokio::test(start_paused = true)]
async fn a_failure_or_a_panic_of_the_body_drops_the_tasks_and_names_none() {
    let alive = Alive::default();
    let (call, mut errors) = (|| builder().limit(1).in_place(), Vec::new());
    for panics in [false, true] {
        let failed = call().scope(async |scope| {
            (0..2).for_each(|_| _ = scope.spawn(hold::<()>(alive.guard())));
            sleep(ms(1)).await;
            assert!(!panics);
            Done::<()>::Err("boom")
        });
        errors.push(failed.await.unwrap_err());
    }
    let unmade = call().scope(|scope| -> std::future::Ready<Done> {
        scope.spawn(hold::<()>((scope.clone(), alive.guard())));
        panic!("no body")
    });
    errors.push(unmade.await.unwrap_err());
    let expected = [ErrorKind::Failed, ErrorKind::Panicked, ErrorKind::Panicked];
    assert_eq!(Vec::from_iter(errors.iter().flat_map(kinds)), expected);
    assert!(errors.iter().all(|error| error.task().is_none()));
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_tasks_failure_drops_the_body_that_awaits_it_and_is_the_contexts_cause() {
    let mut ctx = None;
    let call = builder().in_place().scope(async |scope| {
        ctx = Some(scope.ctx().clone());
        scope.spawn(after::<()>(5, Err("boom"))).await;
        Ok(())
    });
    let error = call.await.unwrap_err();
    assert_eq!(error.task_error(), Some(&"boom"));
    assert_eq!(ctx.unwrap().cause().unwrap().failed_task(), error.task());
}

#[tokio::test(start_paused = true)]
async fn cancelling_its_context_is_an_error_if_that_stops_any_work() {
    let stopped = Err(ErrorKind::Cancelled);
    for (tasks, body_waits, expected) in
        [(0, false, Ok(7)), (1, false, stopped), (0, true, stopped)]
    {
        let call = builder().in_place().scope(async |scope| {
            (0..tasks).for_each(|_| _ = scope.spawn(hold::<()>(())));
            scope.ctx().cancel();
            if body_waits {
                pending::<()>().await;
            }
            Ok(7)
        });
        assert_eq!(call.await.map_err(|error| error.kind()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn the_deadline_stops_a_body_that_has_no_tasks() {
    let (start, call) = (Instant::now(), builder().timeout(ms(10)).in_place());
    let error = call.scope(|_| hold::<()>(())).await.unwrap_err();
    assert_eq!(kinds(&error), [ErrorKind::TimedOut]);
    assert_eq!(start.elapsed(), ms(10));
}

#[tokio::test(start_paused = true)]
async fn a_task_spawned_after_the_end_is_dropped_unpolled() {
    let alive = Alive::default();
    let call = builder().in_place().scope(|scope| ready(Done::Ok(scope)));
    let scope = call.await.unwrap();
    let held = (scope.clone(), alive.guard());
    let handle = scope.spawn::<()>(async move { panic!("polled, with {held:?}") });
    assert_eq!((alive.count(), handle.now_or_never()), (0, None));
    assert!(scope.ctx().is_cancelled());
}

#[tokio::test(start_paused = true)]
async fn a_handle_keeps_its_value_past_the_end() {
    let call = builder().in_place();
    let handle = call.scope(async |scope| Ok(scope.spawn(after(5, Ok(7)))));
    assert_eq!(handle.await.unwrap().now_or_never(), Some(7));
}

#[tokio::test]
async fn a_task_spawned_from_another_thread_wakes_the_scope() {
    for idle_tasks in [0, 40] {
        let call = builder()
            .timeout(ms(30_000))
            .in_place()
            .scope(async |scope| {
                let (sender, receiver) = oneshot::channel();
                let receiver = receiver.shared();
                (0..idle_tasks).for_each(|_| _ = scope.spawn(receiver.clone()));
                sleep(ms(1)).await;
                let task = async { Ok(sender.send(thread::current().id())) };
                thread::spawn(move || _ = scope.spawn(task));
                receiver.await
            });
        assert_eq!(call.await.unwrap(), thread::current().id());
    }
}

#[test]
fn a_spawn_that_races_with_the_end_is_run_or_dropped() {
    for _ in 0..200 {
        let alive = Alive::default();
        thread::scope(|threads| {
            let body = |scope: Scope<'static, &'static str>| {
                let (guard, started) = (alive.guard(), std::sync::mpsc::channel());
                let (start, has_started) = started;
                threads.spawn(move || {
                    start.send(()).unwrap();
                    for _ in 0..50 {
                        let held = (scope.clone(), guard.clone());
                        scope.spawn(ready(Ok(())).inspect(move |_| drop(held)));
                    }
                });
                ready(has_started.recv().map_err(|_| "no thread"))
            };
            futures::executor::block_on(builder().in_place().scope(body)).unwrap();
        });
        assert_eq!(alive.count(), 0);
    }
}
