use std::future::pending;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures::future::join_all;
use futures::{FutureExt, poll};
use taskgroup::{WaitGroup, WaitGuard};
use tokio::task::yield_now;
use tokio::time::{Instant, sleep};

use crate::support::*;

/// A group whose members leave after these times.
fn leaving_after(millis: &[u64]) -> WaitGroup {
    let group = WaitGroup::new();
    for millis in millis {
        group.spawn(sleep(ms(*millis))).unwrap();
    }
    group
}

fn with_one_member() -> (WaitGroup, WaitGuard) {
    let group = WaitGroup::new();
    (group.clone(), group.add().unwrap())
}

#[test]
fn clones_count_the_same_members_with_no_runtime() {
    let (group, first) = with_one_member();
    let second = group.clone().add().unwrap();
    assert_eq!((group.len(), group.is_empty()), (2, false));
    drop((first, second));
    assert!(group.is_empty() && group.wait().now_or_never().is_some());
}

#[tokio::test(start_paused = true)]
async fn over_eight_rounds_nobody_leaves_early_and_everybody_leaves() {
    let group = WaitGroup::new();
    for _ in 0..8 {
        let members = [(); 16].map(|()| group.add().unwrap());
        let waiters = [(); 16].map(|()| {
            let group = group.clone();
            tokio::spawn(async move { group.wait().await })
        });
        for member in members {
            sleep(ms(1)).await;
            assert!(!waiters.iter().any(|waiter| waiter.is_finished()));
            drop(member);
        }
        sleep(ms(1)).await;
        assert!(waiters.iter().all(|waiter| waiter.is_finished()));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_waiter_sees_the_work_of_members_on_other_threads() {
    static DONE: AtomicUsize = AtomicUsize::new(0);
    let group = WaitGroup::new();
    for round in 1..=200 {
        for _ in 0..16 {
            group.spawn(async { DONE.fetch_add(1, Relaxed) }).unwrap();
        }
        group.wait().await;
        assert_eq!(DONE.load(Relaxed), round * 16);
    }
}

#[tokio::test(start_paused = true)]
async fn touching_zero_releases_the_earlier_waiters_only() {
    let (group, member) = with_one_member();
    let earlier = waiting(join_all([group.wait(), group.wait()])).await;
    drop(member);
    let _next = group.add().unwrap();
    let _later = waiting(group.wait()).await;
    assert!(earlier.now_or_never().is_some());
}

#[tokio::test(start_paused = true)]
async fn a_wait_counts_from_its_first_poll_even_with_the_budget_spent() {
    let (group, member) = with_one_member();
    spend_the_budget().await;
    let wait = waiting(group.wait()).await;
    drop(member);
    let _next = group.add().unwrap();
    tokio::time::timeout(HOUR, wait).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_spawned_member_counts_before_it_runs_and_gives_its_value() {
    let group = WaitGroup::new();
    let member = group.spawn(async { 7 }).unwrap();
    assert_eq!(group.len(), 1);
    assert_eq!((member.await.unwrap(), group.len()), (7, 0));
}

#[tokio::test(start_paused = true)]
async fn a_member_that_panics_is_done() {
    let group = WaitGroup::new();
    let member = group.spawn(async { panic!("bang") }).unwrap();
    group.wait_timeout(ms(1)).await.unwrap();
    assert!(member.await.unwrap_err().is_panic());
}

#[tokio::test(start_paused = true)]
async fn a_member_that_is_aborted_is_done_whether_or_not_it_had_started() {
    let group = WaitGroup::new();
    let started = group.spawn(pending::<()>()).unwrap();
    sleep(ms(1)).await;
    started.abort();
    group.spawn(pending::<()>()).unwrap().abort();
    group.wait_timeout(ms(1)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_member_is_done_only_once_its_future_has_been_dropped() {
    static COUNT_AT_DROP: AtomicUsize = AtomicUsize::new(0);
    let group = WaitGroup::new();
    let same = group.clone();
    let probe = on_drop(move || COUNT_AT_DROP.store(same.len(), Relaxed));
    group.spawn(hold::<()>(probe)).unwrap().abort();
    group.wait().await;
    assert_eq!(COUNT_AT_DROP.load(Relaxed), 1);
}

#[tokio::test(start_paused = true)]
async fn a_timeout_or_a_deadline_stops_only_the_wait() {
    let (group, start) = (leaving_after(&[100]), Instant::now());
    group.wait_timeout(ms(30)).await.unwrap_err();
    assert_eq!(start.elapsed(), ms(30));
    group.wait_with_deadline(start + ms(50)).await.unwrap_err();
    assert_eq!((start.elapsed(), group.len()), (ms(50), 1));
    assert_eq!(timed(group.wait()).await.1, ms(50));
}

#[tokio::test(start_paused = true)]
async fn a_dropped_wait_leaves_the_other_waiters_alone() {
    let group = leaving_after(&[50, 100]);
    let dropped = async {
        drop_after(10, group.wait()).await;
        drop_after(10, group.wait_for_less_than(2)).await;
    };
    let (_, zero, one) = tokio::join!(
        dropped,
        timed(group.wait()),
        timed(group.wait_for_less_than(2))
    );
    assert_eq!((zero.1, one.1), (ms(100), ms(50)));
}

#[tokio::test(start_paused = true)]
async fn a_wait_that_moves_to_another_task_wakes_that_task() {
    static GROUP: LazyLock<WaitGroup> = LazyLock::new(|| leaving_after(&[100]));
    let moved = tokio::spawn(waiting(GROUP.wait()).await);
    tokio::time::timeout(HOUR, moved).await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_zero_timeout_tries_once() {
    let (group, member) = with_one_member();
    let (result, took) = timed(group.wait_timeout(Duration::ZERO)).await;
    assert!(result.is_err() && took.is_zero());
    drop(member);
    for _ in 0..1000 {
        group.wait_timeout(Duration::ZERO).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn the_longest_timeout_waits() {
    leaving_after(&[HOUR_MS])
        .wait_timeout(Duration::MAX)
        .await
        .unwrap();
}

#[tokio::test(start_paused = true)]
async fn each_threshold_is_released_as_the_count_falls_below_it() {
    let group = leaving_after(&[10, 20, 30]);
    let waits = [2, 4, 1, 3, usize::MAX].map(|n| timed(group.wait_for_less_than(n)));
    assert_eq!(
        join_all(waits).await,
        [20, 0, 30, 10, 0].map(|at| ((), ms(at)))
    );
}

#[tokio::test(start_paused = true)]
async fn dipping_below_a_threshold_releases_its_waiter() {
    let (group, _stays) = with_one_member();
    let member = group.add().unwrap();
    let wait = waiting(group.wait_for_less_than(2)).await;
    drop(member);
    let _next = group.add().unwrap();
    assert!(wait.now_or_never().is_some());
}

#[tokio::test(start_paused = true)]
async fn a_drained_group_waits_for_its_members_and_refuses_new_ones_for_good() {
    let (group, alive) = (leaving_after(&[100]), Alive::default());
    group.drain();
    group.spawn(hold::<()>(alive.guard())).unwrap_err();
    assert_eq!((alive.count(), group.len()), (0, 1));
    assert_eq!(timed(group.wait()).await.1, ms(100));
    group.add().unwrap_err();
}

#[tokio::test(start_paused = true)]
async fn wait_and_drain_admits_members_until_zero_and_refuses_from_that_step() {
    let (group, first) = with_one_member();
    let mut wait = waiting(group.wait_and_drain()).await;
    let second = group.add().unwrap();
    drop(first);
    assert!(poll!(&mut wait).is_pending());
    drop(second);
    group.add().unwrap_err();
    assert!(poll!(wait).is_ready());
}

#[tokio::test(start_paused = true)]
async fn wait_and_drain_closes_an_empty_group_at_once() {
    let group = WaitGroup::new();
    assert!(poll!(Box::pin(group.wait_and_drain())).is_ready());
    group.add().unwrap_err();
}

#[tokio::test(start_paused = true)]
async fn a_dropped_wait_and_drain_leaves_the_group_open() {
    let group = leaving_after(&[100]);
    drop_after(10, group.wait_and_drain()).await;
    group.wait().await;
    assert!(group.add().is_ok());
}

#[test]
fn no_member_slips_in_from_another_runtime_once_wait_and_drain_has_returned() {
    for _ in 0..50 {
        let group = &WaitGroup::new();
        on_two_runtimes(|side| async move {
            if side == 0 {
                group.wait_and_drain().await;
                assert!(group.is_empty());
            }
            while let Ok(_member) = group.add() {
                yield_now().await;
            }
        });
    }
}

#[test]
fn a_static_group_works_on_one_runtime_after_another() {
    static GROUP: LazyLock<WaitGroup> = LazyLock::new(WaitGroup::new);
    for _ in 0..3 {
        paused_runtime().block_on(async {
            GROUP.spawn(sleep(ms(100))).unwrap();
            GROUP.wait_timeout(ms(60)).await.unwrap_err();
            assert_eq!(timed(GROUP.wait_timeout(ms(60))).await, (Ok(()), ms(40)));
        });
    }
}

#[test]
fn a_static_group_works_on_two_runtimes_at_once() {
    static GROUP: LazyLock<WaitGroup> = LazyLock::new(WaitGroup::new);
    on_two_runtimes(|_| async {
        for _ in 0..200 {
            let alive = Alive::default();
            let guard = alive.guard();
            GROUP.spawn(yield_now().map(|()| drop(guard))).unwrap();
            GROUP.wait_timeout(HOUR).await.unwrap();
            assert_eq!(alive.count(), 0);
        }
    });
}

#[tokio::test(start_paused = true)]
async fn a_wait_that_has_drained_the_group_does_not_time_out() {
    let group = WaitGroup::new();
    spend_the_budget().await;
    let now = tokio::time::Instant::now();
    taskgroup::wait_with_deadline(now, group.wait_and_drain())
        .await
        .unwrap();
    assert!(group.add().is_err());
}
