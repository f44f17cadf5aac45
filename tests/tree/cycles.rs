//! Work never waits for an owner that it is a part of.

use std::future::pending;
use std::sync::{Arc, Mutex};

use futures::FutureExt;
use futures::future::BoxFuture;
use taskgroup::*;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::every_kind::*;
use super::setup::{Setup, Work};
use crate::support::*;

/// An object that is made later than the work that drops it.
fn later<T: Send + 'static>() -> (oneshot::Sender<T>, BoxFuture<'static, Done>) {
    let (give, given) = oneshot::channel();
    (give, given.map(drop).map(Ok).boxed())
}

#[test]
fn any_work_can_drop_the_group_that_it_runs_below() {
    for_every_kind(once, async |kind: Kind, ()| {
        for is_graceful in [false, true] {
            let (service, (give, drop_it)) = (Group::new(), later());
            let run = async move {
                let setup = Setup::default();
                kind.run(&setup, Work::new(drop_it)).await;
                Ok(())
            };
            let handle = match (kind.is_local(), is_graceful) {
                (true, _) => service.with_handle().spawn_local(run),
                (false, false) => service.with_handle().spawn(run),
                (false, true) => service.with_handle().spawn_graceful(HOUR, |_| run),
            };
            let spawner = service.spawner();
            give.send(service).unwrap();
            _ = handle.await;
            until(|| spawner.snapshot().children().is_empty()).await;
        }
    });
}

