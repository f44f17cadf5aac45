//! How a group starts, limits, stops and reports its tasks.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use taskgroup::{Builder, Ctx, ErrorKind, OnError, Semaphore, TaskGroup};
use tokio::time::{Instant, sleep};

type Group<T = ()> = TaskGroup<T, &'static str>;
type Done<T = ()> = Result<T, &'static str>;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
fn builder() -> Builder {
    TaskGroup::builder()
}
async fn after<T>(millis: u64, result: Done<T>) -> Done<T> {
    sleep(ms(millis)).await;
    result
}
async fn hold(_guard: impl Send) -> Done {
    pending().await
}

#[tokio::test(start_paused = true)]
async fn values_come_in_spawn_order() {
    let (group, start) = (Group::new(), Instant::now());
    for millis in [100, 50, 100] {
        group.spawn(after(millis, Ok(millis)));
    }
    assert_eq!(group.wait().await.unwrap(), [100, 50, 100]);
    assert_eq!(start.elapsed(), ms(100));
}

#[tokio::test(start_paused = true)]
async fn an_empty_group_ends_by_cancelling_its_token_but_not_its_parent() {
    let parent = Ctx::new();
    let group: Group = builder().parent(&parent).build();
    let token = group.token().clone();
    assert_eq!(group.wait().await.unwrap(), []);
    assert!(token.is_cancelled() && !parent.is_cancelled());
}

#[tokio::test(start_paused = true)]
async fn a_failure_drops_the_siblings_while_nobody_waits() {
    let (group, guard) = (Group::new(), Arc::new(()));
    group.spawn(after(10, Err("boom")));
    group.spawn(hold(guard.clone()));
    sleep(ms(11)).await;
    assert_eq!(Arc::strong_count(&guard), 1);
    assert_eq!(group.spawn(async { unreachable!() }), None);
    assert_eq!(group.wait().await.unwrap_err().task_error(), Some(&"boom"));
}

