//! A handle gives its task's value.

use std::cell::Cell;
use std::fmt::Debug;
use std::marker::PhantomPinned;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Context;

use futures::FutureExt;
use static_assertions::{assert_impl_all, assert_not_impl_any};
use taskgroup::{ErrorKind, HandleBuilder, TaskGroup, TaskHandle};
use tokio::sync::oneshot;
use tokio::task::{LocalSet, coop};
use tokio::time::{Instant, sleep};

use super::tasks::*;
use crate::support::*;

assert_impl_all!(TaskHandle<Cell<u8>>: Send, Sync, Unpin, Debug);
assert_impl_all!(TaskHandle<PhantomPinned>: Unpin);
assert_impl_all!(HandleBuilder<Cell<u8>>: Send, Sync, Unpin, Debug);
assert_not_impl_any!(TaskHandle<Rc<u8>>: Send, Sync);

#[test]
fn the_tasks_of_one_group_have_values_of_different_types() {
    for_each_kind(async |kind| {
        for (policy, limit) in POLICIES.into_iter().flat_map(|it| [(it, 1), (it, 8)]) {
            let group: TaskGroup = builder().on_error(policy).limit(limit).build();
            let slot = group.reserve().await.unwrap();
            let number = kind.spawn(slot.with_handle(), async { Ok(7) });
            let text = kind.spawn(group.with_handle(), async { Ok("seven") });
            let list = kind.spawn(group.spawner().with_handle(), async { Ok(vec![7.0]) });
            let unit = kind.spawn(group.named("unit").with_handle(), async { Ok(()) });
            assert_eq!(
                (unit.await, list.await, text.await, number.await),
                (Ok(()), Ok(vec![7.0]), Ok("seven"), Ok(7))
            );
            assert_eq!(group.wait().await.unwrap().len(), 4);
        }
    });
}

#[test]
fn a_handle_is_finished_once_the_wait_has_returned_and_keeps_its_value() {
    for_each_kind(async |kind| {
        let (group, (send, receive)) = (TaskGroup::new(), oneshot::channel());
        let mut handle = kind.spawn(group.with_handle(), async { Ok(receive.await?) });
        assert!(!handle.is_finished() && (&mut handle).now_or_never().is_none());
        send.send(7).unwrap();
        group.wait().await.unwrap();
        assert!(handle.is_finished());
        assert_eq!(handle.now_or_never(), Some(Ok(7)));
    });
}

#[test]
fn when_a_handle_resolves_its_future_is_dropped_and_its_slot_is_free() {
    for_each_kind(async |kind| {
        let (group, alive): (TaskGroup, _) = (builder().limit(1).build(), Alive::default());
        for _ in 0..200 {
            let (slot, guard) = (group.try_reserve().unwrap(), alive.guard());
            // Unlike an async block, this keeps what it holds until it is dropped.
            let work = std::future::poll_fn(move |_| Ok(Arc::strong_count(&guard)).into());
            assert_eq!(kind.spawn(slot.with_handle(), work).await, Ok(2));
            assert_eq!((alive.count(), group.len()), (0, 0));
        }
    });
}

#[test]
fn dropping_a_handle_leaves_its_task_running_and_the_wait_covers_the_value() {
    for_each_kind(async |kind| {
        let (group, alive) = (TaskGroup::new(), Alive::default());
        let (send, receive) = oneshot::channel();
        drop(kind.spawn(group.with_handle(), async { Ok(receive.await?) }));
        sleep_for_real().await;
        send.send(alive.guard()).unwrap();
        assert_eq!((group.wait().await.unwrap().len(), alive.count()), (1, 0));
    });
}

async fn sleep_for_real() {
    let start = std::time::Instant::now();
    until(|| start.elapsed() > ms(5)).await;
}

#[tokio::test]
async fn dropping_a_finished_handle_drops_its_value() {
    let (group, alive): (TaskGroup, _) = (TaskGroup::new(), Alive::default());
    let guard = alive.guard();
    let handle = group.with_handle().spawn(async { Ok(guard) });
    until(|| handle.is_finished()).await;
    assert_eq!(alive.count(), 1);
    drop(handle);
    assert_eq!(alive.count(), 0);
}

#[tokio::test]
async fn a_value_without_a_handle_whose_destructor_panics_fails_its_task() {
    let group: TaskGroup = TaskGroup::new();
    drop(group.with_handle().spawn(async { Ok(Bomb) }));
    assert_eq!(
        kinds(&group.wait().await.unwrap_err()),
        [ErrorKind::Panicked]
    );
}

#[test]
fn a_refused_tasks_handle_resolves_at_once_and_says_why() {
    for_each_kind(async |kind| {
        let (group, alive): (TaskGroup, _) = (builder().limit(1).build(), Alive::default());
        let (slot, spawner) = (group.try_reserve().unwrap(), group.spawner());
        let assert_refused = |task| {
            let handle = kind.spawn(task, forever(alive.guard()));
            handle.cancel();
            assert!(handle.is_finished() && alive.count() == 0);
            let cause = handle.now_or_never().unwrap().unwrap_err();
            assert_eq!(cause.reason(), Some("closing"));
        };
        group.ctx().cancel_with("closing");
        assert_refused(group.with_handle());
        assert_refused(slot.with_handle());
        assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Cancelled);
        assert_refused(spawner.with_handle());
    });
}

