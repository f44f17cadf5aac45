//! Stopping one task while its siblings go on.

use std::future::{pending, ready};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use futures::{FutureExt, StreamExt};
use taskgroup::{BoxError, Ctx, ErrorKind::*, OnError, TaskGroup, TaskId};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use crate::support::*;

/// A task that runs until it is stopped. The receiver tells whether it started.
fn spawn_endless(
    group: &TaskGroup<u32>,
    kind: Kind,
    guard: impl Send + 'static,
) -> (TaskId, oneshot::Receiver<()>) {
    let (start, started) = oneshot::channel();
    let run = async move |ctx: Ctx| {
        let _guard = guard;
        _ = start.send(());
        Err(ctx.cancelled().await.into())
    };
    let id = match kind {
        Kind::Task => group.spawn(run(Ctx::new())),
        Kind::GracefulTask => group.spawn_graceful(Duration::MAX, run),
        Kind::BlockingTask => group.spawn_blocking(|ctx| futures::executor::block_on(run(ctx))),
        _ => unreachable!("{kind:?} is not in `SEND_TASKS`"),
    };
    (id.unwrap(), started)
}

#[test]
fn a_running_task_is_stopped_and_is_no_failure_under_any_policy_or_wait() {
    on_both_flavours(async || {
        let cases = SEND_TASKS
            .iter()
            .flat_map(|&kind| POLICIES.map(|it| (kind, it)));
        for ((kind, policy), wait) in cases.flat_map(|case| (0..5).map(move |wait| (case, wait))) {
            println!("{kind:?}, {policy:?}, wait {wait}");
            let (group, alive) = (builder().on_error(policy).build(), Alive::default());
            let (id, started) = spawn_endless(&group, kind, alive.guard());
            let (finish, finished) = oneshot::channel();
            group.spawn(finished.map(|value| Ok(value?)));
            started.await.unwrap();

            assert!(group.cancel_task(id));
            until(|| group.len() == 1).await;
            assert!(alive.count() == 0 && !group.ctx().is_cancelled());
            finish.send(7).unwrap();
            let each = [Err(Cancelled), Ok(7)];
            match wait {
                0 => assert_eq!(group.wait().await.unwrap(), [7]),
                1 => assert_eq!(group.wait_timeout(ms(50_000)).await.unwrap(), [7]),
                2 => assert_eq!(by_kind(group.wait_all().await), each),
                3 => assert_eq!(by_kind(group.collect::<Vec<_>>().await), each),
                _ => group.shutdown(ms(50_000)).await.unwrap(),
            }
        }
    });
}

#[test]
fn a_queued_task_never_starts_and_frees_no_slot() {
    on_both_flavours(async || {
        for kind in SEND_TASKS {
            let (mut group, alive) = (builder().limit(1).build(), Alive::default());
            let slot = group.try_reserve().unwrap();
            let (id, started) = spawn_endless(&group, kind, alive.guard());
            assert!(group.spawner().cancel_task(id));

            let error = group.join_next().await.unwrap().unwrap_err();
            assert_eq!((error.kind(), error.task().unwrap().id()), (Cancelled, id));
            assert!(started.await.is_err() && alive.count() == 0);
            assert!(group.try_reserve().is_none());
            slot.spawn(ready(Ok(7)));
            assert_eq!(group.wait().await.unwrap(), [7]);
        }
    });
}

#[test]
fn a_task_of_any_kind_can_be_cancelled_as_soon_as_it_is_spawned() {
    on_both_flavours(async || {
        let (group, alive) = (TaskGroup::new(), Alive::default());
        for kind in SEND_TASKS.repeat(30) {
            assert!(group.cancel_task(spawn_endless(&group, kind, alive.guard()).0));
        }
        assert_eq!(by_kind(group.wait_all().await), [Err(Cancelled); 90]);
        assert_eq!(alive.count(), 0);
    });
}

