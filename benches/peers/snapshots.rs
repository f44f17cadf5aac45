//! A snapshot of a large tree. Times are for one task.
//!
//! `JoinSet` has no snapshots, so the peer is `TaskGroup::tasks`, which lists the same number of
//! tasks in one flat group.

use std::convert::Infallible;
use std::future::pending;
use std::hint::black_box;

use taskgroup::{Snapshot, TaskGroup, WaitGroup, WaitGuard};

use crate::{Workload, per_operation, workload};

type Group = TaskGroup<(), Infallible>;

/// A request's own task and the three of its group.
const TASKS_PER_REQUEST: usize = 4;

async fn park(unstarted: WaitGuard) -> Result<(), Infallible> {
    drop(unstarted);
    pending().await
}

async fn request(unstarted: WaitGroup, guard: WaitGuard) -> Result<(), Infallible> {
    let group = Group::new();
    for _ in 1..TASKS_PER_REQUEST {
        group.spawn(park(unstarted.add().unwrap()));
    }
    park(guard).await
}

/// Times `look` at a tree of parked tasks, which is flat or has a group in each request.
async fn of_tree(tasks: usize, is_nested: bool, look: fn(&Group)) -> f64 {
    let (group, unstarted) = (Group::new(), WaitGroup::new());
    for _ in 0..if is_nested {
        tasks / TASKS_PER_REQUEST
    } else {
        tasks
    } {
        let guard = unstarted.add().unwrap();
        match is_nested {
            true => group
                .named("request")
                .spawn(request(unstarted.clone(), guard)),
            false => group.spawn(park(guard)),
        };
    }
    unstarted.wait().await;
    assert_eq!(count_tasks(&group.snapshot()), tasks);
    let time = per_operation(tasks, async { look(&group) }).await;
    group.shutdown(crate::LIMIT).await.unwrap();
    time
}

fn count_tasks(node: &Snapshot) -> usize {
    usize::from(node.counts().is_none()) + node.children().iter().map(count_tasks).sum::<usize>()
}

fn take(group: &Group) {
    black_box(group.snapshot());
}

fn print(group: &Group) {
    black_box(group.snapshot().to_string());
}

fn list(group: &Group) {
    black_box(group.tasks());
}

pub(crate) fn all() -> Vec<Workload> {
    vec![
        workload!("Snapshot: 10,000 tasks in one group": of_tree(10_000, false, take),
            "`tasks()`": of_tree(10_000, false, list)),
        workload!("Snapshot: 100,000 tasks in one group": of_tree(100_000, false, take),
            "`tasks()`": of_tree(100_000, false, list)),
        workload!("Snapshot: 10,000 tasks in nested groups": of_tree(10_000, true, take),
            "`tasks()` of one group": of_tree(10_000, false, list)),
        workload!("Snapshot: 100,000 tasks in nested groups": of_tree(100_000, true, take),
            "`tasks()` of one group": of_tree(100_000, false, list)),
        workload!("Snapshot: 100,000 tasks in nested groups and printing it": of_tree(100_000, true, print),
            "`tasks()` of one group": of_tree(100_000, false, list)),
    ]
}
