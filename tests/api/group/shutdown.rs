//! `shutdown` cancels and waits, for no longer than its timeout.

use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use taskgroup::*;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use crate::support::*;

/// Spawns a task with a grace of 3 s, which needs `millis` to clean up and then gives `result`.
fn spawn_cleaning_up(group: &Group, millis: u64, result: Done) {
    let task = move |ctx: Ctx| async move {
        ctx.cancelled().await;
        after(millis, result).await
    };
    group.named("flush").spawn_graceful(ms(3000), task);
}

/// Lets the tasks start, and shuts the group down. Also returns how long that took.
async fn shut_down(group: Group, timeout: Duration) -> (Result<(), Error<&'static str>>, Duration) {
    sleep(ms(1)).await;
    let start = Instant::now();
    (group.shutdown(timeout).await, start.elapsed())
}

#[tokio::test(start_paused = true)]
async fn an_empty_group_shuts_down_at_once() {
    for timeout in [Duration::ZERO, ms(200), Duration::MAX] {
        let (result, took) = shut_down(Group::new(), timeout).await;
        assert_eq!((result.unwrap(), took), ((), ms(0)));
    }
}

#[tokio::test(start_paused = true)]
async fn dropping_running_and_queued_tasks_is_a_success() {
    let (group, alive): (Group, _) = (builder().limit(2).build(), Alive::default());
    for _ in 0..5 {
        group.spawn(hold(alive.guard()));
    }
    let (result, took) = shut_down(group, ms(200)).await;
    result.unwrap();
    assert_eq!((took, alive.count()), (ms(0), 0));
}

