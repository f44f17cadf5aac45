//! What happens to each kind of task, for each way of stopping its group.

use std::future::pending;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::FutureExt;
use taskgroup::{Builder, CancellationToken, Ctx, ErrorKind};
use tokio::task::yield_now;
use tokio::time::{Instant, sleep};

use crate::support::*;

#[derive(Clone, Copy, Debug)]
enum Stop {
    Cancel,
    OwnToken,
    Parent,
    ParentToken,
    Failure,
    Deadline,
    DropGroup,
    DropWait,
}

const STOPS: [Stop; 8] = [
    Stop::Cancel,
    Stop::OwnToken,
    Stop::Parent,
    Stop::ParentToken,
    Stop::Failure,
    Stop::Deadline,
    Stop::DropGroup,
    Stop::DropWait,
];

impl Stop {
    /// Builds and fills a group, and stops it at 10 ms, with nobody waiting. Returns at 11 ms.
    async fn apply(self, settings: Builder, fill: impl FnOnce(&Group)) -> Option<Group> {
        let (parent, token) = (Ctx::new(), CancellationToken::new());
        let group: Group = match self {
            Self::ParentToken => settings.parent(&token),
            Self::Deadline => settings.timeout(ms(10)),
            _ => settings.parent(&parent),
        }
        .build();
        let last_words = matches!(self, Self::Failure).then_some(Err("boom"));
        group.spawn(async move {
            sleep(ms(10)).await;
            match last_words {
                Some(failure) => failure,
                None => pending().await,
            }
        });
        fill(&group);
        sleep(ms(10)).await;
        let mut group = Some(group);
        match self {
            Self::Cancel => group.as_ref().unwrap().cancel(),
            Self::OwnToken => group.as_ref().unwrap().token().cancel(),
            Self::Parent => parent.cancel(),
            Self::ParentToken => token.cancel(),
            Self::Failure | Self::Deadline => {}
            Self::DropGroup => group = None,
            Self::DropWait => assert!(group.take().unwrap().wait().now_or_never().is_none()),
        }
        sleep(ms(1)).await;
        assert_eq!(parent.is_cancelled(), matches!(self, Self::Parent));
        group
    }

    fn kind(self) -> ErrorKind {
        match self {
            Self::Failure => ErrorKind::Failed,
            Self::Deadline => ErrorKind::TimedOut,
            _ => ErrorKind::Cancelled,
        }
    }

