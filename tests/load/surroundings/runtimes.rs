//! Runtimes that shut down, have no timers, or come and go.

use std::future::pending;
use std::panic::{AssertUnwindSafe, catch_unwind};

use futures::{FutureExt, StreamExt, stream};
use taskgroup::*;
use tokio::runtime::{self, Runtime};
use tokio::task::yield_now;

use crate::support::*;

/// One runtime of each flavour, to be shut down.
fn doomed() -> [Runtime; 2] {
    [real_runtime(), two_workers()]
}

/// Leaves `future` parked in a task of `runtime`.
fn park<F: Future + Send + 'static>(runtime: &Runtime, future: F) {
    let (parked, has_parked) = tokio::sync::oneshot::channel();
    runtime.spawn(async {
        let mut future = Box::pin(future);
        assert!(futures::poll!(&mut future).is_pending());
        parked.send(()).unwrap();
        future.await;
    });
    runtime.block_on(has_parked).unwrap();
}

/// Runs `future` on a new runtime, and fails instead of hanging.
fn afterwards<F: Future>(future: F) -> F::Output {
    let bounded = async { tokio::time::timeout(ms(86_400_000), future).await };
    paused_runtime().block_on(bounded).expect("it hung")
}

#[test]
fn a_wait_on_another_runtime_ends_with_an_error() {
    for (runtime, spawns_late) in doomed()
        .into_iter()
        .chain(doomed())
        .zip([false, false, true, true])
    {
        let (handle, alive) = (runtime.handle().clone(), Alive::default());
        let group: Group = builder()
            .runtime(handle)
            .limit(3)
            .task_timeout(HOUR)
            .build();
        let mut runtime = Some(runtime);
        if spawns_late {
            runtime = None;
        }
        for _ in 0..1000 {
            let guard = alive.guard();
            group.spawn(hold(alive.guard()));
            group.spawn_graceful(HOUR, |_| hold(guard));
        }
        group.spawn_blocking(|_| Ok(()));
        if let Some(runtime) = runtime {
            runtime.block_on(yield_now());
        }
        let error = afterwards(group.wait()).unwrap_err();
        assert_eq!(
            error.to_string(),
            "the operation was cancelled: the runtime shut down"
        );
        assert_eq!(alive.count(), 0);
    }
}

#[test]
fn a_context_is_cancelled_when_the_runtime_of_its_deadline_goes() {
    for runtime in doomed() {
        let ctx = runtime.block_on(async { Ctx::new().with_timeout(HOUR) });
        drop(runtime);
        assert_eq!(ctx.cause().unwrap().reason(), Some("the runtime shut down"));
    }
}

#[test]
fn a_timeout_that_was_waiting_goes_on_under_the_next_runtime() {
    for runtime in doomed() {
        let mut wait = Box::pin(timeout(HOUR, pending::<()>()));
        assert!(
            runtime
                .block_on(async { futures::poll!(&mut wait) })
                .is_pending()
        );
        drop(runtime);
        assert!(afterwards(wait).is_err());
    }
}

#[test]
fn fan_outs_end_with_an_error() {
    for runtime in doomed() {
        let (on, hang) = (
            builder().runtime(runtime.handle().clone()).limit(2),
            |_: u8| hold::<()>(()),
        );
        let mut items = on.clone().map_stream(stream::iter(0..9), hang);
        let mut all = [
            on.clone()
                .try_join((hang(0), hang(1)))
                .map(|result| result.err())
                .boxed(),
            on.clone().map(0..9, hang).map(Result::err).boxed(),
            on.clone()
                .race([0, 1, 2].map(hang))
                .map(Result::err)
                .boxed(),
            on.hedge(HOUR, 2, move || hang(0)).map(Result::err).boxed(),
            items.next().map(|item| item?.err()).boxed(),
        ];
        for fan_out in &mut all {
            assert!(
                runtime
                    .block_on(async { futures::poll!(fan_out) })
                    .is_pending()
            );
        }
        drop(runtime);
        for fan_out in all {
            assert_eq!(afterwards(fan_out).unwrap().kind(), ErrorKind::Cancelled);
        }
    }
}

#[test]
fn a_pool_resolves_its_tickets_and_refuses_more() {
    for runtime in doomed() {
        let pool = builder()
            .runtime(runtime.handle().clone())
            .pool(1, 2, |()| hold::<()>(()));
        let tickets = [(); 3].map(|job| pool.try_submit(job).unwrap());
        runtime.block_on(yield_now());
        drop(runtime);
        for ticket in tickets {
            assert_eq!(afterwards(ticket).unwrap_err().kind(), ErrorKind::Cancelled);
        }
        assert_eq!(
            afterwards(pool.submit(())).unwrap_err(),
            SubmitError::Closed(())
        );
        assert_eq!(
            afterwards(pool.shutdown(HOUR))
                .unwrap_err()
                .unfinished()
                .len(),
            3
        );
    }
}