#[tokio::test(start_paused = true)]
async fn before_its_first_poll_a_plain_task_is_dropped_and_a_graceful_one_starts_cancelled() {
    let group = Group::new();
    let plain = group.spawn(ready(Ok(false)));
    let graceful = group.spawn_graceful(ms(10), |ctx| ready(Ok(ctx.is_cancelled())));
    assert!(group.cancel_task(plain.unwrap()) && group.cancel_task(graceful.unwrap()));
    assert_eq!(by_kind(group.wait_all().await), [Err(Cancelled), Ok(true)]);
}

#[test]
fn a_closure_that_waits_for_a_blocking_thread_is_dropped_at_once() {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.max_blocking_threads(1).enable_time().build();
    runtime.unwrap().block_on(unless_hung(async {
        let (_release, released) = mpsc::channel::<()>();
        tokio::task::spawn_blocking(move || released.recv());
        let group = TaskGroup::new();
        let (id, started) = spawn_endless(&group, Kind::BlockingTask, ());
        assert!(group.cancel_task(id));
        assert!(group.wait().await.unwrap().is_empty() && started.await.is_err());
    }));
}

#[test]
fn a_task_that_has_ended_keeps_its_outcome_and_its_successor_is_left_alone() {
    on_both_flavours(async || {
        // Wide enough for successes to skip the group's lock.
        let group = Group::new();
        let ids = Vec::from_iter((0..100).flat_map(|n| group.spawn(ready(Ok(n)))));
        until(|| group.tasks().is_empty()).await;
        for n in 100..103 {
            group.spawn(after(5, Ok(n)));
            assert!(!ids.iter().any(|&id| group.cancel_task(id)));
        }
        let spawner = group.spawner();
        assert_eq!(group.wait().await.unwrap(), Vec::from_iter(0..103));
        assert!(!spawner.cancel_task(ids[0]));
    });
}

#[test]
fn a_task_that_is_cancelled_twice_has_one_outcome_and_frees_one_slot_at_most() {
    on_both_flavours(async || {
        for kind in SEND_TASKS {
            let group = builder().limit(1).build();
            let [running, queued] = [(); 2].map(|()| spawn_endless(&group, kind, ()).0);
            for id in [queued, queued, running, running] {
                group.cancel_task(id);
            }
            until(|| group.tasks().is_empty()).await;
            assert!(!group.cancel_task(running) && !group.cancel_task(queued));
            let slots = [group.try_reserve(), group.try_reserve()].map(|slot| slot.is_some());
            assert_eq!(slots, [true, false]);
            assert_eq!(by_kind(group.wait_all().await), [Err(Cancelled); 2]);
        }
    });
}

#[test]
fn a_task_that_cancels_itself_stops_at_its_next_await_or_keeps_its_value() {
    on_both_flavours(async || {
        let group = Group::new();
        for awaits_again in [true, false] {
            let (spawner, (tell, own_id)) = (group.spawner(), oneshot::channel());
            let id = group.spawn(async move {
                let was_unfinished = spawner.cancel_task(own_id.await.unwrap());
                if awaits_again {
                    pending::<()>().await;
                }
                Ok(was_unfinished)
            });
            tell.send(id.unwrap()).unwrap();
        }
        assert_eq!(by_kind(group.wait_all().await), [Err(Cancelled), Ok(true)]);
    });
}

#[test]
fn the_caller_may_hold_a_lock_that_the_tasks_destructor_takes() {
    on_both_flavours(async || {
        let (group, drops) = (builder().limit(1).build(), Arc::new(Mutex::new(0)));
        let [running, queued] = [drops.clone(), drops.clone()].map(|drops| {
            let count = on_drop(move || *drops.lock().unwrap() += 1);
            spawn_endless(&group, Kind::Task, count).0
        });
        {
            let _held = drops.lock().unwrap();
            assert!(group.cancel_task(queued) && group.cancel_task(running));
        }
        group.wait().await.unwrap();
        assert_eq!(*drops.lock().unwrap(), 2);
    });
}