#[test]
fn a_task_at_any_depth_can_drop_the_outermost_group() {
    fn nest(depth: usize, innermost: BoxFuture<'static, Done>) -> BoxFuture<'static, Done> {
        let Some(depth) = depth.checked_sub(1) else {
            return innermost;
        };
        Box::pin(async move {
            let inner = Group::new();
            inner.spawn(nest(depth, innermost));
            inner.wait().await.map(drop).map_err(|_| "stopped")
        })
    }
    on_both_flavours(async || {
        let (service, (give, drop_it)) = (Group::new(), later());
        let handle = service
            .with_handle()
            .spawn_graceful(HOUR, |_| nest(200, drop_it));
        give.send(service).unwrap();
        handle.await.unwrap();
    });
}

#[test]
fn groups_that_drop_each_other_in_a_ring_all_end() {
    on_both_flavours(async || {
        for len in [2, 2, 2, 2, 3, 100] {
            let (mut groups, mut gives, mut handles) = (Vec::new(), Vec::new(), Vec::new());
            for _ in 0..len {
                let (group, (give, drop_it)) = (Group::new(), later());
                let work = drop_it.then(|_| after(1, Ok(())));
                handles.push(group.with_handle().spawn_graceful(HOUR, |_| work));
                groups.push(group);
                gives.push(give);
            }
            groups.rotate_left(1);
            (gives.into_iter().zip(groups)).for_each(|(give, group)| give.send(group).unwrap());
            for handle in handles {
                handle.await.unwrap();
            }
        }
    });
}

#[tokio::test(start_paused = true)]
async fn a_task_can_wait_for_a_group_from_elsewhere_that_drops_the_tasks_own() {
    for (drops_after, waits_after) in [(5, 0), (0, 5)] {
        let (service, workers, (give, drop_it)) = (Group::new(), Group::new(), later());
        workers.spawn(sleep(ms(drops_after)).then(|()| drop_it));
        let handle = service.with_handle().spawn_graceful(HOUR, async move |_| {
            sleep(ms(waits_after)).await;
            Ok(workers.wait().await.is_ok())
        });
        let start = Instant::now();
        give.send(service).unwrap();
        assert_eq!((handle.await, start.elapsed()), (Ok(true), ms(5)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_task_inside_a_job_can_shut_the_jobs_pool_down() {
    let pool = WorkerPool::new(1, 0, |job: BoxFuture<'static, Done>| job);
    let ((done, is_done), same, start) = (oneshot::channel(), pool.clone(), Instant::now());
    let job = async move {
        let inner = Group::new();
        inner.spawn_graceful(HOUR, async move |_| {
            done.send(same.shutdown(ms(3)).await)
                .map_err(|_| "nobody asked")
        });
        pending().await
    };
    pool.try_submit(job.boxed()).unwrap();
    let error = is_done.await.unwrap().unwrap_err();
    assert_eq!((error.still_running().len(), start.elapsed()), (0, ms(3)));
}

#[tokio::test(start_paused = true)]
async fn a_task_that_a_load_has_dropped_can_ask_for_the_loads_key() {
    let (flight, (done, is_done)) = (SingleFlight::<(), u8>::new(), oneshot::channel());
    let (same, start) = (flight.clone(), Instant::now());
    let load = async move || {
        Group::new().spawn_graceful(HOUR, async move |_| {
            done.send(same.run((), async || Ok(2)).await)
                .map_err(|_| "nobody asked")
        });
        Ok(1)
    };
    assert_eq!(flight.run((), load).await.unwrap(), 1);
    assert_eq!(
        (is_done.await.unwrap().unwrap(), start.elapsed()),
        (2, ms(0))
    );
}

#[tokio::test(start_paused = true)]
async fn a_group_from_elsewhere_is_still_waited_for() {
    let (outer, other, start) = (Group::new(), Group::new(), Instant::now());
    other.spawn_graceful(HOUR, |_| after(5, Ok(())));
    outer.spawn(async move {
        drop(other);
        Ok(())
    });
    outer.wait().await.unwrap();
    assert_eq!(start.elapsed(), ms(5));
}

#[tokio::test(start_paused = true)]
async fn a_group_waits_for_the_one_that_made_it_and_that_it_has_replaced() {
    for maker_goes_on in [false, true] {
        let (old, (give, new), start) = (Group::new(), oneshot::channel(), Instant::now());
        old.spawn_graceful(HOUR, async move |_| {
            give.send(Group::new()).unwrap();
            after(if maker_goes_on { 5 } else { 0 }, Ok(())).await
        });
        old.spawn_graceful(HOUR, |_| after(5, Ok(())));
        let new = new.await.unwrap();
        new.spawn(async move {
            drop(old);
            Ok(())
        });
        new.wait().await.unwrap();
        assert_eq!(start.elapsed(), ms(5));
    }
}

#[tokio::test(start_paused = true)]
async fn a_handle_waits_for_an_inner_task_that_has_dropped_the_outer_group() {
    let (service, (give, drop_it), start) = (Group::new(), later(), Instant::now());
    let handle = service.with_handle().spawn(async {
        Group::new().spawn_graceful(HOUR, |_| drop_it.then(|_| after(5, Ok(()))));
        Ok(())
    });
    give.send(service).unwrap();
    assert_eq!((handle.await, start.elapsed()), (Ok(()), ms(5)));
}

#[tokio::test]
async fn a_chain_of_twenty_thousand_groups_that_own_each_other_ends() {
    let (mut outermost, alive): (Group, _) = (Group::new(), Alive::default());
    for _ in 0..20_000 {
        let outer = Group::new();
        outer.spawn(hold((outermost, alive.guard())));
        outermost = outer;
    }
    outermost.shutdown(HOUR).await.unwrap();
    assert_eq!(alive.count(), 0);
}

#[track_caller]
fn assert_blames_its_own<T: std::fmt::Debug, E: std::fmt::Debug>(
    result: Result<T, Error<E>>,
    what: &str,
) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Panicked);
    assert!(
        format!("{error:?}").contains(&format!("awaited its own `{what}`")),
        "{error:?}"
    );
}

#[test]
fn a_task_that_awaits_its_own_handle_panics_and_says_why() {
    on_both_flavours(async || {
        for is_in_a_retry in [false, true] {
            let (group, (give, own)) = (Group::new(), oneshot::channel::<TaskHandle>());
            let handle = group.with_handle().spawn_graceful(HOUR, async move |_| {
                let own = own.await.unwrap();
                own.cancel();
                let mut own = Some(own.map(|_| Done::Ok(())));
                match is_in_a_retry {
                    true => _ = Retry::new().run(|| own.take().unwrap()).await,
                    false => _ = own.unwrap().await,
                }
                Ok(())
            });
            give.send(handle).unwrap();
            assert_blames_its_own(group.wait().await, "TaskHandle");
        }
    });
}

#[tokio::test(start_paused = true)]
async fn a_task_can_await_the_handle_of_the_task_whose_place_it_has_taken() {
    let group = Group::new();
    let old = group.with_handle().spawn(async {
        Group::new().spawn_graceful(HOUR, |_| after(5, Ok(())));
        Ok(7)
    });
    sleep(ms(1)).await;
    let new = group.with_handle().spawn(old.map(Ok));
    assert_eq!(new.await, Ok(Ok(7)));
}

#[test]
fn a_job_that_awaits_its_own_ticket_panics_and_says_why() {
    on_both_flavours(async || {
        let (give, own) = oneshot::channel::<Ticket<(), &str>>();
        let (done, is_done) = oneshot::channel();
        let pool = WorkerPool::new(1, 1, |job: BoxFuture<'static, Done>| job);
        let job = async move {
            let mut own = own.await.unwrap();
            let awaited = std::panic::AssertUnwindSafe(&mut own).catch_unwind().await;
            done.send(own).unwrap();
            std::panic::resume_unwind(awaited.unwrap_err())
        };
        give.send(pool.try_submit(job.boxed()).unwrap()).unwrap();
        assert_blames_its_own(is_done.await.unwrap().await, "Ticket");
    });
}

#[test]
fn a_scopes_task_that_awaits_its_own_handle_panics_and_says_why() {
    on_both_flavours(async || {
        let own = Arc::new(Mutex::new(None::<ScopeHandle<()>>));
        let scope = builder().in_place().scope(async |scope| {
            let handle = scope.spawn(async {
                let own = own.lock().unwrap().take();
                own.unwrap().await;
                Done::Ok(())
            });
            *own.lock().unwrap() = Some(handle);
            pending::<Done>().await
        });
        assert_blames_its_own(scope.await, "ScopeHandle");
    });
}
