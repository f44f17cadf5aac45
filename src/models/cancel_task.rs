use super::*;

/// Checks that a group with a limit of 1 is still open, and has neither lost nor gained a slot.
fn assert_is_intact(mut group: Group) {
    assert!(block_on(group.join_next()).is_none());
    let slots = [group.try_reserve(), group.try_reserve()];
    assert_eq!(slots.map(|slot| slot.is_some()), [true, false]);
    block_on(group.wait()).unwrap();
}

fn next_kind(group: &mut Group) -> Result<(), ErrorKind> {
    let outcome = block_on(group.join_next()).expect("each task has an outcome");
    outcome.map_err(|error| error.kind())
}

#[test]
fn a_task_that_ends_as_it_is_cancelled_has_one_outcome() {
    model_race(4, || {
        let (mut group, alive) = (limited(), Alive::default());
        let id = group.spawn(release(alive.guard())).unwrap();
        let was_unfinished = group.cancel_task(id);
        let outcome = next_kind(&mut group);
        assert!(outcome.is_ok() || (was_unfinished && outcome == Err(ErrorKind::Cancelled)));
        assert_eq!(alive.count(), 0);
        assert_is_intact(group);
        outcome.is_ok()
    });
}

#[test]
fn a_task_that_is_cancelled_as_it_leaves_the_queue_is_stopped() {
    let spawns: [fn(&Group, Guard) -> Option<crate::TaskId>; 3] = [
        |group, guard| group.spawn(hold(guard)),
        |group, guard| {
            group.spawn_graceful(Duration::MAX, async |ctx| {
                ctx.cancelled().await;
                release(guard).await
            })
        },
        |group, guard| {
            group.spawn_blocking(move |ctx| {
                block_on(ctx.cancelled());
                block_on(release(guard))
            })
        },
    ];
    for spawn in spawns {
        model(3, move || {
            let (mut group, alive) = (limited(), Alive::default());
            let slot = group.try_reserve();
            let id = spawn(&group, alive.guard()).unwrap();
            let freeing = thread(move || drop(slot));
            assert!(group.cancel_task(id));
            let outcome = next_kind(&mut group);
            assert!(matches!(outcome, Ok(()) | Err(ErrorKind::Cancelled)));
            assert_eq!(alive.count(), 0);
            freeing.join().unwrap();
            assert_is_intact(group);
        });
    }
}
