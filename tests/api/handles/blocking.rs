//! `Builder::blocking`.

use std::cell::Cell;
use std::sync::mpsc;
use std::thread;

use futures::executor::block_on;
use taskgroup::{Ctx, ErrorKind, TaskGroup};
use tokio::sync::oneshot;

use crate::support::*;

fn until_stopped(ctx: Ctx) -> Fallible {
    Err(block_on(ctx.cancelled()).into())
}

#[test]
fn the_closure_runs_on_another_thread_and_its_value_need_not_be_sync() {
    on_both_flavours(async || {
        let call = builder().blocking(|_| Done::Ok(Cell::new(thread::current().id())));
        let value = tokio::spawn(call).await.unwrap().unwrap();
        assert_ne!(value.get(), thread::current().id());
    });
}

#[test]
fn an_error_or_a_panic_is_returned_under_every_policy_with_the_name_and_the_line() {
    on_both_flavours(async || {
        for policy in POLICIES {
            let (settings, line) = (builder().name("hash").on_error(policy), line!());
            let call = settings.clone().blocking(|_| Done::<u8>::Err("disk full"));
            let error = call.await.unwrap_err();
            let at = error.task().unwrap().location();
            assert_eq!((at.file(), at.line()), (file!(), line + 1));
            assert_eq!(error.task_error(), Some(&"disk full"));
            assert!(error.to_string().contains(r#""hash""#), "{error}");
            let call = settings.blocking(|_| -> Done { panic!("bang") });
            assert_eq!(kinds(&call.await.unwrap_err()), [ErrorKind::Panicked]);
        }
    });
}

#[test]
fn each_sort_of_timeout_cancels_the_closures_context() {
    on_the_real_clock(async || {
        for policy in POLICIES {
            let settings = || builder().on_error(policy);
            for settings in [
                settings().timeout(ms(5)),
                settings().task_timeout(ms(5)),
                settings().parent(Ctx::new().with_timeout(ms(5))),
            ] {
                let error = settings.blocking(until_stopped).await.unwrap_err();
                assert_eq!(kinds(&error), [ErrorKind::TimedOut]);
            }
        }
    });
}

#[test]
fn a_cancelled_parent_stops_the_closure_but_a_value_still_wins() {
    on_both_flavours(async || {
        for has_value in [false, true] {
            let parent = Ctx::new();
            let call = builder().parent(&parent).blocking(move |ctx| {
                parent.cancel();
                if has_value {
                    Ok(())
                } else {
                    until_stopped(ctx)
                }
            });
            let expected = has_value.then_some(()).ok_or(ErrorKind::Cancelled);
            assert_eq!(by_kind([call.await]), [expected]);
        }
    });
}

#[tokio::test]
async fn the_closure_never_runs_under_a_cancelled_parent_or_if_the_call_is_not_polled() {
    let (parent, (ran, runs)) = (Ctx::new(), mpsc::channel());
    let work = move |_| ran.send(());
    drop(builder().blocking(work.clone()));
    parent.cancel();
    let error = builder().parent(&parent).blocking(work).await.unwrap_err();
    assert_eq!(
        (error.kind(), runs.iter().count()),
        (ErrorKind::Cancelled, 0)
    );
}

#[tokio::test]
async fn a_closure_that_passes_on_a_stop_of_its_own_making_has_failed() {
    let call = builder().blocking(|ctx| {
        ctx.cancel();
        until_stopped(ctx)
    });
    assert_eq!(call.await.unwrap_err().kind(), ErrorKind::Failed);
}

#[test]
fn the_call_gives_up_on_a_closure_that_ignores_its_deadline() {
    on_the_real_clock(async || {
        // On a busy machine, the deadline may pass before the closure has started.
        for timeout in (0..).map(|doublings| ms(10 << doublings)) {
            let ((started, starts), (_release, released)) =
                (mpsc::channel(), mpsc::channel::<()>());
            let call = builder().timeout(timeout).blocking(move |_| {
                _ = started.send(());
                released.recv()
            });
            let error = call.await.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::TimedOut);
            if starts.try_recv().is_ok() {
                return assert_eq!(error.still_running().len(), 1);
            }
        }
    });
}

#[test]
fn a_dropped_call_cancels_its_closure_and_the_task_around_it_waits_for_that() {
    on_both_flavours(async || {
        let (group, alive): (TaskGroup, _) = (TaskGroup::new(), Alive::default());
        let (guard, (started, has_started)) = (alive.guard(), oneshot::channel());
        let call = builder().blocking(move |ctx| {
            let (_guard, _) = (guard, started.send(()));
            let stop = until_stopped(ctx);
            thread::sleep(ms(10));
            stop
        });
        let handle = group.with_handle().spawn(async { Ok(call.await?) });
        has_started.await.unwrap();
        handle.cancel();
        assert_eq!((handle.await.is_err(), alive.count()), (true, 0));
        group.wait().await.unwrap();
    });
}

#[test]
fn a_call_that_is_given_a_runtime_can_be_awaited_outside_tokio() {
    let runtime = two_workers();
    let settings = builder().runtime(runtime.handle().clone()).timeout(HOUR);
    assert_eq!(block_on(settings.blocking(|_| Done::Ok(7))).unwrap(), 7);
}
