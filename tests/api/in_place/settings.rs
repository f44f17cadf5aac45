//! Every call follows the limit, the policy, the deadline, the task timeout and the parent.

use std::future::{pending, ready};
use std::sync::Mutex;
use std::time::Duration;

use taskgroup::{CancellationToken, Ctx, ErrorKind, OnError};
use tokio::time::{Instant, sleep};

use super::each_kind::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn values_come_in_input_order_whatever_order_they_finish_in() {
    for (count, limit) in [(0, 1), (5, 2), (16, 16), (17, 17), (100, 30), (100, 999)] {
        let call = builder().limit(limit).in_place();
        let values = call.map(0..count, |item| after(100 - item, Ok(item))).await;
        assert_eq!(values.unwrap(), Vec::from_iter(0..count));
    }
    let mixed = (after(9, Ok(1)), after(1, Ok("two")), ready(Ok([3])));
    let values = builder().in_place().try_join(mixed).await;
    assert_eq!(values.unwrap(), (1, "two", [3]));
}

#[test]
fn work_starts_in_order_as_the_limit_allows() {
    narrow_and_wide(async |kind, count| {
        for limit in [1, count / 2, count, usize::MAX] {
            let (start, starts) = (Instant::now(), &Mutex::new(Vec::new()));
            let work = async |item| {
                starts.lock().unwrap().push((item, start.elapsed()));
                after(10, kind.carry_on()).await
            };
            let result = kind.run_in_place(builder().limit(limit), count, work).await;
            assert_eq!(result.is_ok(), !kind.is_race());
            let expected = (0..count).map(|item| (item, ms(10) * (item / limit) as u32));
            assert_eq!(*starts.lock().unwrap(), Vec::from_iter(expected));
        }
    });
}

#[test]
fn the_policy_decides_what_a_failure_does() {
    narrow_and_wide(async |kind, count| {
        for policy in POLICIES {
            let work = |item| match item {
                2 => after(10, Err("first")),
                1 => after(20, Err("second")),
                _ => after(30, Ok(())),
            };
            let (start, settings) = (Instant::now(), builder().on_error(policy));
            let result = kind.run_in_place(settings, count, work).await;
            let expected = match (kind, policy) {
                (Kind::InPlaceRaceEntrant | Kind::InPlaceHedgeEntrant, _) => (Ok(()), ms(30)),
                (Kind::ScopeTask, _) | (_, OnError::Cancel) => (Err(vec![2]), ms(10)),
                (Kind::InPlaceForEachItem | Kind::InPlaceStreamItem, OnError::Log) => {
                    (Ok(()), ms(30))
                }
                _ => (Err(vec![2, 1]), ms(30)),
            };
            let result = result.map_err(|error| blamed(&error));
            assert_eq!((result, start.elapsed()), expected, "{policy:?}");
        }
    });
}

#[test]
fn a_panic_is_an_error_that_names_the_call_and_the_task() {
    narrow_and_wide(async |kind, count| {
        let work = async |item| {
            assert!(item != count - 1, "bad item");
            after(10, kind.carry_on()).await
        };
        let error = kind
            .run_in_place(builder().name("fetch"), count, work)
            .await;
        let error = error.unwrap_err();
        let (task, message) = (error.task().unwrap(), error.to_string());
        assert_eq!(error.kind(), ErrorKind::Panicked);
        assert_eq!(task.id().index(), count - 1);
        assert!(task.location().file().ends_with("many_pieces.rs"));
        assert!(message.contains("fetch") && message.contains("bad item"));
    });
}

#[test]
fn a_deadline_drops_the_work_and_lists_what_was_unfinished() {
    narrow_and_wide(async |kind, count| {
        for (way, policy) in (0..3).flat_map(|way| POLICIES.map(|policy| (way, policy))) {
            let (start, alive) = (Instant::now(), Alive::default());
            let settings = match way {
                0 => builder().timeout(ms(50)),
                1 => builder().timeout(ms(99)).deadline(start + ms(50)),
                _ => builder().parent(Ctx::new().with_timeout(ms(50))),
            };
            let settings = settings.on_error(policy).limit(count - 1);
            let error = kind
                .run_in_place(settings, count, |_| hold(alive.guard()))
                .await;
            let error = error.unwrap_err();
            // Only a join and a scope know of work that has not started.
            let known =
                count - usize::from(!matches!(kind, Kind::InPlaceJoinEntrant | Kind::ScopeTask));
            assert_eq!(kinds(&error), [ErrorKind::TimedOut]);
            assert_eq!(unfinished(&error), Vec::from_iter(0..known));
            assert_eq!((start.elapsed(), alive.count()), (ms(50), 0));
        }
    });
}