#[test]
fn a_semaphore_gets_back_what_the_runtimes_tasks_held() {
    for runtime in doomed() {
        let semaphore = Semaphore::new(2);
        let same = semaphore.clone();
        park(&runtime, async move {
            (
                same.acquire().await,
                same.acquire_many_timeout(2, HOUR).await,
            )
        });
        assert_eq!(semaphore.available_permits(), 0);
        drop(runtime);
        assert!(afterwards(semaphore.acquire_many(2)).is_ok());
    }
}

#[test]
fn a_wait_group_counts_the_runtimes_members_as_done() {
    for runtime in doomed() {
        let members = WaitGroup::new();
        let same = members.clone();
        runtime.block_on(async { drop(members.spawn(pending::<()>())) });
        park(&runtime, async move { same.wait_timeout(HOUR).await });
        drop(runtime);
        afterwards(members.wait());
        assert!(members.is_empty());
    }
}

#[test]
fn a_caller_whose_shared_load_died_starts_its_own() {
    for runtime in doomed() {
        let flights = SingleFlight::with_linger(HOUR);
        let same = flights.clone();
        park(&runtime, async move { same.run(0, || hold(())).await });
        let mut caller = Box::pin(flights.run(0, || after(1, Ok(7))));
        assert!(caller.as_mut().now_or_never().is_none());
        drop(runtime);
        assert_eq!((afterwards(caller).unwrap(), flights.len()), (7, 0));
    }
}

#[test]
fn a_rate_limiter_forgets_the_runtimes_waiters() {
    for runtime in doomed() {
        let limiter = RateLimiter::new(HOUR, 2);
        let same = limiter.clone();
        limiter.try_acquire().unwrap();
        park(&runtime, async move { same.acquire_many(2).await });
        assert!(limiter.try_acquire().is_err());
        drop(runtime);
        assert_eq!(limiter.try_acquire(), Ok(()));
    }
}