#[tokio::test]
async fn a_local_task_with_a_handle_need_not_be_send() {
    let (group, tasks, shared): (TaskGroup, _, _) = (TaskGroup::new(), LocalSet::new(), Rc::new(7));
    let work = async move { Ok(*shared) };
    let value = tasks.run_until(async { group.with_handle().spawn_local(work).await });
    assert_eq!(value.await, Ok(7));
}

#[tokio::test(start_paused = true)]
async fn a_handle_wakes_the_task_that_polled_it_last() {
    let (group, start) = (Group::new(), Instant::now());
    let mut handle = group.with_handle().spawn(after(10, Ok(7)));
    assert!(futures::poll!(&mut handle).is_pending());
    assert_eq!(unless_hung(tokio::spawn(handle)).await.unwrap(), Ok(7));
    assert_eq!(start.elapsed(), ms(10));
}

#[test]
fn a_handle_can_be_awaited_and_cancelled_outside_tokio() {
    let runtime = two_workers();
    let group: Group = builder().runtime(runtime.handle().clone()).limit(1).build();
    let [running, queued] = [(); 2].map(|()| group.with_handle().spawn(hold::<u8>(())));
    let last = group.with_handle().spawn(after(1, Ok(7)));
    queued.cancel();
    running.cancel();
    let results = [queued, running, last].map(|it| futures::executor::block_on(it).ok());
    assert_eq!(results, [None, None, Some(7)]);
}

#[tokio::test]
async fn a_dropped_handle_lets_go_of_its_waker() {
    let (group, alive) = (Group::new(), Alive::default());
    let (mut handle, guard) = (group.with_handle().spawn(hold::<()>(())), alive.guard());
    let waker = waker(move || _ = guard.clone());
    let polled = Pin::new(&mut handle).poll(&mut Context::from_waker(&waker));
    drop(waker);
    assert!(polled.is_pending() && alive.count() == 1);
    drop(handle);
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_handles_waker_may_use_the_group() {
    let group = Group::new();
    let (mut handle, spawner) = (group.with_handle().spawn(after(1, Ok(()))), group.spawner());
    let waker = waker(move || _ = spawner.spawn(async { Ok(()) }));
    let polled = Pin::new(&mut handle).poll(&mut Context::from_waker(&waker));
    sleep(ms(2)).await;
    assert!(polled.is_pending() && handle.is_finished());
    assert_eq!(group.wait().await.unwrap().len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_waker_that_panics_does_not_keep_the_wait_from_ending() {
    let (group, start, waker) = (Group::new(), Instant::now(), waker(|| panic!("bang")));
    let mut handle = group.with_handle().spawn(after(10, Ok(7)));
    let polled = Pin::new(&mut handle).poll(&mut Context::from_waker(&waker));
    assert!(polled.is_pending());
    unless_hung(group.wait()).await.unwrap();
    assert_eq!((handle.await, start.elapsed()), (Ok(7), ms(10)));
}

#[tokio::test]
async fn a_loop_over_finished_handles_lets_other_tasks_run_and_loses_no_value() {
    let group = Group::new();
    let spawn = |index: usize| group.with_handle().spawn(async move { Ok(index) });
    let handles = Vec::from_iter((0..1000).map(spawn));
    group.wait().await.unwrap();
    let other = tokio::spawn(async {});
    for (index, handle) in handles.into_iter().enumerate() {
        assert_eq!(handle.await, Ok(index));
    }
    assert!(other.is_finished());
}

#[tokio::test]
async fn a_pending_handle_uses_none_of_the_budget() {
    let group = Group::new();
    let mut handle = group.with_handle().spawn(hold::<()>(()));
    for _ in 0..1000 {
        assert!(futures::poll!(&mut handle).is_pending());
    }
    assert!(coop::has_budget_remaining());
}

#[tokio::test]
#[should_panic = "polled after it gave its value"]
async fn a_handle_that_has_given_its_value_panics_if_it_is_polled_again() {
    let group = Group::new();
    let mut handle = group.with_handle().spawn(async { Ok(7) });
    assert_eq!((&mut handle).await, Ok(7));
    _ = handle.await;
}

#[tokio::test]
async fn each_spawn_records_the_callers_line() {
    let scenario = async {
        let (group, line): (Group, _) = (builder().limit(1).build(), line!());
        group.with_handle().spawn(hold::<()>(()));
        group.with_handle().spawn_graceful(HOUR, hold::<()>);
        group.with_handle().spawn_blocking(|_| Ok(()));
        group.with_handle().spawn_local(hold::<()>(()));
        let places = group.tasks().into_iter().map(|task| task.location());
        let places = Vec::from_iter(places.map(|at| (at.file(), at.line() - line)));
        assert_eq!(places, [1, 2, 3, 4].map(|offset| (file!(), offset)));
    };
    LocalSet::new().run_until(scenario).await;
}
