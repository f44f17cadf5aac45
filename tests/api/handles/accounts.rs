//! What a group counts and lists agrees with the outcomes that it gives.

use std::future::pending;

use taskgroup::{ErrorKind, OnError, TaskGroup, WorkerPool};
use tokio::time::sleep;

use super::tasks::*;
use crate::support::*;

#[test]
fn a_task_that_its_handle_has_cancelled_is_no_outcome_to_come() {
    for_each_kind(async |kind| {
        for policy in POLICIES {
            let mut group: TaskGroup = builder().on_error(policy).build();
            let handle = kind.start(group.with_handle(), ()).await;
            handle.cancel();
            handle.cancel();
            assert_eq!(group.uncollected(), 0);
            assert!(group.join_next().await.is_none());
            assert_eq!(group.uncollected(), 0);
        }
    });
}

#[tokio::test(start_paused = true)]
async fn a_task_that_fails_after_its_handle_has_cancelled_it_is_an_outcome_again() {
    for task_timeout in [HOUR, ms(2)] {
        let mut group: Group = builder().task_timeout(task_timeout).build();
        let handle = group
            .with_handle()
            .spawn_graceful(HOUR, |_| after::<()>(5, Err("late")));
        handle.cancel();
        handle.await.unwrap_err();
        assert_eq!(group.uncollected(), 1);
        group.join_next().await.unwrap().unwrap_err();
        assert_eq!(group.uncollected(), 0);
    }
}

#[test]
fn a_task_that_passes_on_a_siblings_failure_has_an_outcome_unless_failures_are_only_logged() {
    for_each_kind(async |kind| {
        for policy in POLICIES {
            let group: TaskGroup = builder().on_error(policy).build();
            let store = group.named("store").with_handle().spawn(fail());
            kind.spawn(group.with_handle(), async { Ok(store.await?) });
            let results = group.wait_all().await;
            if policy == OnError::Log {
                assert!(results.is_empty());
                continue;
            }
            let message = results[1].as_ref().unwrap_err().to_string();
            assert!(
                message.ends_with(r#"because task "store" failed"#),
                "{message}"
            );
            assert_eq!(
                by_kind(results),
                [Err(ErrorKind::Failed), Err(ErrorKind::Cancelled)]
            );
        }
    });
}

#[tokio::test(start_paused = true)]
async fn the_idle_workers_of_a_dropped_pool_are_not_counted_or_listed_as_tasks() {
    let (group, (give, own)) = (Group::new(), tokio::sync::oneshot::channel::<Group>());
    let counted = group.with_handle().spawn(async {
        let (own, pool) = (
            own.await.unwrap(),
            WorkerPool::new(4, 0, |()| pending::<Done>()),
        );
        let _ticket = pool.try_submit(());
        sleep(ms(1)).await;
        drop(pool);
        Ok((own.len(), own.tasks().len()))
    });
    give.send(group).unwrap();
    assert_eq!(counted.await, Ok((2, 2)));
}

#[tokio::test(start_paused = true)]
async fn a_handle_that_cancelled_its_task_does_not_give_the_groups_later_cause() {
    let group = Group::new();
    let handle = group.with_handle().spawn(pending::<Done>());
    handle.cancel();
    group.ctx().cancel_with("closing");
    assert_eq!(handle.await.unwrap_err().reason(), None);
}
