//! Cancelling one task through its handle, and what a handle gives when its group is stopped.

use std::sync::mpsc;

use futures::FutureExt;
use taskgroup::{Ctx, ErrorKind, TaskGroup};
use tokio::sync::oneshot;
use tokio::task::{LocalSet, yield_now};
use tokio::time::{Instant, sleep};

use super::tasks::*;
use crate::support::*;

#[test]
fn a_cancelled_task_has_ended_when_its_handle_resolves_and_leaves_nothing_to_collect() {
    for_each_kind(async |kind| {
        for policy in POLICIES {
            let mut group: TaskGroup = builder().on_error(policy).build();
            let (alive, (send, receive)) = (Alive::default(), oneshot::channel());
            let sibling = kind.spawn(group.with_handle(), async { Ok(receive.await?) });
            let handle = kind.start(group.with_handle(), alive.guard()).await;
            handle.cancel();
            handle.cancel();
            let cause = handle.await.unwrap_err();
            assert!(!cause.is_timeout() && cause.failed_task().is_none());
            assert_eq!((alive.count(), group.len(), group.uncollected()), (0, 1, 1));
            assert!(group.try_join_next().is_none());
            send.send(7).unwrap();
            assert_eq!(sibling.await, Ok(7));
            assert_eq!(by_kind(group.wait_all().await), [Ok(())]);
        }
    });
}

#[test]
fn a_queued_task_that_is_cancelled_never_starts_and_takes_no_slot() {
    for_each_kind(async |kind| {
        let (group, alive): (TaskGroup, _) = (builder().limit(1).build(), Alive::default());
        let (slot, guard) = (group.try_reserve(), alive.guard());
        let queued = kind.spawn(group.with_handle(), async { Ok(guard) });
        let next = kind.spawn(group.with_handle(), async { Ok(7) });
        queued.cancel();
        queued.cancel();
        assert!(queued.await.is_err());
        assert_eq!((alive.count(), next.is_finished()), (0, false));
        drop(slot);
        assert_eq!(next.await, Ok(7));
        let slots = [group.try_reserve(), group.try_reserve()].map(|slot| slot.is_some());
        assert_eq!((slots, group.uncollected()), ([true, false], 1));
    });
}

#[test]
fn a_cancellation_that_races_the_start_or_the_end_keeps_the_value_and_the_limit() {
    for_each_kind(async |kind| {
        let (group, alive): (TaskGroup, _) = (builder().limit(1).build(), Alive::default());
        let mut values = 0;
        for round in 0..500 {
            let (guard, (ran, has_run)) = (alive.guard(), mpsc::channel());
            let work = async move { Ok(ran.send(()).map(|()| guard)?) };
            let handle = kind.spawn(group.try_reserve().unwrap().with_handle(), work);
            for _ in 0..round % 3 {
                yield_now().await;
            }
            handle.cancel();
            let has_value = handle.await.is_ok();
            assert_eq!((has_value, alive.count()), (has_run.try_recv().is_ok(), 0));
            values += usize::from(has_value);
        }
        assert!(group.wait().await.unwrap().len() <= values);
    });
}

#[tokio::test]
async fn a_late_cancel_spares_the_value_and_the_next_task() {
    let group = Group::new();
    let old = group.with_handle().spawn(async { Ok(1) });
    until(|| old.is_finished()).await;
    let new = group.with_handle().spawn(after(1, Ok(2)));
    old.cancel();
    assert_eq!((old.await, new.await), (Ok(1), Ok(2)));
}

