//! A handle also waits for the groups that its task dropped, and for no others.

use std::future::pending;

use taskgroup::{BoxError, Ctx, ErrorKind, Retry, TaskGroup};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::tasks::*;
use crate::support::*;

#[test]
fn a_handle_waits_for_a_dropped_group_however_its_task_ends() {
    for_each_kind_on_the_real_clock(async |kind| {
        for end in ["value", "error", "cancelled", "cancelled in the queue"] {
            let (group, alive): (TaskGroup, _) = (builder().limit(1).build(), Alive::default());
            let inner = started_and_slow_to_stop(10, alive.guard()).await;
            let _slot = (end == "cancelled in the queue").then(|| group.try_reserve());
            let handle = match end {
                "cancelled" => kind.start(group.with_handle(), inner).await,
                _ => kind.spawn(group.with_handle(), async move {
                    drop(inner);
                    if end == "value" { Ok(()) } else { fail().await }
                }),
            };
            if end.starts_with("cancelled") {
                handle.cancel();
            }
            assert_eq!(
                (handle.await.is_ok(), alive.count()),
                (end == "value", 0),
                "{end}"
            );
        }
    });
}

#[tokio::test(start_paused = true)]
async fn a_handle_waits_for_the_slowest_of_its_own_groups_and_not_for_a_siblings() {
    let (group, start): (TaskGroup, _) = (TaskGroup::new(), Instant::now());
    let spawn = |times: [u64; 2]| {
        let groups = times.map(|millis| slow_to_stop(millis, ()));
        group.with_handle().spawn(async {
            drop(groups);
            Ok(())
        })
    };
    let (quick, slow) = (spawn([20, 10]), spawn([30, 40]));
    sleep(ms(15)).await;
    assert!(!quick.is_finished());
    assert_eq!((quick.await, start.elapsed()), (Ok(()), ms(20)));
    assert_eq!((slow.await, start.elapsed()), (Ok(()), ms(40)));
}

#[tokio::test(start_paused = true)]
async fn a_dropped_group_that_ends_first_does_not_resolve_the_handle() {
    let (group, start) = (Group::new(), Instant::now());
    let handle = group.with_handle().spawn(async {
        drop(slow_to_stop(10, ()));
        after(30, Ok(7)).await
    });
    assert_eq!((handle.await, start.elapsed()), (Ok(7), ms(30)));
}

#[tokio::test(start_paused = true)]
async fn a_handle_waits_for_what_was_dropped_at_any_depth_and_inside_any_call() {
    for call in 0..6 {
        let group: TaskGroup = TaskGroup::new();
        let work = || async { forever(slow_to_stop(30, ())).await };
        let handle = group.with_handle().spawn(async move {
            match call {
                0 => _ = builder().map([()], move |()| work()).await?,
                1 => _ = builder().in_place().map([()], |()| work()).await?,
                2 => builder().in_place().scope(|_| work()).await?,
                3 => Retry::new().run(work).await?,
                4 => Retry::new().supervise(Ctx::new(), |_| work()).await?,
                _ => {
                    let middle: TaskGroup = TaskGroup::new();
                    middle.with_handle().spawn(work()).await?;
                }
            }
            Ok(())
        });
        sleep(ms(1)).await;
        let start = Instant::now();
        handle.cancel();
        assert!(handle.await.is_err());
        assert_eq!((start.elapsed(), group.len()), (ms(30), 0), "call {call}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_group_that_is_the_value_belongs_to_whoever_awaits_the_handle() {
    let group: TaskGroup = TaskGroup::new();
    let handle = group.with_handle().spawn(async {
        let inner = Group::new();
        inner.spawn(after(10, Ok(7)));
        Ok(inner)
    });
    let inner = handle.await.unwrap();
    group.wait().await.unwrap();
    assert_eq!((inner.len(), inner.wait().await.unwrap()), (1, vec![7]));
}

#[tokio::test(start_paused = true)]
async fn the_wait_covers_a_group_that_is_a_value_which_nobody_wants() {
    let (group, start): (TaskGroup, _) = (TaskGroup::new(), Instant::now());
    drop(
        group
            .with_handle()
            .spawn(async { Ok(slow_to_stop(30, ())) }),
    );
    group.wait().await.unwrap();
    assert_eq!(start.elapsed(), ms(30));
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_task_that_overruns_its_grace_cuts_the_graces_below_it() {
    let (group, start): (TaskGroup, _) = (TaskGroup::new(), Instant::now());
    let work = |_| forever(slow_to_stop(30_000, ()));
    let handle = group
        .named("job")
        .with_handle()
        .spawn_graceful(ms(10), work);
    handle.cancel();
    assert_eq!(failed_name(&handle.await.unwrap_err()), Some("job"));
    assert_eq!(start.elapsed(), ms(10));
    assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::TimedOut);
}

#[tokio::test(start_paused = true)]
async fn a_handle_waits_for_a_dropped_group_after_its_own_group_has_been_dropped() {
    let (group, start): (TaskGroup, _) = (TaskGroup::new(), Instant::now());
    let handle = group
        .with_handle()
        .spawn(async { forever(slow_to_stop(30, ())).await });
    sleep(ms(1)).await;
    drop(group);
    assert_eq!((handle.await.is_err(), start.elapsed()), (true, ms(31)));
}

#[tokio::test(start_paused = true)]
async fn a_task_that_drops_its_own_group_does_not_wait_for_itself() {
    let (group, (send, receive)): (TaskGroup, _) = (TaskGroup::new(), oneshot::channel());
    let handle = group.with_handle().spawn(async {
        drop::<TaskGroup>(receive.await?);
        Ok(7)
    });
    send.send(group).unwrap();
    assert_eq!(unless_hung(handle).await, Ok(7));
}

#[test]
fn a_handle_does_not_wait_for_a_runtime_that_nobody_drives() {
    let (outer, private) = (two_workers(), std::sync::Arc::new(paused_runtime()));
    let client = private.clone();
    outer.block_on(unless_hung(async {
        let group: TaskGroup = TaskGroup::new();
        let handle = group.with_handle().spawn_blocking(move |_| {
            client.block_on(async { TaskGroup::<(), BoxError>::new().spawn(pending()) });
            Ok(7)
        });
        assert_eq!(handle.await, Ok(7));
    }));
}
