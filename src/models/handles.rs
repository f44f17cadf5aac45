use super::*;
use crate::TaskHandle;

#[test]
fn a_handle_hears_of_its_tasks_end_and_finds_its_slot_free() {
    model(4, || {
        let (group, alive) = (limited(), Alive::default());
        let handle = group.with_handle().spawn(release(alive.guard()));
        assert_eq!((block_on(handle), alive.count()), (Ok(()), 0));
        assert!(group.try_reserve().is_some());
    });
}

#[test]
fn a_handle_is_finished_when_its_groups_wait_returns() {
    model(4, || {
        let group = Group::new();
        let handle = group.with_handle().spawn(async { Ok(7) });
        block_on(group.wait()).unwrap();
        assert!(handle.is_finished());
        assert_eq!(block_on(handle), Ok(7));
    });
}

#[test]
fn a_value_that_races_the_drop_of_its_handle_is_gone_when_the_wait_returns() {
    model_race(4, || {
        let (group, alive) = (Group::new(), Alive::default());
        let work = std::future::ready(Ok(alive.guard()));
        let was_finished = group.with_handle().spawn(work).is_finished();
        assert_eq!(block_on(group.wait()).unwrap().len(), 1);
        assert_eq!(alive.count(), 0);
        was_finished
    });
}

/// A task that holds a guard, and a count that is 1 once the task has made its value.
fn spawn_counted(group: &Group, alive: &Alive) -> (TaskHandle<Guard>, Alive) {
    let (guard, values) = (alive.guard(), Alive::default());
    let made = values.clone();
    let handle = group.with_handle().spawn(async move {
        let _guard = guard;
        Ok(made.guard())
    });
    (handle, values)
}

#[test]
fn a_value_that_races_a_cancel_through_the_handle_is_not_lost() {
    model_race(4, || {
        let (group, alive) = (limited(), Alive::default());
        let (mut handle, values) = spawn_counted(&group, &alive);
        handle.cancel();
        let value = block_on(&mut handle).ok();
        assert_eq!((alive.count(), values.count()), (0, value.iter().len()));
        let slots = [group.try_reserve(), group.try_reserve()].map(|slot| slot.is_some());
        assert_eq!(slots, [true, false]);
        assert!(block_on(group.wait()).unwrap().len() <= value.iter().len());
        value.is_some()
    });
}

#[test]
fn a_handle_agrees_with_a_group_that_is_cancelled_as_the_task_is_spawned_or_ends() {
    model_race(3, || {
        let (group, alive) = (Group::new(), Alive::default());
        let ctx = group.ctx().clone();
        thread(move || ctx.cancel_with("closing"));
        let result = block_on(spawn_counted(&group, &alive).0);
        assert_eq!(alive.count(), 0);
        assert_eq!(block_on(group.wait()).is_ok(), result.is_ok());
        (result.inspect_err(|cause| assert_eq!(cause.reason(), Some("closing")))).is_ok()
    });
}

#[test]
fn a_task_that_both_its_handle_and_its_group_cancel_ends_once() {
    model_race(3, || {
        let (group, alive) = (Group::new(), Alive::default());
        let (handle, ctx) = (
            group.with_handle().spawn(hold(alive.guard())),
            group.ctx().clone(),
        );
        thread(move || ctx.cancel_with("closing"));
        handle.cancel();
        let group_was_first = block_on(handle).unwrap_err().reason().is_some();
        assert_eq!(alive.count(), 0);
        assert_eq!(block_on(group.wait()).is_err(), group_was_first);
        group_was_first
    });
}

#[test]
fn a_task_that_its_handle_cancels_as_it_leaves_the_queue_leaves_nothing() {
    model(3, || {
        let (group, alive) = (limited(), Alive::default());
        let slot = group.try_reserve();
        let handle = group.with_handle().spawn(hold(alive.guard()));
        let freeing = thread(move || drop(slot));
        handle.cancel();
        assert!(block_on(handle).is_err());
        assert_eq!((alive.count(), group.uncollected()), (0, 0));
        freeing.join().unwrap();
        let slots = [group.try_reserve(), group.try_reserve()];
        assert_eq!(slots.map(|slot| slot.is_some()), [true, false]);
    });
}

#[test]
fn a_failure_that_races_a_cancel_through_the_handle_reaches_the_group() {
    model_race(3, || {
        let group = Group::new();
        let handle: TaskHandle = group.with_handle().spawn(async { Err("lost") });
        handle.cancel();
        let (cause, error) = (block_on(handle).unwrap_err(), block_on(group.wait()).err());
        assert_eq!(cause.failed_task(), error.as_ref().and_then(|it| it.task()));
        error.is_some()
    });
}

#[test]
fn a_handle_waits_for_the_group_that_its_task_drops() {
    for is_cancelled in [false, true] {
        model(3, move || {
            let (outer, inner, alive) = (Group::new(), Group::new(), Alive::default());
            inner.spawn(hold(alive.guard()));
            let handle = outer.with_handle().spawn(release(inner));
            if is_cancelled {
                handle.cancel();
            }
            assert!(block_on(handle).is_ok() || is_cancelled);
            assert_eq!(alive.count(), 0);
        });
    }
}

#[test]
fn a_handle_whose_task_dropped_a_group_is_finished_when_the_wait_returns() {
    model(3, || {
        let (outer, inner) = (Group::new(), Group::new());
        inner.spawn(hold(()));
        let handle = outer.with_handle().spawn(release(inner));
        block_on(outer.wait()).unwrap();
        assert!(handle.is_finished());
    });
}
