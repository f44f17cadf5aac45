use super::*;
use crate::Snapshot;

/// How many nodes have this name.
fn count(snapshot: &Snapshot, name: &str) -> usize {
    let below = snapshot.children().iter().map(|child| count(child, name));
    usize::from(snapshot.name() == Some(name)) + below.sum::<usize>()
}

fn named<T: Send + 'static>(name: &'static str) -> Group<T> {
    TaskGroup::builder().name(name).build()
}

#[test]
fn a_snapshot_agrees_with_its_counts_while_tasks_start_and_end() {
    model_race(3, || {
        let group = limited();
        group.spawn(release(()));
        group.spawn(release(()));
        let snapshot = group.snapshot();
        let counts = snapshot.counts().unwrap();
        let listed = snapshot.children().len() as u64;
        assert_eq!(
            (counts.running + counts.queued, counts.succeeded),
            (listed, 2 - listed)
        );
        block_on(group.wait()).unwrap();
        listed == 2
    });
}

#[test]
fn a_group_that_moves_up_is_shown_at_most_once() {
    model_race(4, || {
        let mut outer: Group<Group> = named("outer");
        outer.spawn(async { Ok(named("inner")) });
        let seen = count(&outer.snapshot(), "inner");
        assert!(seen <= 1);
        let _inner = block_on(outer.join_next());
        assert_eq!(count(&outer.snapshot(), "inner"), 1);
        seen == 1
    });
}

#[test]
fn a_group_that_is_dropped_and_adopted_is_shown_at_most_once() {
    model_race(3, || {
        let (outer, alive) = (named("outer"), Alive::default());
        let guard = alive.guard();
        outer.spawn(async {
            named("inner").named("held").spawn(hold(guard));
            Ok(())
        });
        let snapshot = outer.snapshot();
        assert!(count(&snapshot, "inner") <= 1 && count(&snapshot, "held") <= 1);
        let spawner = outer.spawner();
        block_on(outer.wait()).unwrap();
        assert_eq!((alive.count(), spawner.snapshot().children().len()), (0, 0));
        count(&snapshot, "inner") == 1
    });
}

#[test]
fn a_deadline_takes_its_snapshot_while_a_task_drops_a_group() {
    model_race(2, || {
        let outer: Group = TaskGroup::builder().timeout(ms(1)).build();
        outer.named("task").spawn(async {
            let inner: Group = TaskGroup::builder().parent(crate::Ctx::current()).build();
            drop(inner);
            Ok(())
        });
        pass(2);
        let error = block_on(outer.wait()).err();
        let snapshot = error.as_ref().map(|error| error.snapshot().unwrap());
        snapshot.is_some_and(|snapshot| count(snapshot, "task") == 1)
    });
}
