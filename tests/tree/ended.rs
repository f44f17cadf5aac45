//! A slot, a worker or a key passes on only when its piece, and the groups that it dropped, have ended.

use std::future::pending;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use futures::future::{BoxFuture, join_all};
use futures::{FutureExt, StreamExt, stream};
use hyper::{Request, Response};
use taskgroup::*;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};
use tower::{Layer, ServiceExt, service_fn};

use crate::support::*;

/// Something that only one piece may use at a time.
#[derive(Clone, Default)]
struct Port {
    users: Alive,
    uses: Arc<AtomicUsize>,
    overlaps: Arc<AtomicUsize>,
}

impl Port {
    fn open(&self) -> Arc<()> {
        self.uses.fetch_add(1, SeqCst);
        self.overlaps.fetch_add(self.users.count(), SeqCst);
        self.users.guard()
    }

    /// Leaves the port to a group that takes 10 ms to stop.
    fn open_in_a_group(&self) -> Group {
        let (group, user) = (Group::new(), self.open());
        group.spawn_graceful(HOUR, async move |ctx| {
            ctx.cancelled().await;
            sleep(ms(10)).await;
            drop(user);
            Ok(())
        });
        group
    }

    fn work(&self, result: Done) -> BoxFuture<'static, Done> {
        let port = self.clone();
        async move {
            drop(port.open_in_a_group());
            result
        }
        .boxed()
    }

    #[track_caller]
    fn assert_used_in_turn(&self, uses: usize) {
        assert_eq!(
            (self.uses.load(SeqCst), self.overlaps.load(SeqCst)),
            (uses, 0)
        );
    }
}

fn one_at_a_time() -> Builder {
    builder().limit(1).on_error(OnError::Continue)
}

/// Each kind runs three pieces.
async fn run_three(kind: &str, port: Port, result: Done) {
    let work = move |_| port.work(result);
    let (items, all) = (0..3, one_at_a_time());
    match kind {
        "tasks" | "graceful tasks" | "reserved slots" => {
            let group = all.build();
            for item in items {
                let work = work(item);
                _ = match kind {
                    "tasks" => group.spawn(work),
                    "graceful tasks" => group.spawn_graceful(HOUR, |_| work),
                    _ => group.reserve().await.unwrap().spawn(work),
                };
            }
            group.wait_all().await;
        }
        "requests" => {
            let group: Group = all.build();
            let layer = DeadlineLayer::new(HOUR).group(&group.spawner(), HOUR);
            let service = layer.layer(service_fn(|_| work(0).map(|it| it.map(Response::new))));
            join_all(items.map(|_| service.clone().oneshot(Request::new(())))).await;
        }
        "pool" => {
            let pool = all.pool(1, 3, work);
            items.for_each(|job| drop(pool.try_submit(job).unwrap()));
            pool.shutdown(HOUR).await.unwrap();
        }
        "map" => _ = all.map(items, work).await,
        "map_stream" => _ = all.map_stream(stream::iter(items), work).count().await,
        "try_join" => _ = all.try_join((work(0), work(1), work(2))).await,
        "race" => _ = all.race(items.map(work)).await,
        "hedge" => _ = all.hedge(ms(1), 3, || work(0)).await,
        "in-place map" => _ = all.in_place().map(items, work).await,
        "in-place try_join" => _ = all.in_place().try_join((work(0), work(1), work(2))).await,
        "in-place race" => _ = all.in_place().race(items.map(work)).await,
        "in-place hedge" => _ = all.in_place().hedge(ms(1), 3, || work(0)).await,
        "scope" => {
            let spawn_all = async |scope: Scope<'_, _>| {
                items.for_each(|item| drop(scope.spawn(work(item).map(|_| Done::Ok(())))));
                Ok(())
            };
            all.in_place().scope(spawn_all).await.unwrap();
        }
        "single flight" => {
            let flight = SingleFlight::new();
            for item in items {
                _ = flight.run("key", || work(item)).await;
            }
        }
        _ => unreachable!("there is no such kind"),
    }
}

#[test]
fn the_next_piece_starts_when_the_groups_that_the_last_one_dropped_have_ended() {
    let kinds = "tasks, graceful tasks, reserved slots, requests, pool, map, map_stream, try_join, \
        race, hedge, in-place map, in-place try_join, in-place race, in-place hedge, scope, single flight";
    on_both_flavours(async || {
        for kind in kinds.split(", ") {
            let is_race = kind.ends_with("race") || kind.ends_with("hedge");
            for result in [Err("boom"), Ok(())]
                .into_iter()
                .take(2 - usize::from(is_race))
            {
                println!("{kind}, {result:?}");
                let port = Port::default();
                run_three(kind, port.clone(), result).await;
                port.assert_used_in_turn(3);
            }
        }
    });
}

#[test]
fn tasks_that_time_out_around_a_blocking_call_run_their_closures_one_at_a_time() {
    two_workers().block_on(async {
        let settings = builder().limit(1).task_timeout(ms(10));
        let (group, port): (TaskGroup, _) =
            (settings.on_error(OnError::Log).build(), Port::default());
        for _ in 0..6 {
            let port = port.clone();
            let closure = move |_| {
                let _user = port.open();
                std::thread::sleep(ms(40));
                Done::Ok(())
            };
            group.spawn(async { Ok(builder().blocking(closure).await?) });
        }
        group.wait().await.unwrap();
        assert_eq!(port.overlaps.load(SeqCst), 0);
    });
}