#[tokio::test(start_paused = true)]
async fn a_group_that_was_cancelled_and_refused_a_task_shuts_down_well() {
    let group: Group = Group::new();
    group.spawn(hold(()));
    group.cancel();
    assert!(group.spawn(hold(())).is_none());
    group.shutdown(ms(200)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_cancels_the_group_and_not_its_parent() {
    let parent = Ctx::new();
    let group: Group = builder().parent(&parent).build();
    let (ctx, spawner) = (group.ctx().clone(), group.spawner());
    group.shutdown(ms(200)).await.unwrap();
    assert!(!ctx.cause().unwrap().is_timeout());
    assert!(spawner.spawn(hold(())).is_none());
    assert!(!parent.is_cancelled());
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_waits_for_a_clean_up_and_no_longer() {
    for timeout in [ms(200), Duration::MAX] {
        let group = Group::new();
        spawn_cleaning_up(&group, 150, Ok(()));
        let (result, took) = shut_down(group, timeout).await;
        assert_eq!((result.unwrap(), took), ((), ms(150)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_clean_up_that_ends_with_the_timeout_is_in_time() {
    let group = Group::new();
    spawn_cleaning_up(&group, 200, Ok(()));
    shut_down(group, ms(200)).await.0.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_failed_clean_up_is_the_result() {
    let group = Group::new();
    group.spawn(hold(()));
    spawn_cleaning_up(&group, 10, Err("disk full"));
    let error = shut_down(group, ms(200)).await.0.unwrap_err();
    assert_eq!(kinds(&error), [ErrorKind::Failed]);
    assert_eq!(error.task_error(), Some(&"disk full"));
}

#[tokio::test(start_paused = true)]
async fn a_failure_from_before_the_shutdown_is_the_result() {
    for policy in [OnError::Cancel, OnError::Continue] {
        let group: Group = builder().on_error(policy).build();
        group.spawn(hold(()));
        group.spawn(async { Err("no route") });
        let error = shut_down(group, ms(200)).await.0.unwrap_err();
        assert_eq!(error.task_error(), Some(&"no route"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_destructor_that_panics_is_the_result() {
    let group: Group = Group::new();
    group.spawn(hold(Bomb));
    let error = shut_down(group, ms(200)).await.0.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Panicked);
}

#[tokio::test(start_paused = true)]
async fn a_grace_that_is_shorter_than_the_timeout_still_holds() {
    let group: Group = Group::new();
    group.spawn_graceful(ms(50), |_| hold(()));
    let (result, took) = shut_down(group, ms(200)).await;
    assert_eq!(result.unwrap_err().kind(), ErrorKind::TimedOut);
    assert_eq!(took, ms(50));
}

#[tokio::test(start_paused = true)]
async fn the_timeout_cuts_every_grace_short() {
    for grace in [ms(3000), Duration::MAX] {
        let (group, alive): (Group, _) = (Group::new(), Alive::default());
        let guard = alive.guard();
        group.named("slow").spawn_graceful(grace, |_| hold(guard));
        let (result, took) = shut_down(group, ms(200)).await;
        let error = result.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        assert!(error.to_string().contains("slow"), "{error}");
        assert!(error.still_running().is_empty(), "{error}");
        assert_eq!((took, alive.count()), (ms(200), 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_zero_timeout_gives_no_grace() {
    let group = Group::new();
    spawn_cleaning_up(&group, 10, Ok(()));
    let (result, took) = shut_down(group, Duration::ZERO).await;
    assert_eq!(result.unwrap_err().kind(), ErrorKind::TimedOut);
    assert_eq!(took, ms(0));
}

#[tokio::test(start_paused = true)]
async fn the_timeout_cuts_short_a_grace_that_began_earlier() {
    let group = Group::new();
    spawn_cleaning_up(&group, 2500, Ok(()));
    sleep(ms(1)).await;
    group.cancel();
    let (result, took) = shut_down(group, ms(200)).await;
    assert_eq!(result.unwrap_err().kind(), ErrorKind::TimedOut);
    assert_eq!(took, ms(200));
}

#[tokio::test(start_paused = true)]
async fn wait_timeout_by_contrast_lets_a_grace_run_on() {
    let group = Group::new();
    spawn_cleaning_up(&group, 2500, Ok(()));
    sleep(ms(1)).await;
    group.cancel();
    let start = Instant::now();
    _ = group.wait_timeout(ms(200)).await;
    assert_eq!(start.elapsed(), ms(2500));
}

#[tokio::test(start_paused = true)]
async fn a_failure_comes_before_the_timeout_that_follows_it() {
    let group = Group::new();
    spawn_cleaning_up(&group, 10, Err("disk full"));
    spawn_cleaning_up(&group, 2500, Ok(()));
    let error = shut_down(group, ms(200)).await.0.unwrap_err();
    assert_eq!(error.task_error(), Some(&"disk full"));
    assert!(kinds(&error).contains(&ErrorKind::TimedOut), "{error}");
}

/// Puts `group` inside a task of a new group, `depth` times over.
fn nested(depth: usize, group: Group) -> Group {
    (0..depth).fold(group, |inner, _| {
        let outer = Group::new();
        outer.spawn(hold(inner));
        outer
    })
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_waits_for_an_adopted_groups_clean_up() {
    let inner = Group::new();
    spawn_cleaning_up(&inner, 150, Ok(()));
    let (result, took) = shut_down(nested(2, inner), ms(200)).await;
    assert_eq!((result.unwrap(), took), ((), ms(150)));
}

#[tokio::test(start_paused = true)]
async fn the_timeout_cuts_short_the_graces_of_adopted_groups() {
    for (depth, grace) in [(1, ms(3000)), (3, ms(3000)), (2, Duration::MAX)] {
        let (inner, alive): (Group, _) = (Group::new(), Alive::default());
        let guard = alive.guard();
        inner.spawn_graceful(grace, |_| hold(guard));
        let (result, took) = shut_down(nested(depth, inner), ms(200)).await;
        assert_eq!(result.unwrap_err().kind(), ErrorKind::TimedOut);
        assert_eq!((took, alive.count()), (ms(200), 0), "at depth {depth}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_group_that_is_adopted_at_the_timeout_gets_no_grace() {
    let (outer, inner, alive): (Group, Group, _) = (Group::new(), Group::new(), Alive::default());
    let guard = alive.guard();
    inner.spawn_graceful(ms(3000), |_| hold(guard));
    outer.spawn_graceful(ms(3000), |_| hold(inner));
    let (result, took) = shut_down(outer, ms(200)).await;
    assert_eq!(result.unwrap_err().kind(), ErrorKind::TimedOut);
    assert_eq!((took, alive.count()), (ms(200), 0));
}

#[tokio::test(start_paused = true)]
async fn dropping_a_shutdown_leaves_the_tasks_their_own_grace() {
    let (group, alive): (Group, _) = (Group::new(), Alive::default());
    let guard = alive.guard();
    group.spawn_graceful(ms(100), |_| hold(guard));
    assert!(timeout(ms(10), shut_down(group, ms(200))).await.is_err());
    assert_eq!(alive.count(), 1);
    sleep(ms(100)).await;
    assert_eq!(alive.count(), 0);
}

/// Starts a closure that ignores its context, and runs until the result is dropped.
async fn start_a_stuck_closure(group: &Group) -> Sender<()> {
    let ((started, has_started), (release, released)) = (oneshot::channel(), channel());
    group.named("stuck").spawn_blocking(move |_| {
        _ = (started.send(()), released.recv());
        Ok(())
    });
    has_started.await.unwrap();
    release
}

/// Real time: a running closure stops the paused clock.
#[tokio::test]
async fn a_shutdown_gives_up_on_a_closure_and_names_it() {
    for depth in [0, 2] {
        let group = Group::new();
        let _release = start_a_stuck_closure(&group).await;
        // The wait for the closure does not go on until this grace would have ended.
        group.spawn_graceful(ms(3_600_000), |_| hold(()));
        let shutdown = timeout(ms(10_000), shut_down(nested(depth, group), ms(20)));
        let error = shutdown.await.expect("it hung").0.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        assert_eq!(names(error.still_running()), ["stuck"]);
    }
}

#[tokio::test]
async fn a_shutdown_waits_for_a_closure_that_checks_its_context() {
    let (group, alive): (Group, _) = (Group::new(), Alive::default());
    let (guard, (started, has_started)) = (alive.guard(), oneshot::channel());
    group.spawn_blocking(move |ctx| {
        let _guard = guard;
        started.send(()).unwrap();
        while !ctx.is_cancelled() {
            std::thread::sleep(ms(1));
        }
        Ok(())
    });
    has_started.await.unwrap();
    group.shutdown(ms(60_000)).await.unwrap();
    assert_eq!(alive.count(), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_shutdown_cuts_graces_short_on_busy_workers() {
    let (group, alive): (Group, _) = (Group::new(), Alive::default());
    let (started, mut has_started) = tokio::sync::mpsc::unbounded_channel();
    for _ in 0..8 {
        let (guard, started) = (alive.guard(), started.clone());
        group.spawn_graceful(Duration::MAX, |_| async move {
            let _guard = guard;
            _ = started.send(());
            loop {
                std::thread::sleep(Duration::from_micros(200));
                tokio::task::yield_now().await;
            }
        });
    }
    has_started.recv().await;
    let shutdown = timeout(ms(10_000), group.shutdown(ms(20)));
    let error = shutdown.await.expect("it hung").unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert!(alive.count() <= error.still_running().len(), "{error}");
}
