//! Groups that are dropped inside the tasks of other groups.

use std::future::pending;
use std::time::Duration;

use futures::{FutureExt, StreamExt};
use taskgroup::ErrorKind;
use tokio::time::{Instant, sleep};

use crate::support::*;

/// 200 tasks that take 30 ms to stop.
fn overrunning_graces(alive: &Alive) -> Group {
    let inner = Group::new();
    for _ in 0..200 {
        let guard = alive.guard();
        inner.spawn_graceful(ms(30), |_| hold(guard));
    }
    inner
}

#[tokio::test(start_paused = true)]
async fn the_outer_wait_covers_an_inner_group_after_a_failure() {
    let (outer, alive): (Group, _) = (Group::new(), Alive::default());
    outer.spawn(overrunning_graces(&alive).wait().map(|_| Ok(())));
    outer.spawn(after(10, Err("boom")));
    assert_eq!(outer.wait().await.unwrap_err().task_error(), Some(&"boom"));
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn dropping_the_outer_group_stops_the_inner_one() {
    let (outer, alive): (Group, _) = (Group::new(), Alive::default());
    outer.spawn(hold(overrunning_graces(&alive)));
    drop(outer);
    sleep(ms(31)).await;
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_task_hands_over_a_group_that_it_drops() {
    for kind in 0..5 {
        let (outer, alive): (Group, _) = (Group::new(), Alive::default());
        let inner = overrunning_graces(&alive);
        let finish = move || {
            drop(inner);
            assert_ne!(kind, 3, "a panic");
            Ok(())
        };
        if kind == 4 {
            outer.cancel();
        }
        match kind {
            0 => outer.spawn_blocking(|_| finish()),
            1 => outer.spawn_graceful(ms(1), |_| async { finish() }),
            _ => outer.spawn(async { finish() }),
        };
        assert_eq!(outer.wait().await.is_ok(), kind < 3);
        assert_eq!(alive.count(), 0, "kind {kind}");
    }
}

#[tokio::test(start_paused = true)]
async fn join_next_and_len_count_the_descendants() {
    let (mut outer, alive, start): (Group, _, _) = (Group::new(), Alive::default(), Instant::now());
    let inner = overrunning_graces(&alive);
    outer.spawn(async move {
        drop(inner);
        Ok(())
    });
    outer.next().await.unwrap().unwrap();
    assert_eq!((outer.len(), outer.tasks().len()), (200, 200));
    assert!(outer.next().await.is_none());
    assert_eq!((alive.count(), start.elapsed()), (0, ms(30)));
}

#[tokio::test(start_paused = true)]
async fn a_descendant_that_cannot_be_stopped_is_still_running() {
    let [first, second] = [(); 2].map(|()| {
        let (outer, inner): (Group, Group) = (builder().timeout(ms(10)).build(), Group::new());
        inner
            .named("deep")
            .spawn_graceful(Duration::MAX, |_| pending());
        outer.spawn(hold(inner));
        outer
    });
    let error = first.wait().await.unwrap_err();
    assert!(matches!(error.still_running(), [task] if task.name() == Some("deep")));
    let errors = Vec::from_iter(second.wait_all().await.into_iter().map(Result::unwrap_err));
    let stuck = Vec::from_iter(errors.iter().map(|error| error.still_running().len()));
    assert_eq!(stuck, [0, 1]);
}

#[tokio::test(start_paused = true)]
async fn an_inherited_deadline_is_missed_by_the_inner_group_too() {
    let (outer, (tell, told)): (Group, _) = (
        builder().timeout(ms(10)).build(),
        tokio::sync::oneshot::channel(),
    );
    outer.spawn_graceful(ms(50), |ctx| async {
        let inner: Group = builder().parent(ctx).build();
        inner.spawn(pending());
        tell.send(inner.wait().await.unwrap_err().kind()).unwrap();
        Ok(())
    });
    assert_eq!(told.await.unwrap(), ErrorKind::TimedOut);
}

#[tokio::test(start_paused = true)]
async fn a_group_dropped_inside_its_own_task_stops_that_task() {
    let (group, alive): (Group, _) = (Group::new(), Alive::default());
    let (spawner, guard) = (group.spawner(), alive.guard());
    spawner.spawn(async move {
        drop(group);
        hold(guard).await
    });
    sleep(ms(1)).await;
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn the_workers_of_an_inner_map_are_not_taken_for_items_of_the_outer_one() {
    let stalled = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    let elsewhere = builder().runtime(stalled.handle().clone());
    let outer = builder()
        .limit(1)
        .timeout(ms(10))
        .for_each([()], move |()| {
            let inner = elsewhere.clone().for_each(0..3, |_| hold(()));
            inner.map(|_| Done::Ok(()))
        });
    let error = outer.await.unwrap_err();
    assert_eq!(
        (error.unfinished().len(), error.still_running().len()),
        (1, 3)
    );
    assert!(
        error
            .still_running()
            .iter()
            .all(|task| task.location().file() == file!())
    );
    stalled.shutdown_background();
}

#[tokio::test(start_paused = true)]
async fn a_group_in_a_future_that_an_ended_group_refuses_goes_to_the_spawning_task() {
    let (outer, alive): (Group, _) = (Group::new(), Alive::default());
    let (inner, ended) = (overrunning_graces(&alive), Group::<()>::new().spawner());
    outer.spawn(async move {
        assert_eq!(ended.spawn(hold(inner)), None);
        Ok(())
    });
    outer.wait().await.unwrap();
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn the_outer_wait_hears_of_many_successes_in_a_dropped_group() {
    let (outer, inner, start): (Group, Group, _) = (Group::new(), Group::new(), Instant::now());
    for millis in 1..=20 {
        inner.spawn_graceful(ms(50), move |_| after(millis, Ok(())));
    }
    outer.spawn(sleep(ms(5)).map(|()| inner).map(drop).map(Ok));
    outer.wait_timeout(ms(60_000)).await.unwrap();
    assert_eq!(start.elapsed(), ms(20));
}

#[tokio::test(start_paused = true)]
async fn a_group_in_a_future_that_a_live_group_refuses_goes_to_that_group() {
    let (refusing, other, alive): (Group, Group, _) =
        (Group::new(), Group::new(), Alive::default());
    let (inner, spawner) = (overrunning_graces(&alive), refusing.spawner());
    refusing.cancel();
    other.spawn(async move {
        assert_eq!(spawner.spawn(hold(inner)), None);
        Ok(())
    });
    sleep(ms(1)).await;
    refusing.wait().await.unwrap_err();
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_refused_spawn_leaves_its_groups_to_the_spawner_if_nobody_waits_for_the_adopter() {
    let [adopter, refuser, inner, host] = [(); 4].map(|()| Group::<()>::new());
    let spawner = refuser.spawner();
    refuser.spawn_graceful(ms(1000), |_| hold(()));
    adopter.spawn(async move {
        drop(refuser);
        Ok(())
    });
    sleep(ms(1)).await;
    drop(adopter);

    let alive = Alive::default();
    let guard = alive.guard();
    inner.spawn_graceful(ms(30), |_| hold(guard));
    host.spawn(async move {
        assert!(spawner.spawn(hold(inner)).is_none());
        Ok(())
    });
    host.wait().await.unwrap();
    assert_eq!(alive.count(), 0);
}