#[tokio::test(start_paused = true)]
async fn a_failure_is_reported_before_the_slot_passes_on() {
    let (port, start) = (Port::default(), Instant::now());
    let mut group = one_at_a_time().build();
    group.spawn(port.work(Err("boom")));
    assert!(group.join_next().await.unwrap().is_err() && group.try_reserve().is_none());
    assert_eq!(start.elapsed(), ms(0));
    drop(group.reserve().await.unwrap());
    assert_eq!(start.elapsed(), ms(10));

    let pool = WorkerPool::new(1, 0, move |()| port.work(Err("boom")));
    pool.submit(()).await.unwrap().await.unwrap_err();
    assert!(matches!(pool.try_submit(()), Err(SubmitError::Full(()))));
    assert_eq!(start.elapsed(), ms(10));
    pool.submit(()).await.unwrap();
    assert_eq!(start.elapsed(), ms(20));
}

#[tokio::test(start_paused = true)]
async fn a_map_that_reads_nothing_ahead_takes_an_item_when_its_worker_is_free() {
    let (port, start, mut taken) = (Port::default(), Instant::now(), Vec::new());
    let items = (0..3).inspect(|_| taken.push(start.elapsed()));
    let map = one_at_a_time()
        .read_ahead(0)
        .for_each(items, move |_| port.work(Ok(())));
    map.await.unwrap();
    assert_eq!(taken, [ms(0), ms(10), ms(20)]);
}

#[tokio::test(start_paused = true)]
async fn a_worker_makes_a_new_state_when_the_groups_of_the_old_one_have_ended() {
    let port = Port::default();
    let same = port.clone();
    let connect = move || std::future::ready(Done::Ok(same.open_in_a_group()));
    let settings = builder().task_timeout(ms(1));
    let pool = settings.pool_with_state(1, 2, connect, |_, ()| pending::<Done>().boxed());
    for _ in 0..2 {
        pool.submit(()).await.unwrap().await.unwrap_err();
    }
    port.assert_used_in_turn(2);
}

#[test]
fn a_load_starts_after_the_abandoned_one_before_it_has_been_dropped() {
    on_both_flavours(async || {
        let (flight, lock) = (
            SingleFlight::<(), bool>::new(),
            Arc::new(tokio::sync::Mutex::new(())),
        );
        for _ in 0..200 {
            let ((locked, is_locked), guard) = (oneshot::channel(), lock.clone().try_lock_owned());
            let hold_the_lock = || async move {
                let _guard = guard.unwrap();
                locked.send(()).unwrap();
                pending().await
            };
            tokio::select! {
                _ = flight.run((), hold_the_lock) => unreachable!(),
                _ = is_locked => {}
            }
            assert!(flight.is_empty());
            let is_free = || std::future::ready(Ok(lock.try_lock().is_ok()));
            assert!(flight.run((), is_free).await.unwrap());
        }
    });
}

#[tokio::test(start_paused = true)]
async fn callers_that_wait_for_a_key_share_the_next_load_and_forget_lets_them_go() {
    let (flight, port, start) = (SingleFlight::new(), Port::default(), Instant::now());
    let run = || flight.run((), || port.work(Ok(())));
    run().await.unwrap();
    assert!(
        join_all([run(), run(), run()])
            .await
            .iter()
            .all(Result::is_ok)
    );
    port.assert_used_in_turn(2);
    assert_eq!(start.elapsed(), ms(10));
    let (waited, ()) = tokio::join!(biased; run(), async { flight.forget(&()) });
    waited.unwrap();
    assert_eq!(start.elapsed(), ms(10));
}

#[tokio::test(start_paused = true)]
async fn a_group_that_a_load_has_dropped_can_wait_for_the_loads_value_to_go() {
    let (flight, start) = (SingleFlight::new(), Instant::now());
    let load = async || {
        let (sender, mut receiver) = tokio::sync::mpsc::channel::<()>(1);
        Group::new().spawn_graceful(HOUR, async move |_| {
            receiver.recv().await;
            Ok(())
        });
        Done::Ok(sender)
    };
    for _ in 0..2 {
        flight.run((), load).await.unwrap();
    }
    assert_eq!(start.elapsed(), ms(0));
}

#[test]
fn a_load_that_an_idle_runtime_has_not_dropped_does_not_keep_its_key() {
    let (flight, idle) = (SingleFlight::<(), u8>::new(), paused_runtime());
    idle.block_on(flight.run_timeout((), ms(1), pending))
        .unwrap_err();
    on_both_flavours(async || assert_eq!(flight.run((), async || Ok(7)).await.unwrap(), 7));
}

#[tokio::test(start_paused = true)]
async fn finished_groups_whose_handles_are_kept_leave_room_in_a_timeouts_snapshot() {
    let group: TaskGroup = builder().timeout(ms(1000)).build();
    let kept = Arc::new(Mutex::new(Vec::new()));
    group.spawn(async move {
        for round in 0..200 {
            let inner: TaskGroup = TaskGroup::new();
            let handle = inner.with_handle().spawn(async { Ok(()) });
            kept.lock().unwrap().push(handle);
            match round % 2 {
                0 => drop(inner.wait().await?),
                _ => drop(inner),
            }
        }
        let last: TaskGroup = TaskGroup::new();
        last.named("stuck").spawn(pending());
        Ok(last.wait().await.map(drop)?)
    });
    let tree = group
        .wait()
        .await
        .unwrap_err()
        .snapshot()
        .unwrap()
        .to_string();
    assert!(
        tree.contains("stuck") && !tree.contains("and more"),
        "{tree}"
    );
}