#[test]
fn a_retry_in_its_backoff_goes_on_under_the_next_runtime() {
    for runtime in doomed() {
        let (retry, mut results) = (Retry::new().backoff(HOUR, HOUR), vec![Ok(7), Err("busy")]);
        let mut run = Box::pin(retry.run(|| std::future::ready(results.pop().unwrap())));
        assert!(
            runtime
                .block_on(async { futures::poll!(&mut run) })
                .is_pending()
        );
        drop(runtime);
        assert_eq!(afterwards(run).unwrap(), 7);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_thousand_dropped_runtimes_leave_no_more_files_open() {
    let open_files = || std::fs::read_dir("/proc/self/fd").unwrap().count();
    let before = open_files();
    for _ in 0..1_000 {
        paused_runtime().block_on(async {
            let waits = (0..3).map(|_| timeout(ms(1), pending::<()>()));
            futures::future::join_all(waits).await;
            Ctx::new().with_timeout(ms(1)).cancelled().await
        });
    }
    // The margin is for the runtimes of the tests that run beside this one.
    assert!(open_files() < before + 200);
}

#[test]
fn a_runtime_without_timers_says_to_enable_them() {
    let (gate, members, limiter) = (
        Semaphore::new(0),
        WaitGroup::new(),
        RateLimiter::new(HOUR, 1),
    );
    let (_member, retry) = (members.add(), Retry::new());
    limiter.try_acquire().unwrap();
    let calls = [
        timeout(HOUR, pending::<()>()).map(drop).boxed(),
        async { drop(Ctx::new().with_timeout(HOUR)) }.boxed(),
        async { drop::<Group>(builder().timeout(HOUR).build()) }.boxed(),
        gate.acquire_timeout(HOUR).map(drop).boxed(),
        members.wait_timeout(HOUR).map(drop).boxed(),
        limiter.acquire().boxed(),
        retry
            .run(|| async { Done::<()>::Err("busy") })
            .map(drop)
            .boxed(),
    ];
    let runtime = runtime::Builder::new_current_thread().build().unwrap();
    for call in calls {
        let panic = catch_unwind(AssertUnwindSafe(|| runtime.block_on(call))).unwrap_err();
        assert!(panic.downcast::<String>().unwrap().contains("enable_time"));
    }
    for graceful in [false, true] {
        let group: Group = builder()
            .runtime(runtime.handle().clone())
            .task_timeout(HOUR)
            .build();
        _ = if graceful {
            group.spawn_graceful(HOUR, |_| pending())
        } else {
            group.spawn(pending())
        };
        let error = runtime.block_on(group.wait()).unwrap_err();
        assert!(error.to_string().contains("enable_time"));
    }
}

#[test]
fn a_spawn_with_no_runtime_panics_and_leaves_nothing_to_wait_for() {
    let group: Group = Group::new();
    catch_unwind(AssertUnwindSafe(|| group.spawn(pending()))).unwrap_err();
    assert!(group.wait().now_or_never().unwrap().is_err());
}

#[test]
fn a_wait_covers_every_descendant_on_a_runtime_that_a_blocking_task_drives() {
    let left_by_a_wait = || {
        afterwards(async {
            let [outer, middle, inner] = [(); 3].map(|()| Group::<()>::new());
            let alive = Alive::default();
            let guard = alive.guard();
            inner.spawn_graceful(ms(30), |_| hold(guard));
            middle.spawn(hold(inner));
            outer.spawn(async move {
                drop(middle);
                Ok(())
            });
            outer.wait().await.unwrap();
            alive.count()
        })
    };
    assert_eq!(left_by_a_wait(), 0);
    let left = paused_runtime().block_on(async {
        let host: Group<usize> = Group::new();
        host.spawn_blocking(move |_| Ok(left_by_a_wait()));
        host.wait().await.unwrap()
    });
    assert_eq!(left, [0]);
}

#[test]
fn a_failure_ends_queued_blocking_tasks_on_a_runtime_that_nobody_drives() {
    let (idle, alive) = (paused_runtime(), Alive::default());
    let group: Group = builder().runtime(idle.handle().clone()).limit(1).build();
    let (fail, must_fail) = std::sync::mpsc::channel();
    group.spawn_blocking(move |_| must_fail.recv().unwrap());
    let guard = alive.guard();
    group.spawn_blocking(move |_| unreachable!("{guard:?} was to be dropped"));
    fail.send(Err("broken")).unwrap();

    let (ended, has_ended) = std::sync::mpsc::channel();
    std::thread::spawn(move || ended.send(futures::executor::block_on(group.wait())));
    let result = has_ended.recv_timeout(ms(20_000)).expect("it hung");
    assert_eq!(kinds(&result.unwrap_err()), [ErrorKind::Failed]);
    assert_eq!(alive.count(), 0);
}

#[test]
fn the_limit_holds_for_local_tasks_that_are_spawned_before_there_is_a_runtime() {
    let local = tokio::task::LocalSet::new();
    let group: Group = builder().limit(1).build();
    let entered = local.enter();
    let ids = [(); 3].map(|()| group.spawn_local(after(10, Ok(()))).unwrap());
    assert!(group.cancel_task(ids[1]));
    drop(entered);
    local.block_on(&paused_runtime(), async {
        let start = tokio::time::Instant::now();
        assert_eq!(group.wait().await.unwrap().len(), 2);
        assert_eq!(start.elapsed(), ms(20));
    });
}

#[test]
fn a_destructor_can_spawn_as_its_runtime_shuts_down_after_an_unnoticed_deadline() {
    for (closing, is_the_groups_own) in [
        (real_runtime(), true),
        (real_runtime(), false),
        (two_workers(), false),
    ] {
        let other = real_runtime();
        let group: Group = {
            let _entered = if is_the_groups_own { &closing } else { &other }.enter();
            builder().timeout(ms(1)).build()
        };
        let (spawner, (done, is_done)) = (group.spawner(), std::sync::mpsc::channel());
        closing.spawn(hold::<()>(on_drop(move || {
            spawner.spawn(hold(()));
            done.send(()).unwrap();
        })));
        std::thread::sleep(ms(5));
        drop(closing);
        assert_eq!((is_done.try_recv(), group.len()), (Ok(()), 0));
    }
}

#[test]
fn a_runtime_that_shuts_down_can_refuse_a_future_that_owns_an_overdue_group() {
    let runtime = real_runtime();
    let group: Group = builder()
        .runtime(runtime.handle().clone())
        .timeout(ms(1))
        .build();
    let ctx = group.ctx().clone();
    let guard = ctx.clone().drop_guard();
    runtime.spawn(hold::<()>(on_drop(move || {
        tokio::spawn(hold::<()>((guard, group)));
    })));
    std::thread::sleep(ms(5));
    drop(runtime);
    assert!(ctx.cause().unwrap().is_timeout());
}

#[test]
fn a_map_does_not_wait_for_an_undriven_runtime_after_an_items_destructor_has_panicked() {
    let private = std::sync::Arc::new(paused_runtime());
    let leaves_a_group = |_| {
        let client = private.handle().clone();
        hold::<()>(on_drop(move || {
            let _entered = client.enter();
            Group::new().spawn(pending::<Done>());
            panic!("in a destructor");
        }))
    };
    let leaves_a_group = Vec::from_iter([()].map(leaves_a_group));
    paused_runtime().block_on(unless_hung(async {
        let parent = Ctx::new();
        let map = builder()
            .parent(&parent)
            .for_each(leaves_a_group, |item| item);
        let cancel = async {
            tokio::time::sleep(ms(1)).await;
            parent.cancel();
        };
        let error = tokio::join!(map, cancel).0.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Panicked);
    }));
}
