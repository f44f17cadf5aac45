use futures::FutureExt;

use super::*;

#[test]
fn a_spawn_that_races_a_cancel_is_refused_or_stopped() {
    model(3, || {
        let (group, alive) = (Group::new(), Alive::default());
        let ctx = group.ctx().clone();
        thread(move || ctx.cancel());
        group.spawn(hold(alive.guard()));
        assert_eq!(
            block_on(group.wait()).unwrap_err().kind(),
            ErrorKind::Cancelled
        );
        assert_eq!(alive.count(), 0);
    });
}

#[test]
fn a_spawn_that_races_the_wait_is_refused_or_waited_for() {
    model(3, || {
        let group = Group::new();
        let spawner = group.spawner();
        let spawning = thread(move || spawner.spawn(async { Ok(7) }));
        let values = block_on(group.wait()).unwrap();
        assert_eq!(values.len(), spawning.join().unwrap().iter().len());
    });
}

#[test]
fn the_last_tasks_end_reaches_the_wait() {
    model(3, || {
        let (group, alive) = (Group::new(), Alive::default());
        group.spawn(release(alive.guard()));
        group.spawn(release(alive.guard()));
        assert_eq!(
            (block_on(group.wait()).unwrap().len(), alive.count()),
            (2, 0)
        );
    });
}

#[test]
fn values_reach_the_wait_in_spawn_order() {
    model(2, || {
        let group = Group::new();
        (0..3).for_each(|value| _ = group.spawn(async move { Ok(value) }));
        assert_eq!(block_on(group.wait()).unwrap(), [0, 1, 2]);
    });
}

#[test]
fn values_that_race_the_drop_of_their_group_are_not_lost() {
    model(2, || {
        let (outer, inner, alive) = (Group::new(), Group::new(), Alive::default());
        inner.spawn(std::future::ready(Ok(alive.guard())));
        inner.spawn(std::future::ready(Ok(alive.guard())));
        outer.spawn(release(inner));
        block_on(outer.wait()).unwrap();
        assert_eq!(alive.count(), 0);
    });
}

#[test]
fn join_next_hears_of_each_end() {
    model(3, || {
        let mut group = Group::new();
        group.spawn(async { Ok(1) });
        group.spawn(async { Ok(2) });
        // Keeps the group from falling idle, which would wake the owner in any case.
        let _slot = group.try_reserve();
        let [first, second] = [(); 2].map(|()| block_on(group.join_next()).unwrap().unwrap());
        assert_eq!(first + second, 3);
    });
}

#[test]
fn of_two_failures_at_once_the_first_is_the_cause_and_neither_is_lost() {
    model(2, || {
        let group: Group = Group::new();
        let ctx = group.ctx().clone();
        let spawned = ["a", "b"]
            .map(|name| group.spawn_graceful(Duration::MAX, move |_| async move { Err(name) }));
        let error = block_on(group.wait()).unwrap_err();
        assert_eq!(1 + error.others().len(), spawned.iter().flatten().count());
        assert_eq!(ctx.cause().unwrap().failed_task(), error.task());
    });
}

#[test]
fn a_siblings_reaction_never_masks_the_failure() {
    model(2, || {
        let group: Group = Group::new();
        group.spawn_graceful(Duration::MAX, |ctx| async move {
            ctx.cancelled().await;
            Err("reaction")
        });
        group.spawn(async { Err("cause") });
        let error = block_on(group.wait()).unwrap_err();
        assert_eq!(
            (error.task_error(), error.others().len()),
            (Some(&"cause"), 1)
        );
    });
}

#[test]
fn a_slot_passes_to_a_queued_task() {
    model(3, || {
        let (group, running) = (limited(), Alive::default());
        for running in [running.clone(), running] {
            group.spawn(async move {
                let _running = running.guard();
                assert_eq!(running.count(), 1);
                Ok(())
            });
        }
        assert_eq!(block_on(group.wait()).unwrap().len(), 2);
    });
}

#[test]
fn a_slot_passes_over_a_reserver_that_leaves() {
    model(3, || {
        let group: Group = limited();
        let (held, spawner) = (group.try_reserve(), group.spawner());
        thread(move || drop(held));
        thread(move || drop(spawner.reserve().now_or_never()));
        let _slot = block_on(group.reserve()).unwrap();
        assert!(group.try_reserve().is_none());
    });
}

#[test]
fn a_slot_that_passes_during_a_cancel_leaves_nothing_running() {
    model(2, || {
        let (group, alive) = (limited(), Alive::default());
        group.spawn(release(alive.guard()));
        group.spawn(hold(alive.guard()));
        group.cancel();
        assert_eq!(
            block_on(group.wait()).unwrap_err().kind(),
            ErrorKind::Cancelled
        );
        assert_eq!(alive.count(), 0);
    });
}

#[test]
fn a_cancel_wakes_a_reserver_and_voids_a_held_slot() {
    model(3, || {
        let group: Group = limited();
        let (_held, spawner, ctx) = (group.try_reserve(), group.spawner(), group.ctx().clone());
        let reserver = thread(move || block_on(spawner.reserve()).is_err());
        thread(move || ctx.cancel());
        assert!(block_on(group.wait()).is_ok() && reserver.join().unwrap());
    });
}

#[test]
fn a_group_that_its_task_drops_is_handed_over() {
    model(3, || {
        let (outer, inner, alive) = (Group::new(), Group::new(), Alive::default());
        inner.spawn(hold(alive.guard()));
        outer.spawn(release(inner));
        block_on(outer.wait()).unwrap();
        assert_eq!(alive.count(), 0);
    });
}

#[test]
fn a_hand_over_passes_up_through_a_group_that_is_itself_dropped() {
    model(2, || {
        let ([outer, middle, inner], alive) = ([(); 3].map(|()| Group::new()), Alive::default());
        inner.spawn(hold(alive.guard()));
        middle.spawn(hold(inner));
        outer.spawn(release(middle));
        block_on(outer.wait()).unwrap();
        assert_eq!(alive.count(), 0);
    });
}

#[test]
fn a_value_that_races_the_drop_of_its_group_is_gone_before_the_outer_wait_ends() {
    model(3, || {
        let (outer, inner, alive) = (Group::new(), Group::new(), Alive::default());
        inner.spawn(std::future::ready(Ok(alive.guard())));
        outer.spawn(release(inner));
        block_on(outer.wait()).unwrap();
        assert_eq!(alive.count(), 0);
    });
}

#[test]
fn a_limit_that_changes_as_a_task_ends_loses_and_gains_no_slot() {
    model(2, || {
        let (mut group, alive) = (limited(), Alive::default());
        (0..2).for_each(|_| _ = group.spawn(release(alive.guard())));
        group.set_limit(2);
        while block_on(group.join_next()).is_some() {}
        let slots = [(); 3].map(|()| group.try_reserve());
        assert_eq!(
            (slots.map(|it| it.is_some()), alive.count()),
            ([true, true, false], 0)
        );
    });
}