#[tokio::test(start_paused = true)]
async fn the_timeout_counts_from_the_first_poll() {
    let call = builder().timeout(ms(10)).in_place();
    let call = call.map([5], |millis| after(millis, Ok(())));
    sleep(ms(50)).await;
    call.await.unwrap();
}

#[test]
fn nothing_starts_in_a_call_that_is_stopped_already() {
    narrow_and_wide(async |kind, count| {
        let cancelled = Ctx::new();
        cancelled.cancel();
        for (settings, expected) in [
            (builder().parent(cancelled), ErrorKind::Cancelled),
            (builder().timeout(Duration::ZERO), ErrorKind::TimedOut),
        ] {
            let error = kind
                .run_in_place(settings, count, async |_| panic!("started"))
                .await;
            assert_eq!(kinds(&error.unwrap_err()), [expected]);
        }
    });
}

#[test]
fn a_parent_stops_the_call_and_is_never_cancelled_by_it() {
    narrow_and_wide(async |kind, count| {
        let (start, token) = (Instant::now(), CancellationToken::new());
        let ends = |_| after(1, kind.end_all());
        let result = kind
            .run_in_place(builder().parent(&token), count, ends)
            .await;
        assert_eq!(result.is_ok(), kind.is_race());
        assert!(!token.is_cancelled());

        let settings = builder().parent(&token);
        tokio::spawn(async move {
            sleep(ms(9)).await;
            token.cancel();
        });
        let error = kind
            .run_in_place(settings, count, |_| pending())
            .await
            .unwrap_err();
        assert_eq!(kinds(&error), [ErrorKind::Cancelled]);
        assert_eq!(start.elapsed(), ms(10));
    });
}

#[test]
fn a_task_timeout_counts_from_each_tasks_own_start() {
    narrow_and_wide(async |kind, count| {
        let settings = builder().limit(count / 2).task_timeout(ms(15));
        let work = |item| after(if item == count - 1 { 99 } else { 10 }, kind.carry_on());
        let start = Instant::now();
        let error = kind.run_in_place(settings, count, work).await.unwrap_err();
        let late = all_of(&error).filter(|error| error.kind() == ErrorKind::TimedOut);
        let late = Vec::from_iter(late.map(|error| error.task().unwrap().id().index()));
        assert_eq!((late, start.elapsed()), (vec![count - 1], ms(25)));
    });
}

#[test]
fn a_slow_item_times_out_on_time_while_many_others_come_and_go() {
    for limit in [2, 20] {
        let settings = builder().limit(limit).task_timeout(ms(500));
        let work = |item| after(if item == 7 { 9999 } else { 3 }, Ok(()));
        run_paused(async {
            let start = Instant::now();
            let error = settings.in_place().for_each(0.., work).await.unwrap_err();
            assert_eq!(blamed(&error), [7]);
            assert_eq!(start.elapsed(), ms(500 + 3 * (7 / limit as u64)));
        });
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_wins_a_tie_with_its_task_timeout_however_many_share_the_budget() {
    let work = async |_| {
        sleep(ms(10)).await;
        for _ in 0..4 {
            tokio::task::coop::consume_budget().await;
        }
        Done::Ok(())
    };
    for count in [1, 16, 1000] {
        let call = builder().task_timeout(ms(10)).in_place();
        call.for_each(0..count, work).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_zero_task_timeout_gives_each_task_one_try() {
    let call = || builder().task_timeout(Duration::ZERO).in_place();
    let free = tokio::sync::Semaphore::new(1);
    let at_once = async |_| free.acquire().await.map(drop);
    call().for_each(0..1000, at_once).await.unwrap();

    let start = Instant::now();
    let error = call().for_each([1], |millis| after(millis, Ok(()))).await;
    assert_eq!(kinds(&error.unwrap_err()), [ErrorKind::TimedOut]);
    assert_eq!(start.elapsed(), ms(0));
}

#[test]
fn a_time_too_far_away_means_never() {
    narrow_and_wide(async |kind, count| {
        let settings = builder().timeout(Duration::MAX).task_timeout(Duration::MAX);
        let settings = settings.deadline(largest_instant());
        let result = kind
            .run_in_place(settings, count, |_| after(5, Ok(())))
            .await;
        result.unwrap();
    });
}

#[test]
fn a_call_with_no_time_limit_needs_no_runtime() {
    for kind in IN_PLACE_CALLS {
        let call = kind.run_in_place(builder().limit(2), 4, |_| ready(Ok(())));
        futures::executor::block_on(call).unwrap();
    }
}
