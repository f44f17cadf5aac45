//! Groups that are dropped, that end, or that outlive the work that made them.

use std::future::pending;
use std::time::Duration;

use taskgroup::{Counts, State};
use tokio::sync::oneshot;

use super::trees::*;
use crate::support::*;

/// A group "slow", whose task "lingers" never heeds a cancellation.
fn slow() -> Group {
    let group: Group = named("slow").build();
    group
        .named("lingers")
        .spawn_graceful(Duration::MAX, |_| pending());
    group
}

#[tokio::test(start_paused = true)]
async fn a_dropped_group_is_below_its_task_and_moves_up_when_that_ends() {
    let group: Group = named("outer").build();
    group.named("task").spawn(async {
        drop(slow());
        after(10, Ok(())).await
    });
    settle().await;
    assert_eq!(first_branch(&group.snapshot()), "outer/task/slow/lingers");
    assert_eq!(find(&group.snapshot(), "slow").state(), State::Stopping);
    after(20, Ok(())).await.unwrap();
    assert_eq!(first_branch(&group.snapshot()), "outer/slow/lingers");
    assert_eq!(nodes(&group.snapshot()).len(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_root_that_is_dropped_in_a_task_appears_below_its_adopter() {
    let (group, root): (Group, _) = (named("outer").build(), slow());
    group.spawn(async {
        drop(root);
        Ok(())
    });
    settle().await;
    assert_eq!(first_branch(&group.snapshot()), "outer/slow/lingers");
}

#[tokio::test(start_paused = true)]
async fn a_root_that_is_dropped_in_place_appears_below_the_call() {
    let root = slow();
    let call = builder().in_place().for_each([root], async |root| {
        drop(root);
        Done::Ok(())
    });
    let expected = [
        "in-place for_each: 0 running, 1 succeeded, 1 ms",
        r#"└─ group "slow": stopping, 1 running, 1 ms"#,
        r#"   └─ task "lingers": stopping, 1 ms"#,
    ];
    assert_eq!(drawn_in_a_task(call).await, expected);
}

#[tokio::test(start_paused = true)]
async fn a_group_that_is_dropped_in_another_branch_appears_only_there() {
    let (group, (send, receive)) = (Group::new(), oneshot::channel());
    group.named("maker").spawn(async {
        send.send(slow()).unwrap();
        pending().await
    });
    group.spawn(async {
        let host: Group = named("host").build();
        host.spawn(async {
            drop(receive.await);
            Ok(())
        });
        host.wait().await.map(drop).or(Err("stopped"))
    });
    settle().await;
    let snapshot = group.snapshot();
    assert_eq!(first_branch(find(&snapshot, "host")), "host/slow/lingers");
    assert!(find(&snapshot, "maker").children().is_empty());
}

#[tokio::test(start_paused = true)]
async fn two_groups_that_have_adopted_each_other_appear_once() {
    let (first, second): (Group, Group) = (named("first").build(), named("second").build());
    let spawners = [first.spawner(), second.spawner()];
    for (spawner, other) in spawners.iter().zip([second, first]) {
        spawner.spawn_graceful(Duration::MAX, async |_| {
            drop(other);
            pending().await
        });
    }
    settle().await;
    let snapshot = spawners[0].snapshot();
    assert_eq!(nodes(&snapshot).len(), 4, "{snapshot}");
    assert_eq!(find(&snapshot, "second").children().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_group_that_has_ended_is_not_shown_though_a_spawner_is_left() {
    let work = async {
        let ended: Group<Group> = named("ended").build();
        let spawner = ended.spawner();
        ended.spawn(async { Ok(named("made in it").build()) });
        let _made = ended.wait().await;
        assert_eq!(spawner.snapshot().counts().map(|it| it.succeeded), Some(1));
        assert_ne!(spawner.counts(), Counts::default());
        pending::<()>().await;
    };
    assert_eq!(
        drawn_in_a_task(work).await,
        [r#"group "made in it": 0 running, 1 ms"#]
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_group_appears_twice_while_tasks_start_end_and_drop_groups() {
    let group: Group = builder().limit(8).build();
    for index in 0..2000 {
        group.spawn(async move {
            let inner: Group = builder().name(index.to_string()).build();
            inner.spawn_graceful(Duration::MAX, async |_| after(1, Ok(())).await);
            tokio::task::yield_now().await;
            Ok(())
        });
    }
    let spawner = group.spawner();
    let ended = tokio::spawn(group.wait());
    while !ended.is_finished() {
        let snapshot = spawner.snapshot();
        let mut names = Vec::from_iter(nodes(&snapshot).iter().filter_map(|node| node.name()));
        names.sort_unstable();
        assert!(names.windows(2).all(|two| two[0] != two[1]), "{snapshot}");
    }
    assert_eq!(ended.await.unwrap().unwrap().len(), 2000);
}
