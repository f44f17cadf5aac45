//! `map` and `for_each`.

use std::cell::Cell;
use std::collections::HashSet;
use std::future::{pending, ready};
use std::iter::{from_fn, repeat, repeat_with};
use std::time::Duration;

use futures::TryFutureExt;
use taskgroup::{Ctx, ErrorKind, OnError};
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep};

use super::steps::Step::{self, Fail, Panic, Take};
use super::steps::act;
use crate::support::*;

const TWO_FAILURES: [Step; 4] = [Take(50), Fail(20), Fail(10), Take(5)];

fn perform(step: Step) -> impl Future<Output = Done> {
    act(step).map_ok(drop)
}

#[tokio::test(start_paused = true)]
async fn values_come_in_input_order_though_later_items_are_faster() {
    let values = limit(8).map(1..=32, |n| after(100 - n, Ok(n)));
    assert_eq!(values.await.unwrap(), Vec::from_iter(1..=32));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_item_is_lost_or_misplaced_across_threads() {
    for workers in [1, 2, 7, 500] {
        let values = limit(workers).map(0..2000, |n| async move {
            if n % 3 == 0 {
                tokio::task::yield_now().await;
            }
            Done::Ok(n)
        });
        assert_eq!(values.await.unwrap(), Vec::from_iter(0..2000));
    }
}

#[tokio::test(start_paused = true)]
async fn no_items_is_a_success() {
    assert_eq!(limit(2).map([], act).await.unwrap(), [0; 0]);
    limit(2).for_each([], perform).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn as_many_items_run_at_once_as_the_limit_allows() {
    for (builder, took) in [(limit(1), 3000), (limit(7), 430), (builder(), 10)] {
        let start = Instant::now();
        builder.map([Take(10); 300], act).await.unwrap();
        assert_eq!(start.elapsed(), ms(took));
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_item_holds_up_only_its_own_worker() {
    let (items, start) = (
        [Take(1000)].into_iter().chain([Take(10); 90]),
        Instant::now(),
    );
    limit(2).map(items, act).await.unwrap();
    assert_eq!(start.elapsed(), ms(1000));
}

#[tokio::test(start_paused = true)]
async fn workers_are_reused() {
    let tasks = limit(4).map(0..100, |_| after(10, Ok(tokio::task::id())));
    assert_eq!(HashSet::<_>::from_iter(tasks.await.unwrap()).len(), 4);
}

#[tokio::test(start_paused = true)]
async fn no_more_workers_start_than_there_are_items() {
    let tasks = limit(1000).map(0..3, |_| {
        after(10, Ok(Handle::current().metrics().num_alive_tasks()))
    });
    assert_eq!(tasks.await.unwrap(), [3; 3]);
}

#[tokio::test(start_paused = true)]
async fn nothing_is_read_before_the_first_poll() {
    let pulled = Cell::new(0);
    let items = || repeat(Take(1)).inspect(|_| pulled.set(pulled.get() + 1));
    let _unpolled = (
        limit(2).map(items(), act),
        limit(2).for_each(items(), perform),
    );
    sleep(ms(10)).await;
    assert_eq!(pulled.get(), 0);
}

#[tokio::test(start_paused = true)]
async fn the_input_is_read_at_most_the_limit_beyond_the_running_items() {
    let (finished, mut most_ahead) = (Counter::default(), 0);
    let items = (1..=100).map(|pulled| {
        most_ahead = most_ahead.max(pulled - finished.get());
        finished.clone()
    });
    let run = limit(4).for_each(items, |finished| async move {
        sleep(ms(10)).await;
        finished.bump();
        Done::Ok(())
    });
    run.await.unwrap();
    assert!((4..=8).contains(&most_ahead), "{most_ahead}");
}

#[tokio::test(start_paused = true)]
async fn a_failure_stops_an_endless_input_and_names_its_item() {
    let work = |n| after(10, if n == 100 { Err("broken") } else { Ok(()) });
    let error = limit(8).for_each(0.., work).await.unwrap_err();
    assert_eq!(
        (error.task_error(), blamed(&error)),
        (Some(&"broken"), vec![100])
    );
}

#[tokio::test(start_paused = true)]
async fn no_item_starts_after_a_failure_even_if_none_ever_waits() {
    let started = Counter::default();
    let run = limit(4).for_each(repeat(started.clone()), |started| {
        ready(if started.bump() == 5 {
            Err("broken")
        } else {
            Ok(())
        })
    });
    run.await.unwrap_err();
    assert_eq!(started.get(), 6);
}

#[tokio::test(start_paused = true)]
async fn an_error_points_at_the_call() {
    let (run, line) = (limit(1).map([Fail(1)], act), line!());
    let at = run.await.unwrap_err().task().unwrap().location();
    assert_eq!((at.file(), at.line()), (file!(), line));
}

#[tokio::test(start_paused = true)]
async fn map_stops_under_cancel_and_keeps_every_failure_under_continue_and_log() {
    let expected = [(vec![2], 10), (vec![2, 1], 50), (vec![2, 1], 50)];
    for (policy, (failed, took)) in POLICIES.into_iter().zip(expected) {
        let start = Instant::now();
        let run = limit(3).on_error(policy).map(TWO_FAILURES, act);
        assert_eq!(blamed(&run.await.unwrap_err()), failed, "{policy:?}");
        assert_eq!(start.elapsed(), ms(took), "{policy:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn for_each_stops_under_cancel_keeps_failures_under_continue_and_succeeds_under_log() {
    let expected = [(Err(vec![2]), 10), (Err(vec![2, 1]), 50), (Ok(()), 50)];
    for (policy, (result, took)) in POLICIES.into_iter().zip(expected) {
        let start = Instant::now();
        let run = limit(3).on_error(policy).for_each(TWO_FAILURES, perform);
        assert_eq!(run.await.map_err(|error| blamed(&error)), result);
        assert_eq!(start.elapsed(), ms(took), "{policy:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_future_fails_its_item_and_spares_its_worker() {
    let items = [Take(1), Panic(1), Take(1), Fail(1)];
    let run = limit(1).on_error(OnError::Continue).map(items, act);
    let error = run.await.unwrap_err();
    assert_eq!(
        (error.kind(), blamed(&error)),
        (ErrorKind::Panicked, vec![1, 3])
    );
    assert!(error.to_string().contains("bang"));
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_closure_fails_its_item_and_spares_its_worker() {
    let run = limit(1).on_error(OnError::Continue).for_each(0..4, |n| {
        assert!(n % 2 == 0);
        after(1, Ok(()))
    });
    let error = run.await.unwrap_err();
    assert_eq!(
        (error.kind(), blamed(&error)),
        (ErrorKind::Panicked, vec![1, 3])
    );
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_iterator_is_a_failure_under_every_policy() {
    let items = || (0..5).inspect(|n| assert!(*n < 3)).map(Take);
    for policy in POLICIES {
        let builder = limit(2).on_error(policy);
        let map = builder.clone().map(items(), act).await.unwrap_err();
        let for_each = builder.for_each(items(), perform).await.unwrap_err();
        for error in [map, for_each] {
            assert_eq!(
                (error.kind(), blamed(&error)),
                (ErrorKind::Panicked, vec![3])
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_iterator_is_not_asked_again_after_its_end() {
    let mut answers = vec![None, Some(Take(5))];
    let run = limit(2).map(from_fn(|| answers.pop().unwrap()), act);
    assert_eq!(run.await.unwrap(), [5]);
}

#[tokio::test(start_paused = true)]
async fn the_task_timeout_starts_afresh_for_each_item() {
    let (items, start) = ([Take(90), Take(90), Take(HOUR_MS)], Instant::now());
    let run = limit(1).task_timeout(ms(100)).map(items, act);
    let error = run.await.unwrap_err();
    assert_eq!(
        (error.kind(), blamed(&error)),
        (ErrorKind::TimedOut, vec![2])
    );
    assert_eq!(start.elapsed(), ms(280));
}

#[tokio::test(start_paused = true)]
async fn an_item_that_finishes_at_its_timeout_succeeds() {
    let run = limit(2).task_timeout(ms(100)).map([Take(100); 5], act);
    assert_eq!(run.await.unwrap(), [100; 5]);
}

#[tokio::test(start_paused = true)]
async fn a_zero_task_timeout_fails_only_items_that_have_to_wait() {
    let hasty = limit(2).task_timeout(Duration::ZERO);
    let run = hasty.for_each(0..1000, |n| async move {
        tokio::task::coop::consume_budget().await;
        if n == 999 {
            pending().await
        } else {
            Done::Ok(())
        }
    });
    let error = run.await.unwrap_err();
    assert_eq!(
        (error.kind(), blamed(&error)),
        (ErrorKind::TimedOut, vec![999])
    );
}

#[tokio::test(start_paused = true)]
async fn the_largest_settings_mean_no_bound() {
    let patient = limit(usize::MAX).timeout(Duration::MAX);
    let run = patient
        .task_timeout(Duration::MAX)
        .map([Take(HOUR_MS)], act);
    assert_eq!(run.await.unwrap(), [HOUR_MS]);
}

#[tokio::test(start_paused = true)]
async fn a_deadline_names_the_items_that_were_running() {
    for policy in POLICIES {
        let items = [Take(10), Take(HOUR_MS), Take(10), Take(10), Take(HOUR_MS)];
        let (builder, start) = (limit(3).on_error(policy), Instant::now());
        let run = builder.timeout(ms(50)).for_each(items, perform);
        let error = run.await.unwrap_err();
        assert_eq!(
            (error.kind(), start.elapsed()),
            (ErrorKind::TimedOut, ms(50))
        );
        assert_eq!(indices(error.unfinished()), [1, 4]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_parent_cancelled_between_two_items_is_not_a_success() {
    for policy in POLICIES {
        let parent = Ctx::new();
        let builder = limit(1).on_error(policy).parent(&parent);
        let run = builder.for_each(0..2, move |n| {
            assert_eq!(n, 0);
            parent.cancel();
            ready(Done::Ok(()))
        });
        assert_eq!(run.await.unwrap_err().kind(), ErrorKind::Cancelled);
    }
}

#[tokio::test(start_paused = true)]
async fn a_map_dropped_between_two_items_does_not_start_the_second() {
    let (started, first_done) = (Counter::default(), Ctx::new());
    let run = limit(1).for_each(
        repeat((started.clone(), first_done.clone())),
        |(started, done)| {
            started.bump();
            async move {
                done.cancel();
                tokio::task::yield_now().await;
                Done::Ok(())
            }
        },
    );
    first_done.run(run).await.unwrap_err();
    sleep(ms(10)).await;
    assert_eq!(started.get(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_parent_cancelled_beforehand_leaves_the_input_unread() {
    let parent = Ctx::new();
    parent.cancel();
    let run = limit(2).parent(parent).map(from_fn(|| unreachable!()), act);
    assert_eq!(run.await.unwrap_err().kind(), ErrorKind::Cancelled);
}

#[tokio::test(start_paused = true)]
async fn cancelling_the_parent_drops_running_and_waiting_items() {
    let alive = Alive::default();
    let items = repeat_with(|| alive.guard());
    let run = limit(4).parent(cancelled_after(10)).map(items, hold::<u8>);
    assert_eq!(run.await.unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn dropping_the_future_drops_running_and_waiting_items() {
    let alive = Alive::default();
    let items = || repeat_with(|| alive.guard());
    drop_and_settle(10, limit(4).map(items(), hold::<u8>)).await;
    drop_and_settle(10, limit(4).for_each(items(), hold)).await;
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_million_ready_items_let_other_tasks_run() {
    let (turns, mut last_turn, mut since, mut longest) = (Counter::default(), 0, 0, 0);
    let other = turns.clone();
    tokio::spawn(async move {
        loop {
            other.bump();
            tokio::task::yield_now().await;
        }
    });
    let items = (0..1_000_000).inspect(|_| {
        since = if turns.get() == last_turn {
            since + 1
        } else {
            0
        };
        (last_turn, longest) = (turns.get(), longest.max(since));
    });
    let run = limit(64).for_each(items, |_| ready(Done::Ok(())));
    run.await.unwrap();
    assert!(longest < 10_000, "{longest} items went by in one turn");
}

/// On the real clock: a paused one stands still while there is work to do.
#[tokio::test]
async fn a_deadline_stops_endless_ready_items() {
    for builder in [limit(4), builder()] {
        let builder = builder.timeout(ms(5));
        let run = builder.for_each(repeat(()), |()| ready(Done::Ok(())));
        assert_eq!(run.await.unwrap_err().kind(), ErrorKind::TimedOut);
    }
}

#[tokio::test(start_paused = true)]
async fn every_worker_is_kept_busy_however_the_queue_was_emptied() {
    for (quick, spends) in (0..24).flat_map(|quick| [(quick, false), (quick, true)]) {
        let parked = Counter::default();
        let counter = parked.clone();
        let work = move |item| {
            let counter = counter.clone();
            async move {
                if item >= quick {
                    counter.bump();
                    return hold(()).await;
                }
                if spends && item >= 3 {
                    sleep(ms(1)).await;
                    spend_the_budget().await;
                }
                Ok(())
            }
        };
        let map = tokio::spawn(limit(8).for_each(0..100, work));
        sleep(ms(1000)).await;
        assert_eq!(parked.get(), 8, "{quick} quick items, spending: {spends}");
        map.abort();
    }
}