#[test]
fn a_thread_outside_tokio_can_cancel_a_running_or_a_queued_task() {
    on_both_flavours(async || {
        for kind in SEND_TASKS {
            let group = builder().limit(1).build();
            let ids = [(); 3].map(|()| spawn_endless(&group, kind, ()).0);
            let spawner = group.spawner();
            let cancel = move || [2, 0, 1].map(|at| spawner.cancel_task(ids[at]));
            assert_eq!(std::thread::spawn(cancel).join().unwrap(), [true; 3]);
            assert!(group.wait().await.unwrap().is_empty());
        }
    });
}

#[tokio::test(start_paused = true)]
async fn a_task_holds_its_slot_through_its_grace_and_the_queue_keeps_its_order() {
    let (group, start): (Group<_>, _) = (builder().limit(1).build(), Instant::now());
    let graceful = group.spawn_graceful(ms(100), async move |ctx| {
        ctx.cancelled().await;
        after(30, Ok(Duration::ZERO)).await
    });
    let queued = [(); 3].map(|()| group.spawn(async move { after(5, Ok(start.elapsed())).await }));
    sleep(ms(10)).await;
    group.cancel_task(graceful.unwrap());
    group.cancel_task(queued[1].unwrap());
    assert_eq!(group.wait().await.unwrap(), [ms(0), ms(40), ms(45)]);
}

#[tokio::test(start_paused = true)]
async fn overrunning_the_grace_is_a_failure_and_a_second_call_does_not_restart_it() {
    let (group, start): (Group, _) = (Group::new(), Instant::now());
    let id = group.spawn_graceful(ms(30), |_| pending()).unwrap();
    group.spawn(pending());
    for _ in 0..2 {
        sleep(ms(10)).await;
        assert!(group.cancel_task(id));
    }
    let error = group.wait().await.unwrap_err();
    assert_eq!((kinds(&error), start.elapsed()), (vec![TimedOut], ms(40)));
    assert_eq!(error.task().unwrap().id(), id);
}

#[tokio::test(start_paused = true)]
async fn a_failed_clean_up_and_a_panicking_destructor_are_failures() {
    let group: Group = builder().limit(2).on_error(OnError::Continue).build();
    let flush = group.spawn_graceful(ms(10), async |ctx| {
        ctx.cancelled().await;
        Err("flush failed")
    });
    let (running, queued) = (group.spawn(hold(Bomb)), group.spawn(hold(Bomb)));
    sleep(ms(1)).await;
    for id in [queued, running, flush] {
        group.cancel_task(id.unwrap());
    }
    let expected = [Failed, Panicked, Panicked].map(Err);
    assert_eq!(by_kind(group.wait_all().await), expected);
}