#[tokio::test(start_paused = true)]
async fn a_failed_cleanup_follows_a_failure_and_outranks_a_cancel() {
    for fails in [true, false] {
        let group = Group::new();
        group.spawn(hold(()));
        group.spawn_graceful(ms(100), |ctx| async move {
            ctx.cancelled().await;
            after(5, Err("cleanup")).await
        });
        if fails {
            group.spawn(after(10, Err("first")));
        } else {
            group.cancel();
        }
        let error = group.wait().await.unwrap_err();
        let all: Vec<_> = [&error]
            .into_iter()
            .chain(error.others())
            .map(|e| *e.task_error().unwrap())
            .collect();
        assert_eq!(
            all,
            if fails {
                vec!["first", "cleanup"]
            } else {
                vec!["cleanup"]
            }
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_voids_reserved_slots_and_wakes_producers() {
    let group: Group = builder().limit(2).build();
    let _held = group.reserve().await.unwrap();
    group.named("bad").spawn(after(10, Err("boom")));
    let cause = group.reserve().await.unwrap_err();
    assert_eq!(cause.failed_task().unwrap().name(), Some("bad"));
    assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Failed);
}

#[tokio::test(start_paused = true)]
async fn panics_in_a_task_a_destructor_or_a_closure_are_failures() {
    struct Bomb;
    impl Drop for Bomb {
        fn drop(&mut self) {
            panic!("bang")
        }
    }
    let groups = [(); 3].map(|()| Group::new());
    groups[0].spawn(async { panic!("bang") });
    groups[1].spawn(hold(Bomb));
    groups[1].cancel();
    groups[2].spawn_graceful(ms(1), |_| -> std::future::Ready<Done> { panic!("bang") });
    for group in groups {
        let error = group.wait().await.unwrap_err();
        assert!(error.to_string().contains("panicked: bang"));
        assert_eq!(
            error.try_into_panic().unwrap().downcast_ref(),
            Some(&"bang")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_limit_holds_and_every_task_runs() {
    let (group, running): (Group, _) = (builder().limit(10).build(), Semaphore::new(10));
    for _ in 0..1025 {
        let running = running.clone();
        group.spawn(async move {
            let _permit = running.try_acquire().unwrap();
            after(1, Ok(())).await
        });
    }
    assert_eq!(group.wait().await.unwrap().len(), 1025);
}

#[tokio::test(start_paused = true)]
async fn a_slot_comes_free_when_a_task_ends_and_a_dropped_reserver_loses_none() {
    let mut group: Group = builder().limit(42).build();
    for task in 1..=42 {
        group.spawn(after(10 * task, Ok(())));
    }
    assert!(group.try_reserve().is_none());
    assert!(taskgroup::timeout(ms(1), group.reserve()).await.is_err());
    group.join_next().await.unwrap().unwrap();
    assert!(group.try_reserve().is_some());
    assert_eq!(group.wait().await.unwrap().len(), 41);
}

#[tokio::test(start_paused = true)]
async fn tasks_can_spawn_under_a_limit_of_one() {
    let group: Group<u8> = builder().limit(1).build();
    let spawner = group.spawner();
    group.spawn(async move {
        spawner.clone().spawn(async move {
            spawner.spawn(async { Ok(3) });
            Ok(2)
        });
        Ok(1)
    });
    assert_eq!(group.wait().await.unwrap(), [1, 2, 3]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_spawn_that_races_a_cancel_is_never_left_running() {
    for _ in 0..2000 {
        let (group, guard) = (Group::new(), Arc::new(()));
        let ctx = group.ctx().clone();
        tokio::spawn(async move { ctx.cancel() });
        group.spawn(hold(guard.clone()));
        assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Cancelled);
        assert_eq!(Arc::strong_count(&guard), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_deadline_names_what_hung_and_wait_all_keeps_the_rest() {
    let start = Instant::now();
    let [first, second] = [(); 2].map(|()| {
        let group: Group<u8> = builder().timeout(ms(50)).build();
        group.named("db").spawn(after(10, Ok(1)));
        group.named("cache").spawn(pending());
        group
    });
    let error = first.wait().await.unwrap_err();
    assert_eq!(
        (error.kind(), start.elapsed()),
        (ErrorKind::TimedOut, ms(50))
    );
    assert!(matches!(error.unfinished(), [task] if task.name() == Some("cache")));
    assert!(
        matches!(&second.wait_all().await[..], [Ok(1), Err(e)] if e.kind() == ErrorKind::TimedOut)
    );
}

#[tokio::test]
async fn a_blocking_closure_that_ignores_the_deadline_is_still_running() {
    let (group, (_release, released)) = (Group::new(), std::sync::mpsc::channel::<()>());
    let (started, has_started) = tokio::sync::oneshot::channel();
    group.spawn_blocking(move |_| {
        started.send(()).unwrap();
        released.recv().map_err(|_| "released")
    });
    has_started.await.unwrap();
    assert_eq!(
        group
            .wait_timeout(ms(10))
            .await
            .unwrap_err()
            .still_running()
            .len(),
        1
    );
}

#[tokio::test(start_paused = true)]
async fn the_outer_wait_covers_an_inner_group() {
    let (outer, inner, guard) = (Group::new(), Group::new(), Arc::new(()));
    for _ in 0..200 {
        let guard = guard.clone();
        inner.spawn_graceful(ms(30), |_| hold(guard));
    }
    outer.spawn(hold(inner));
    outer.spawn(after(10, Err("boom")));
    assert_eq!(outer.wait().await.unwrap_err().task_error(), Some(&"boom"));
    assert_eq!(Arc::strong_count(&guard), 1);
}

#[test]
fn a_wait_on_another_runtime_ends_when_the_tasks_runtime_shuts_down() {
    let runtime = || {
        tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap()
    };
    let first = runtime();
    let group: Group = builder().runtime(first.handle().clone()).limit(1).build();
    group.spawn(hold(()));
    group.spawn(hold(()));
    drop(first);
    assert_eq!(
        runtime().block_on(group.wait()).unwrap_err().kind(),
        ErrorKind::Cancelled
    );
}

#[tokio::test(start_paused = true)]
async fn a_task_timeout_fails_only_its_own_task_and_join_next_goes_by_completion() {
    let mut group: Group<u8> = builder()
        .task_timeout(ms(20))
        .on_error(OnError::Continue)
        .build();
    group.spawn(pending());
    group.spawn_graceful(ms(50), |ctx| async move {
        ctx.cancelled().await;
        Ok(1)
    });
    group.spawn(after(10, Ok(2)));
    assert_eq!(group.join_next().await.unwrap().unwrap(), 2);
    for _ in 0..2 {
        assert_eq!(
            group.join_next().await.unwrap().unwrap_err().kind(),
            ErrorKind::TimedOut
        );
    }
    assert!(group.join_next().await.is_none());
}
