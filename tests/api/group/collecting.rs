//! `uncollected` and `try_join_next`.

use std::future::{pending, ready};
use std::iter;

use taskgroup::{ErrorKind::*, OnError};
use tokio::time::sleep;

use crate::support::*;

#[test]
fn a_drain_loop_collects_tasks_that_have_already_ended_and_their_failure() {
    on_both_flavours(async || {
        let mut group = builder().on_error(OnError::Continue).build();
        for n in 0..10 {
            group.spawn(ready(if n == 7 { Err("boom") } else { Ok(n) }));
        }
        until(|| group.tasks().is_empty()).await;
        #[expect(deprecated, reason = "it keeps its meaning")]
        let is_empty = group.is_empty();
        assert_eq!((is_empty, group.uncollected()), (true, 10));

        let mut outcomes = Vec::new();
        while group.uncollected() > 0 {
            outcomes.push(group.join_next().await.unwrap());
        }
        let failures = outcomes.iter().filter(|outcome| outcome.is_err());
        assert_eq!((outcomes.len(), failures.count()), (10, 1));
    });
}

#[test]
fn the_count_stays_exact_while_a_wide_group_ends() {
    on_both_flavours(async || {
        let mut group: Group = Group::new();
        for spawned in 1..=1000 {
            group.spawn(ready(Ok(())));
            assert_eq!(group.uncollected(), spawned);
        }
        for left in (0..1000).rev() {
            while group.try_join_next().is_none() {
                tokio::task::yield_now().await;
            }
            assert_eq!(group.uncollected(), left);
        }
    });
}

#[test]
fn queued_and_refused_tasks_count_and_a_reserved_slot_does_not() {
    on_both_flavours(async || {
        let mut group: Group = builder().limit(2).build();
        let _slot = group.try_reserve().unwrap();
        group.spawn(pending());
        group.spawn(pending());
        assert_eq!(group.uncollected(), 2);
        group.cancel();
        assert_eq!(group.spawn(pending()), None);
        until(|| group.tasks().is_empty()).await;
        assert_eq!(group.uncollected(), 3);
        let outcomes = by_kind(iter::from_fn(|| group.try_join_next()));
        assert_eq!(outcomes, [Err(Cancelled); 3]);
    });
}

#[tokio::test(start_paused = true)]
async fn a_failure_that_is_only_logged_leaves_the_count() {
    let mut group = builder().on_error(OnError::Log).build();
    group.spawn(after(10, Err("boom")));
    group.spawn(after(20, Ok(2)));
    assert_eq!(group.uncollected(), 2);
    sleep(ms(15)).await;
    assert!(group.uncollected() == 1 && group.try_join_next().is_none());
}

#[tokio::test(start_paused = true)]
async fn a_task_that_runs_on_after_its_timeout_counts_once() {
    let mut group = builder().task_timeout(ms(10)).build();
    group.spawn_graceful(ms(100), |_| after(50, Ok(1)));
    sleep(ms(20)).await;
    assert_eq!((group.len(), group.uncollected()), (1, 1));
    assert_eq!(by_kind(group.try_join_next()), [Err(TimedOut)]);
    assert_eq!((group.len(), group.uncollected()), (1, 0));
    assert!(group.join_next().await.is_none() && group.uncollected() == 0);
}

#[tokio::test(start_paused = true)]
async fn the_tasks_of_a_dropped_inner_group_have_no_outcome_to_collect() {
    let mut outer: Group = Group::new();
    outer.spawn(async {
        let inner: Group = Group::new();
        inner.spawn_graceful(ms(100), |_| after(50, Ok(())));
        Ok(())
    });
    outer.join_next().await.unwrap().unwrap();
    assert_eq!((outer.len(), outer.uncollected()), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn try_join_next_gives_what_has_ended_in_that_order_and_no_wait_gives_it_again() {
    let mut group = builder().on_error(OnError::Continue).build();
    assert!(group.try_join_next().is_none());
    group.spawn(after(30, Ok(0)));
    group.spawn(after(20, Err("boom")));
    group.spawn(after(10, Ok(2)));
    assert!(group.try_join_next().is_none());
    sleep(ms(25)).await;
    let ended = by_kind(iter::from_fn(|| group.try_join_next()));
    assert_eq!(ended, [Ok(2), Err(Failed)]);
    assert_eq!(group.wait().await.unwrap(), [0]);
}

#[test]
fn a_failure_from_try_join_next_names_its_task_and_has_cancelled_the_token() {
    on_both_flavours(async || {
        let mut group: Group = builder().name("import").build();
        let (id, token) = (group.spawn(ready(Err("boom"))), group.token().clone());
        until(|| group.tasks().is_empty()).await;
        let error = group.try_join_next().unwrap().unwrap_err();
        assert!(token.is_cancelled() && error.to_string().contains("import"));
        assert_eq!(error.task().map(|task| task.id()), id);
    });
}

#[test]
fn try_join_next_needs_no_runtime() {
    let runtime = paused_runtime();
    let mut group = builder().runtime(runtime.handle().clone()).build();
    group.spawn(after(10, Ok(1)));
    assert!(group.try_join_next().is_none());
    runtime.block_on(async { sleep(ms(20)).await });
    assert_eq!(by_kind(group.try_join_next()), [Ok(1)]);
}