#[tokio::test(start_paused = true)]
async fn a_task_that_stops_before_its_timeout_does_not_time_out() {
    for kind in [Kind::Task, Kind::GracefulTask] {
        let group = builder().task_timeout(ms(20)).build();
        let (id, _) = spawn_endless(&group, kind, ());
        sleep(ms(10)).await;
        group.cancel_task(id);
        sleep(ms(100)).await;
        assert_eq!(by_kind(group.wait_all().await), [Err(Cancelled)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_task_timeout_is_the_only_outcome_whether_it_comes_before_the_call_or_in_the_grace() {
    for cancel_at in [10, 30] {
        let group = builder().task_timeout(ms(20)).build();
        let id = group.spawn_graceful(ms(100), |_| after(50, Ok(1)));
        sleep(ms(cancel_at)).await;
        assert!(group.cancel_task(id.unwrap()));
        assert_eq!(by_kind(group.wait_all().await), [Err(TimedOut)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_later_deadline_does_not_blame_the_cancelled_task() {
    let group: Group = builder().timeout(ms(20)).build();
    let [cancelled, late] = [(); 2].map(|()| group.spawn(pending()).unwrap());
    group.cancel_task(cancelled);
    let error = group.wait().await.unwrap_err();
    let unfinished = Vec::from_iter(error.unfinished().iter().map(|task| task.id()));
    assert_eq!((kinds(&error), unfinished), (vec![TimedOut], vec![late]));
}

#[tokio::test(start_paused = true)]
async fn it_does_not_hide_a_cancellation_of_the_group_that_came_first() {
    let group: Group = Group::new();
    let id = group.spawn(pending()).unwrap();
    group.cancel();
    assert!(group.cancel_task(id));
    assert_eq!(group.wait().await.unwrap_err().kind(), Cancelled);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_cuts_the_grace_of_a_cancelled_task_short() {
    let (group, start): (Group, _) = (Group::new(), Instant::now());
    group.cancel_task(group.spawn_graceful(ms(1000), |_| pending()).unwrap());
    let error = group.shutdown(ms(20)).await.unwrap_err();
    assert_eq!((error.kind(), start.elapsed()), (TimedOut, ms(20)));
}

#[tokio::test(start_paused = true)]
async fn the_tasks_own_context_and_inner_group_stop_with_it_and_the_wait_covers_them() {
    for is_graceful in [false, true] {
        let (group, start): (TaskGroup, _) = (TaskGroup::new(), Instant::now());
        let (tell, own_ctx) = oneshot::channel();
        let task = async move {
            let inner: TaskGroup = builder().parent(Ctx::current()).build();
            tell.send(Ctx::current()).unwrap();
            inner.spawn_graceful(ms(100), async |ctx| {
                let cause = ctx.cancelled().await;
                sleep(ms(30)).await;
                Err(cause.into())
            });
            inner.wait().await.map(drop).map_err(BoxError::from)
        };
        let id = match is_graceful {
            true => group.spawn_graceful(ms(100), |_| task),
            false => group.spawn(task),
        };
        let own_ctx = own_ctx.await.unwrap();
        group.cancel_task(id.unwrap());
        own_ctx.cancelled().await;
        assert!(!group.ctx().is_cancelled());
        assert_eq!(by_kind(group.wait_all().await), [Err(Cancelled)]);
        assert_eq!(start.elapsed(), ms(30));
    }
}

#[test]
fn the_limit_holds_while_half_of_a_long_queue_is_cancelled() {
    on_both_flavours(async || {
        let (group, running): (Group<_>, _) =
            (builder().limit(3).build(), Arc::new(Alive::default()));
        let spawn = |n| {
            let running = running.clone();
            group.spawn(async move {
                let _running = running.guard();
                assert!(running.count() <= 3);
                tokio::task::yield_now().await;
                if n % 2 == 0 { Ok(n) } else { pending().await }
            })
        };
        let ids = Vec::from_iter((0..600).flat_map(spawn));
        let mut odd = Vec::from_iter(ids.into_iter().skip(1).step_by(2));
        fastrand::Rng::with_seed(1).shuffle(&mut odd);
        for id in odd {
            assert!(group.cancel_task(id));
            tokio::task::yield_now().await;
        }
        let even = Vec::from_iter((0..600).step_by(2));
        assert_eq!(group.wait().await.unwrap(), even);
    });
}

#[tokio::test(start_paused = true)]
async fn a_plain_task_sees_its_context_cancelled_before_it_yields() {
    let group: Group<[bool; 2]> = Group::new();
    let (tell, told) = oneshot::channel();
    let spawner = group.spawner();
    let id = group.spawn(async move {
        let (id, ctx) = (told.await.unwrap(), Ctx::current());
        let before = ctx.is_cancelled();
        spawner.cancel_task(id);
        Ok([before, ctx.is_cancelled()])
    });
    tell.send(id.unwrap()).unwrap();
    group.spawn(async { Ok([Ctx::current().is_cancelled(); 2]) });
    assert_eq!(group.wait().await.unwrap(), [[false, true], [false; 2]]);
}