    async fn check_result(self, group: Option<Group>) {
        if let Some(group) = group {
            assert_eq!(group.wait().await.unwrap_err().kind(), self.kind());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_ends_the_wait_at_once_with_the_siblings_dropped() {
    let (group, alive, start): (Group, _, _) = (Group::new(), Alive::default(), Instant::now());
    group.spawn(after(10, Err("boom")));
    group.spawn(hold(alive.guard()));
    assert_eq!(group.wait().await.unwrap_err().task_error(), Some(&"boom"));
    assert_eq!((start.elapsed(), alive.count()), (ms(10), 0));
}

#[tokio::test(start_paused = true)]
async fn plain_tasks_are_dropped_while_nobody_waits() {
    for stop in STOPS {
        let alive = Alive::default();
        // Enough of them for the list of handles to be swept.
        let fill = |group: &Group| (0..300).for_each(|_| _ = group.spawn(hold(alive.guard())));
        let group = stop.apply(builder(), fill).await;
        assert_eq!(alive.count(), 0, "{stop:?}");
        stop.check_result(group).await;
    }
}

#[tokio::test(start_paused = true)]
async fn queued_tasks_never_start() {
    for stop in STOPS {
        let (alive, started) = (Alive::default(), Arc::new(AtomicBool::new(false)));
        let start = || {
            let (started, guard) = (started.clone(), alive.guard());
            move || {
                started.store(true, SeqCst);
                drop(guard);
                Ok(())
            }
        };
        let fill = |group: &Group| {
            let [plain, graceful, blocking] = [start(), start(), start()];
            group.spawn(async { plain() });
            group.spawn_graceful(ms(50), |_| std::future::ready(graceful()));
            group.spawn_blocking(|_| blocking());
        };
        let group = stop.apply(builder().limit(1), fill).await;
        assert_eq!(
            (alive.count(), started.load(SeqCst)),
            (0, false),
            "{stop:?}"
        );
        stop.check_result(group).await;
    }
}

#[tokio::test(start_paused = true)]
async fn later_spawns_are_refused_and_dropped_unpolled() {
    for stop in STOPS {
        let (alive, mut spawner) = (Alive::default(), None);
        let fill = |group: &Group| spawner = Some(group.spawner());
        let group = stop.apply(builder(), fill).await;
        let spawner = spawner.unwrap();
        assert_eq!(spawner.spawn(hold(alive.guard())), None);
        assert_eq!(spawner.spawn_graceful(ms(1), |_| hold(())), None);
        assert_eq!(spawner.spawn_blocking(|_| Ok(())), None);
        assert!(spawner.try_reserve().is_none() && spawner.reserve().await.is_err());
        assert_eq!(alive.count(), 0, "{stop:?}");
        stop.check_result(group).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_graceful_task_gets_its_grace_and_no_more() {
    for stop in STOPS {
        let (start, events) = (Instant::now(), Arc::new(Mutex::new(Vec::new())));
        let note = |event| {
            let events = events.clone();
            move || events.lock().unwrap().push((event, start.elapsed()))
        };
        let (cleaned, dropped) = (note("cleaned up"), on_drop(note("dropped")));
        let fill = |group: &Group| {
            group.spawn_graceful(ms(30), |ctx| async move {
                ctx.token().cancelled().await;
                // The value wins a tie with the end of the grace.
                sleep(ms(30)).await;
                cleaned();
                Ok(())
            });
            group
                .named("deaf")
                .spawn_graceful(ms(50), |_| hold(dropped));
        };
        if let Some(group) = stop.apply(builder(), fill).await {
            let error = group.wait().await.unwrap_err();
            let overrun = all_of(&error).last().unwrap();
            assert_eq!(overrun.kind(), ErrorKind::TimedOut);
            assert_eq!(overrun.task().unwrap().name(), Some("deaf"));
            assert_eq!(start.elapsed(), ms(60));
        }
        sleep(ms(100)).await;
        let expected = [("cleaned up", ms(40)), ("dropped", ms(60))];
        assert_eq!(*events.lock().unwrap(), expected, "{stop:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiting_producer_wakes_and_a_held_slot_is_void() {
    for stop in STOPS {
        let (mut held, mut producer) = (None, None);
        let fill = |group: &Group| {
            held = group.try_reserve();
            let spawner = group.spawner();
            producer = Some(tokio::spawn(async move { spawner.reserve().await }));
        };
        let group = stop.apply(builder().limit(2), fill).await;
        let producer = producer.unwrap();
        assert!(producer.is_finished(), "{stop:?}");
        let cause = producer.await.unwrap().unwrap_err();
        assert_eq!(cause.is_timeout(), matches!(stop, Stop::Deadline));
        assert_eq!(cause.failed_task().is_some(), matches!(stop, Stop::Failure));
        stop.check_result(group).await;
        assert_eq!(held.unwrap().spawn(pending()), None);
    }
}

#[tokio::test(start_paused = true)]
async fn without_a_deadline_an_unbounded_grace_is_waited_out() {
    let (group, start) = (Group::new(), Instant::now());
    group.spawn_graceful(Duration::MAX, |_| after(3_600_000, Ok(7)));
    group.cancel();
    assert_eq!(group.wait().await.unwrap(), [7]);
    assert_eq!(start.elapsed(), ms(3_600_000));
}

#[tokio::test(start_paused = true)]
async fn a_task_that_cancels_its_own_context_stops_nobody() {
    let group = Group::new();
    group.spawn_graceful(Duration::ZERO, |ctx| {
        ctx.cancel();
        after(5, Ok(1))
    });
    group.spawn(after(10, Ok(2)));
    assert_eq!(group.wait().await.unwrap(), [1, 2]);
}

#[tokio::test]
async fn a_blocking_closure_sees_the_cancellation_and_is_waited_for() {
    for drops in [false, true] {
        let (group, alive) = (Group::new(), taskgroup::WaitGroup::new());
        let ((started, has_started), guard) = (tokio::sync::oneshot::channel(), alive.add());
        group.spawn_blocking(move |ctx| {
            let _guard = guard;
            started.send(()).unwrap();
            Ok(futures::executor::block_on(ctx.cancelled()).is_timeout())
        });
        has_started.await.unwrap();
        if drops {
            drop(group);
            alive.wait_timeout(ms(60_000)).await.unwrap();
        } else {
            group.cancel();
            assert_eq!(group.wait().await.unwrap(), [false]);
            assert!(alive.is_empty());
        }
    }
}

#[test]
fn a_closure_that_waits_for_a_blocking_thread_never_starts() {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.max_blocking_threads(1).build().unwrap();
    let (release, released) = std::sync::mpsc::channel::<()>();
    runtime.spawn_blocking(move || released.recv());
    let group: Group = builder().runtime(runtime.handle().clone()).build();
    group.spawn_blocking(|_| Err("started"));
    group.cancel();
    drop(release);
    let error = runtime.block_on(group.wait()).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cancelled);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_spawn_that_races_a_cancel_or_a_drop_is_never_left_running() {
    for round in 0..2000 {
        let (group, alive): (Group, _) = (Group::new(), taskgroup::WaitGroup::new());
        let (spawner, guard) = (group.spawner(), alive.add().unwrap());
        let spawning = tokio::spawn(async move { spawner.spawn(hold(guard)) });
        if round % 3 == 0 {
            yield_now().await;
        }
        if round % 2 == 0 {
            group.cancel();
            spawning.await.unwrap();
            assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Cancelled);
            assert!(alive.is_empty());
        } else {
            drop(group);
            alive.wait_timeout(ms(60_000)).await.unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_parent_replaces_the_first() {
    let (first, second) = (Ctx::new().with_timeout(ms(10)), Ctx::new());
    let group: Group = builder().parent(&first).parent(&second).build();
    first.cancelled().await;
    assert!(!group.ctx().is_cancelled() && group.ctx().deadline().is_none());
    second.cancel();
    assert!(group.ctx().is_cancelled());
}
