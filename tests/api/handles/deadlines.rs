//! Handles under a deadline or a task timeout, also while the workers are busy.

use std::sync::mpsc;
use std::thread;

use taskgroup::{Ctx, ErrorKind, OnError, TaskGroup};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::tasks::*;
use crate::support::*;

#[test]
fn a_deadline_resolves_the_handles_although_nobody_waits_for_the_group() {
    for_each_kind_on_the_real_clock(async |kind| {
        let (request, alive) = (Ctx::new().with_timeout(ms(20)), Alive::default());
        let group: TaskGroup = builder().parent(&request).limit(1).build();
        let handles = [(); 2].map(|()| kind.spawn(group.with_handle(), forever(alive.guard())));
        for handle in handles {
            assert!(handle.await.unwrap_err().is_timeout());
        }
        assert_eq!(alive.count(), 0);
        assert_eq!(
            kinds(&group.wait().await.unwrap_err()),
            [ErrorKind::TimedOut]
        );
    });
}

#[test]
fn a_task_timeout_is_a_failure_that_the_handle_names() {
    for_each_kind_on_the_real_clock(async |kind| {
        for policy in POLICIES {
            let group: TaskGroup = builder().task_timeout(ms(5)).on_error(policy).build();
            let handle = kind.spawn(group.named("slow").with_handle(), forever(()));
            assert_eq!(failed_name(&handle.await.unwrap_err()), Some("slow"));
            let failures = group.wait().await.err().map(|error| kinds(&error));
            assert_eq!(
                failures,
                (policy != OnError::Log).then(|| vec![ErrorKind::TimedOut])
            );
        }
    });
}

#[tokio::test(start_paused = true)]
async fn a_task_that_has_timed_out_keeps_its_handle_waiting_and_gives_no_late_value() {
    let (group, start): (Group, _) = (builder().task_timeout(ms(10)).build(), Instant::now());
    let alive = Alive::default();
    let late = after(30, Ok(alive.guard()));
    let mut handle = group
        .named("slow")
        .with_handle()
        .spawn_graceful(HOUR, |_| late);
    assert_eq!(failed_name(&(&mut handle).await.unwrap_err()), Some("slow"));
    assert_eq!((start.elapsed(), alive.count()), (ms(30), 0));
    assert_eq!(
        kinds(&group.wait().await.unwrap_err()),
        [ErrorKind::TimedOut]
    );
}

#[tokio::test(start_paused = true)]
async fn a_value_that_comes_with_the_task_timeout_wins() {
    let group: Group = builder().task_timeout(ms(10)).build();
    let plain = group.with_handle().spawn(after(10, Ok(1)));
    let graceful = group
        .with_handle()
        .spawn_graceful(HOUR, |_| after(10, Ok(2)));
    assert_eq!((plain.await, graceful.await), (Ok(1), Ok(2)));
    group.wait().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_values_that_came_in_time_outlast_a_missed_deadline() {
    let group = Group::new();
    let [quick, slow] = [5, 50].map(|millis| group.with_handle().spawn(after(millis, Ok(millis))));
    let error = group.wait_timeout(ms(10)).await.unwrap_err();
    assert_eq!((error.unfinished().len(), quick.await), (1, Ok(5)));
    assert!(slow.await.unwrap_err().is_timeout());
}

#[tokio::test(start_paused = true)]
async fn a_sibling_that_passes_the_groups_deadline_on_adds_no_failure() {
    let group: TaskGroup = builder().timeout(ms(10)).build();
    let slow = group.with_handle().spawn(forever(()));
    group.spawn_graceful(HOUR, async |_| Ok(slow.await?));
    assert_eq!(
        kinds(&group.wait().await.unwrap_err()),
        [ErrorKind::TimedOut]
    );
}

#[tokio::test(start_paused = true)]
async fn a_task_that_was_cancelled_in_time_has_not_missed_the_deadline() {
    let group: Group = builder().timeout(ms(10)).build();
    let handle = group.with_handle().spawn(hold::<()>(()));
    handle.cancel();
    sleep(ms(20)).await;
    assert!(!handle.await.unwrap_err().is_timeout());
    group.wait().await.unwrap();
}

#[test]
fn a_handle_goes_on_waiting_for_a_closure_that_the_wait_gave_up_on() {
    on_the_real_clock(async || {
        let group: TaskGroup = TaskGroup::new();
        let ((started, has_started), (release, released)) = (oneshot::channel(), mpsc::channel());
        let handle = group.with_handle().spawn_blocking(move |_| {
            _ = started.send(());
            Ok(released.recv()?)
        });
        has_started.await.unwrap();
        let error = group.wait_timeout(ms(1)).await.unwrap_err();
        assert_eq!(
            (error.still_running().len(), handle.is_finished()),
            (1, false)
        );
        release.send(7).unwrap();
        assert_eq!(handle.await, Ok(7));
    });
}

#[test]
fn with_busy_workers_no_task_starts_late_and_each_handle_tells_what_its_task_did() {
    for_each_kind_on_the_real_clock(async |kind| {
        let request = Ctx::new().with_timeout(ms(20));
        let group: TaskGroup = builder().parent(&request).limit(8).build();
        let (ran, runs) = mpsc::channel();
        let handles = Vec::from_iter((0..200).map(|index| {
            let ran = ran.clone();
            kind.spawn(group.with_handle(), async move {
                thread::sleep(ms(10));
                Ok(ran.send(index).map(|()| index)?)
            })
        }));
        let mut values = Vec::new();
        for handle in handles {
            match handle.await {
                Ok(index) => values.push(index),
                Err(cause) => assert!(cause.is_timeout(), "{cause}"),
            }
        }
        let mut runs = Vec::from_iter(runs.try_iter());
        runs.sort();
        // Each slot has time to start two tasks.
        assert!(values == runs && values.len() <= 16, "{values:?}, {runs:?}");
        assert_eq!(
            kinds(&group.wait().await.unwrap_err()),
            [ErrorKind::TimedOut]
        );
    });
}
