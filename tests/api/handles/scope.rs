//! `ScopeHandle::cancel`.

use std::future::poll_fn;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use futures::FutureExt;
use taskgroup::{Ctx, ErrorKind, ScopeHandle};
use tokio::sync::oneshot;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_body_stops_its_heartbeat_and_returns_its_value() {
    let ((log, _guard), beats, start) = (Log::start(), AtomicUsize::new(0), Instant::now());
    let heartbeat = async || -> Done {
        loop {
            sleep(ms(10)).await;
            beats.fetch_add(1, Relaxed);
        }
    };
    let answer = builder().timeout(HOUR).in_place().scope(async |scope| {
        let heartbeat = scope.spawn(heartbeat());
        sleep(ms(35)).await;
        heartbeat.cancel();
        Ok(7)
    });
    assert_eq!(answer.await.unwrap(), 7);
    assert_eq!((beats.into_inner(), start.elapsed()), (3, ms(35)));
    log.assert_no_warning_or_error();
}

#[test]
fn a_cancelled_task_is_dropped_before_the_body_goes_on_and_is_not_polled_again() {
    on_both_flavours(async || {
        for yields in 0..4 {
            let (polls, alive) = (AtomicUsize::new(0), Alive::default());
            let scope = builder().in_place().scope(async |scope| {
                let (polls, guard) = (&polls, alive.guard());
                let busy = scope.spawn(poll_fn(move |cx| {
                    let _held = &guard;
                    polls.fetch_add(1, Relaxed);
                    cx.waker().wake_by_ref();
                    Poll::<Done>::Pending
                }));
                for _ in 0..yields {
                    yield_now().await;
                }
                let before = polls.load(Relaxed);
                busy.cancel();
                yield_now().await;
                assert_eq!((alive.count(), scope.ctx().is_cancelled()), (0, false));
                Ok(before)
            });
            assert_eq!(scope.await.unwrap(), polls.into_inner());
        }
    });
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_task_passes_its_slot_on_and_a_cancelled_queued_one_never_starts() {
    let scope = builder().limit(1).in_place().scope(async |scope| {
        let running = scope.spawn(hold::<()>(()));
        let queued = scope.spawn(async { Err::<(), _>("it started") });
        let last = scope.spawn(after(10, Ok(7)));
        sleep(ms(5)).await;
        queued.cancel();
        running.cancel();
        Ok(last.await)
    });
    let start = Instant::now();
    assert_eq!(
        (unless_hung(scope).await.unwrap(), start.elapsed()),
        (7, ms(15))
    );
}

#[tokio::test(start_paused = true)]
async fn a_late_cancel_spares_the_next_task_and_is_harmless_after_the_scope() {
    let scope = builder().limit(1).in_place().scope(async |scope| {
        let [old, kept] = [(); 2].map(|()| scope.spawn(after(1, Ok(1))));
        let new = scope.spawn(after(10, Ok(2)));
        sleep(ms(5)).await;
        old.cancel();
        Ok((new.await, kept, scope))
    });
    let (value, kept, scope) = unless_hung(scope).await.unwrap();
    kept.cancel();
    scope.spawn(hold::<()>(())).cancel();
    assert_eq!(value, 2);
}

#[test]
fn a_sibling_a_destructor_the_task_itself_or_another_thread_can_cancel_it() {
    on_the_real_clock(async || {
        for canceller in 0..4 {
            let scope = builder().in_place().scope(async |scope| {
                let (send, receive) = oneshot::channel::<ScopeHandle<()>>();
                let target = scope.spawn(async {
                    receive.await.into_iter().for_each(ScopeHandle::cancel);
                    hold(()).await
                });
                yield_now().await;
                match canceller {
                    0 => drop(scope.spawn(async {
                        target.cancel();
                        Ok(())
                    })),
                    1 => scope
                        .spawn(hold::<()>(on_drop(|| target.cancel())))
                        .cancel(),
                    2 => send.send(target).unwrap(),
                    _ => drop(std::thread::spawn(|| {
                        std::thread::sleep(ms(5));
                        target.cancel();
                    })),
                }
                Ok(7)
            });
            assert_eq!(scope.await.unwrap(), 7);
        }
    });
}

#[tokio::test(start_paused = true)]
async fn a_destructors_panic_fails_the_scope_or_is_logged_if_its_task_had_not_started() {
    for (has_started, expected) in [(false, Ok(7)), (true, Err(ErrorKind::Panicked))] {
        let (log, _guard) = Log::start();
        let scope = builder().in_place().scope(async |scope| {
            let task = scope.spawn(hold::<()>(Bomb));
            if has_started {
                sleep(ms(1)).await;
            }
            task.cancel();
            Ok(7)
        });
        assert_eq!(by_kind([scope.await]), [expected]);
        if !has_started {
            log.assert_line_with(&["ERROR", "bang"]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_scope_waits_for_the_groups_that_a_cancelled_task_dropped() {
    for has_started in [false, true] {
        let (inner, start) = (started_and_slow_to_stop(30, ()).await, Instant::now());
        let scope = builder().in_place().scope(async |scope| {
            let task = scope.spawn(hold::<()>(inner));
            if has_started {
                yield_now().await;
            }
            task.cancel();
            Ok(7)
        });
        assert_eq!((scope.await.unwrap(), start.elapsed()), (7, ms(30)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_tasks_context_is_cancelled_and_its_timeout_is_forgotten() {
    let scope = builder()
        .task_timeout(ms(10))
        .in_place()
        .scope(async |scope| {
            let (send, receive) = oneshot::channel();
            let task = scope.spawn(async { send.send(Ctx::current()) }.then(hold::<()>));
            let ctx = receive.await.unwrap();
            task.cancel();
            sleep(ms(20)).await;
            Ok(ctx.cause().unwrap())
        });
    assert!(!scope.await.unwrap().is_timeout());
}
