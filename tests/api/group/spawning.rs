//! Where tasks run, and what is known about them.

use std::future::pending;

use tokio::runtime::Handle;
use tokio::time::sleep;

use crate::support::*;

#[tokio::test(start_paused = true)]
#[expect(deprecated, reason = "`is_empty` keeps its meaning")]
async fn unfinished_tasks_are_listed_with_their_ids_names_and_lines() {
    let group: Group = builder().limit(2).build();
    assert!(group.is_empty());
    group.spawn(after(1, Ok(())));
    let line = line!();
    group.named("running").spawn(pending());
    group.spawner().spawn_graceful(ms(1), |_| pending());
    group
        .named(String::from("queued"))
        .spawn_blocking(|_| Ok(()));
    assert_eq!((group.len(), group.is_empty()), (4, false));

    sleep(ms(2)).await;
    let tasks = group.tasks();
    let seen = Vec::from_iter(tasks.iter().map(|task| (task.id().index(), task.name())));
    assert_eq!(seen, [(1, Some("running")), (2, None), (3, Some("queued"))]);
    assert!(tasks.iter().all(|task| task.location().file() == file!()));
    assert_eq!((tasks[0].location().line(), group.len()), (line + 1, 3));
}

#[tokio::test(start_paused = true)]
async fn a_finished_tasks_future_is_dropped_before_anyone_waits() {
    let (group, alive): (Group, _) = (Group::new(), Alive::default());
    let guard = alive.guard();
    group.spawn(std::future::poll_fn(move |_| {
        let _owned = &guard;
        Ok(()).into()
    }));
    sleep(ms(1)).await;
    assert_eq!((alive.count(), group.len()), (0, 0));
}

#[test]
fn a_group_given_a_runtime_needs_none_around_it() {
    let runtime = paused_runtime();
    let settings = builder().runtime(runtime.handle().clone());
    let group: Group<_> = settings.limit(1).timeout(ms(1000)).build();
    group.spawn(async { Ok(Handle::current().id()) });
    group.spawn_blocking(|_| Ok(Handle::current().id()));
    assert_eq!(
        runtime.block_on(group.wait()).unwrap(),
        [runtime.handle().id(); 2]
    );
}

#[test]
fn a_queued_task_starts_when_its_slot_is_freed_outside_the_runtime() {
    let (runtime, group): (_, Group<u8>) = (paused_runtime(), builder().limit(1).build());
    let slot = group.try_reserve().unwrap();
    runtime.block_on(async { group.spawn(async { Ok(1) }) });
    drop(slot);
    assert_eq!(runtime.block_on(group.wait()).unwrap(), [1]);
}

#[tokio::test(start_paused = true)]
async fn the_debug_forms_name_the_group_and_the_task() {
    let group: Group = builder().name("crawl").build();
    assert!(format!("{group:?}").contains("crawl"));
    assert!(format!("{:?}", group.spawner()).contains("crawl"));
    assert!(format!("{:?}", group.named("page")).contains("page"));
}