#[tokio::test(start_paused = true)]
async fn a_graceful_task_gets_its_grace_and_its_handle_gets_its_last_value() {
    let (group, start) = (Group::new(), Instant::now());
    let handle = group.with_handle().spawn_graceful(HOUR, async |ctx| {
        ctx.cancelled().await;
        after(30, Ok("offset 7")).await
    });
    handle.cancel();
    assert_eq!((handle.await, start.elapsed()), (Ok("offset 7"), ms(30)));
    assert_eq!(group.uncollected(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_task_that_fails_as_it_is_cancelled_has_failed() {
    for expected in [ErrorKind::Failed, ErrorKind::TimedOut, ErrorKind::Panicked] {
        let group = Group::new();
        let task = group.named("job").with_handle();
        let handle = match expected {
            ErrorKind::Failed => task.spawn_graceful(HOUR, |_| after(5, Err("flush failed"))),
            ErrorKind::TimedOut => task.spawn_graceful(ms(5), hold::<()>),
            _ => task.spawn(hold(Bomb)),
        };
        handle.cancel();
        assert_eq!(failed_name(&handle.await.unwrap_err()), Some("job"));
        assert_eq!(kinds(&group.wait().await.unwrap_err()), [expected]);
    }
}

#[tokio::test]
async fn a_cancellation_logs_no_warning() {
    let (log, _guard) = Log::start();
    for (policy, kind) in POLICIES.into_iter().zip([
        Kind::TaskWithHandle,
        Kind::GracefulTaskWithHandle,
        Kind::GracefulTaskWithHandle,
    ]) {
        let group: TaskGroup = builder().on_error(policy).build();
        let handle = kind.start(group.with_handle(), ()).await;
        handle.cancel();
        assert!(handle.await.is_err());
    }
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn cancel_only_signals_and_reaches_the_tasks_current_context() {
    let (group, alive, (send, receive)) = (Group::new(), Alive::default(), oneshot::channel());
    let guard = alive.guard();
    let handle = group.with_handle().spawn(async {
        send.send(Ctx::current()).unwrap();
        hold::<()>(guard).await
    });
    let ctx = receive.await.unwrap();
    handle.cancel();
    assert!(ctx.is_cancelled() && !group.ctx().is_cancelled());
    assert_eq!((alive.count(), handle.is_finished()), (1, false));
}

#[tokio::test(start_paused = true)]
async fn a_task_can_cancel_itself_through_its_own_handle() {
    let (group, (send, receive)) = (Group::new(), oneshot::channel::<taskgroup::TaskHandle>());
    let handle = group.with_handle().spawn(async {
        let own = receive.await.unwrap();
        own.cancel();
        hold(own).await
    });
    send.send(handle).unwrap();
    assert_eq!(unless_hung(group.wait()).await.unwrap().len(), 0);
}

#[tokio::test(start_paused = true)]
async fn join_next_ends_when_the_last_task_is_cancelled_through_its_handle() {
    let (mut group, start) = (Group::new(), Instant::now());
    let handle = group.with_handle().spawn(hold::<()>(()));
    tokio::spawn(sleep(ms(10)).map(move |()| handle.cancel()));
    assert!(unless_hung(group.join_next()).await.is_none());
    assert_eq!(start.elapsed(), ms(10));
}

#[tokio::test]
async fn cancel_task_resolves_the_handle_too_and_leaves_its_usual_outcome() {
    let group = Group::new();
    let handle = group.with_handle().spawn(hold::<()>(()));
    assert!(group.cancel_task(group.tasks()[0].id()));
    assert!(handle.await.is_err());
    assert_eq!(by_kind(group.wait_all().await), [Err(ErrorKind::Cancelled)]);
}

#[test]
fn every_handle_resolves_however_its_group_is_stopped() {
    for_each_kind(async |kind| {
        for way in 0..4 {
            let (parent, alive) = (Ctx::new(), Alive::default());
            let group: TaskGroup = builder().parent(&parent).limit(1).build();
            let running = kind.start(group.with_handle(), alive.guard()).await;
            let queued = kind.spawn(group.with_handle(), forever(alive.guard()));
            match way {
                0 => group.cancel(),
                1 => parent.cancel_with("closing"),
                2 => group.shutdown(HOUR).await.unwrap(),
                _ => drop(group),
            }
            for handle in [queued, running] {
                assert_eq!(
                    handle.await.unwrap_err().reason(),
                    (way == 1).then_some("closing")
                );
            }
            assert_eq!(alive.count(), 0);
        }
    });
}

#[tokio::test]
async fn a_cancel_after_the_groups_does_not_hide_that_the_work_was_cut_short() {
    let group = Group::new();
    let handle = group.with_handle().spawn(hold::<()>(()));
    group.cancel();
    handle.cancel();
    assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Cancelled);
}

#[test]
fn a_handle_says_that_its_tasks_runtime_has_gone() {
    let runtime = paused_runtime();
    let group: Group = builder().runtime(runtime.handle().clone()).limit(1).build();
    let handles = [(); 2].map(|()| group.with_handle().spawn(hold::<()>(())));
    drop(runtime);
    for handle in handles {
        let cause = handle.now_or_never().unwrap().unwrap_err();
        assert_eq!(cause.reason(), Some("the runtime shut down"));
    }
}

#[tokio::test]
async fn dropping_the_local_set_resolves_its_tasks_handles() {
    let (group, tasks): (TaskGroup, _) = (TaskGroup::new(), LocalSet::new());
    let handle = tasks
        .run_until(Kind::LocalTaskWithHandle.start(group.with_handle(), ()))
        .await;
    drop(tasks);
    assert!(handle.now_or_never().unwrap().is_err());
}

#[test]
fn a_closure_that_waits_for_a_thread_is_cancelled_without_one() {
    let mut settings = tokio::runtime::Builder::new_current_thread();
    let runtime = settings
        .max_blocking_threads(1)
        .enable_time()
        .build()
        .unwrap();
    runtime.block_on(unless_hung(async {
        let group: TaskGroup = TaskGroup::new();
        let _running = Kind::BlockingTaskWithHandle
            .start(group.with_handle(), ())
            .await;
        let waiting = group.with_handle().spawn_blocking(|_| Ok(7));
        waiting.cancel();
        assert!(waiting.await.is_err());
    }));
}
