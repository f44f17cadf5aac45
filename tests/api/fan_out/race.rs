//! `race` and `hedge`.

use std::future::ready;
use std::time::Duration;

use taskgroup::{Builder, Ctx, Error, ErrorKind};
use tokio::time::Instant;

use super::steps::Step::{self, Fail, Panic, Take};
use super::steps::{act, act_holding};
use crate::support::*;

type Verdict = Result<u64, Error<&'static str>>;

/// Hedges with one attempt for each step. Also returns the millisecond at which each started.
async fn hedge(builder: Builder, delay: Duration, steps: &[Step]) -> (Verdict, Vec<u128>) {
    let (start, mut starts) = (Instant::now(), Vec::new());
    let run = builder.hedge(delay, steps.len(), || {
        starts.push(start.elapsed().as_millis());
        act(steps[starts.len() - 1])
    });
    (run.await, starts)
}

#[tokio::test(start_paused = true)]
async fn the_first_success_wins_and_the_losers_have_ended() {
    let (alive, start) = (Alive::default(), Instant::now());
    let entrants = [HOUR_MS, 20, 30].map(|millis| act_holding(Take(millis), alive.guard()));
    assert_eq!(builder().race(entrants).await.unwrap(), 20);
    assert_eq!((alive.count(), start.elapsed()), (0, ms(20)));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_losers_have_ended_on_other_threads_too() {
    let alive = Alive::default();
    for _ in 0..200 {
        let entrants = (0..8).map(|n| {
            let guard = alive.guard();
            async move { if n == 3 { Ok(n) } else { hold(guard).await } }
        });
        assert_eq!(
            (builder().race(entrants).await.unwrap(), alive.count()),
            (3, 0)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn failures_and_panics_do_not_end_a_race_under_any_policy() {
    for policy in POLICIES {
        let run = builder()
            .on_error(policy)
            .race([Fail(1), Panic(2), Take(30)].map(act));
        assert_eq!(run.await.unwrap(), 30);
    }
}

#[tokio::test(start_paused = true)]
async fn if_all_fail_the_first_failure_carries_the_rest_under_any_policy() {
    for policy in POLICIES {
        let run = builder()
            .on_error(policy)
            .race([Fail(30), Fail(10), Panic(20)].map(act));
        let error = run.await.unwrap_err();
        assert_eq!(
            (error.kind(), blamed(&error)),
            (ErrorKind::Failed, vec![1, 2, 0])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_race_of_nothing_is_an_error() {
    let error = builder().race([].map(act)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Failed);
    assert!(error.to_string().contains("nothing to run"));
}

#[tokio::test(start_paused = true)]
async fn under_a_limit_a_failure_makes_room_for_the_next_entrant() {
    let start = Instant::now();
    let run = limit(2).race([Take(HOUR_MS), Fail(10), Take(20), Take(1)].map(act));
    assert_eq!((run.await.unwrap(), start.elapsed()), (20, ms(30)));
}

#[tokio::test(start_paused = true)]
async fn under_a_limit_an_entrant_is_taken_only_once_it_has_a_slot() {
    let mut taken = 0;
    let steps = [Fail(10), Take(10), Take(10)].into_iter();
    let run = limit(1).race(steps.inspect(|_| taken += 1).map(act));
    assert_eq!((run.await.unwrap(), taken), (10, 2));
}

#[tokio::test(start_paused = true)]
async fn a_winner_stops_a_long_input_with_no_limit() {
    let taken = Counter::default();
    let entrants = (0..100_000).map(|_| ready(Done::Ok(taken.bump())));
    assert_eq!(builder().race(entrants).await.unwrap(), 0);
    assert!(taken.get() < 10_000, "{} were taken", taken.get());
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_iterator_is_a_failure() {
    let entrants = (0..5).inspect(|n| assert!(*n < 1)).map(|_| act(Fail(10)));
    let error = builder().race(entrants).await.unwrap_err();
    assert_eq!(
        (error.kind(), blamed(&error)),
        (ErrorKind::Panicked, vec![1, 0])
    );
}

#[tokio::test(start_paused = true)]
async fn an_entrant_can_still_win_after_a_panic_in_the_iterator() {
    let entrants = (0..5).inspect(|n| assert!(*n < 1)).map(|_| act(Take(10)));
    assert_eq!(builder().race(entrants).await.unwrap(), 10);
}

#[tokio::test(start_paused = true)]
async fn an_entrant_that_times_out_makes_room_for_the_next() {
    let start = Instant::now();
    let run = limit(1)
        .task_timeout(ms(100))
        .race([HOUR_MS, 20].map(Take).map(act));
    assert_eq!((run.await.unwrap(), start.elapsed()), (20, ms(120)));
}

#[tokio::test(start_paused = true)]
async fn a_deadline_names_the_entrants_that_were_running() {
    for builder in [builder(), limit(2)] {
        let run = builder.timeout(ms(50)).race([Take(HOUR_MS); 2].map(act));
        let error = run.await.unwrap_err();
        assert_eq!(
            (error.kind(), error.others().len()),
            (ErrorKind::TimedOut, 0)
        );
        assert_eq!(indices(error.unfinished()), [0, 1]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_parent_cancelled_beforehand_cancels_a_race_or_a_hedge() {
    let parent = Ctx::new();
    parent.cancel();
    let run = builder().parent(&parent).race([act(Take(1))]);
    assert_eq!(run.await.unwrap_err().kind(), ErrorKind::Cancelled);
    let (verdict, starts) = hedge(builder().parent(&parent), ms(50), &[Take(1)]).await;
    assert_eq!(
        (verdict.unwrap_err().kind(), starts),
        (ErrorKind::Cancelled, vec![])
    );
}

#[tokio::test(start_paused = true)]
async fn cancelling_the_parent_ends_every_entrant() {
    let alive = Alive::default();
    let entrants = [(); 4].map(|()| hold::<u8>(alive.guard()));
    let run = limit(2).parent(cancelled_after(10)).race(entrants);
    assert_eq!(run.await.unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn dropping_a_race_ends_every_entrant() {
    let alive = Alive::default();
    drop_and_settle(
        10,
        limit(2).race([(); 4].map(|()| hold::<u8>(alive.guard()))),
    )
    .await;
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_hedge_overtakes_a_slow_attempt_and_drops_it() {
    let (alive, start) = (Alive::default(), Instant::now());
    let mut steps = [Take(10_000), Take(20)].into_iter();
    let run = builder().hedge(ms(50), 2, || {
        act_holding(steps.next().unwrap(), alive.guard())
    });
    assert_eq!(run.await.unwrap(), 20);
    assert_eq!((alive.count(), start.elapsed()), (0, ms(70)));
}

#[tokio::test(start_paused = true)]
async fn a_quick_success_is_not_hedged() {
    let start = Instant::now();
    let (verdict, starts) = hedge(builder(), ms(50), &[Take(49); 3]).await;
    assert_eq!(
        (verdict.unwrap(), starts, start.elapsed()),
        (49, vec![0], ms(49))
    );
}

#[tokio::test(start_paused = true)]
async fn an_earlier_attempt_keeps_running_and_can_win() {
    let (verdict, starts) = hedge(builder(), ms(50), &[500, HOUR_MS, HOUR_MS].map(Take)).await;
    assert_eq!((verdict.unwrap(), starts), (500, vec![0, 50, 100]));
}

#[tokio::test(start_paused = true)]
async fn a_failure_starts_one_attempt_at_once_and_the_delay_counts_from_there() {
    for policy in POLICIES {
        let steps = [Fail(10), Take(HOUR_MS), Panic(5), Take(HOUR_MS), Take(1)];
        let (verdict, starts) = hedge(builder().on_error(policy), ms(50), &steps).await;
        assert_eq!((verdict.unwrap(), starts), (1, vec![0, 10, 60, 65, 115]));
    }
}

#[tokio::test(start_paused = true)]
async fn two_failures_together_start_two_attempts() {
    let steps = [Fail(60), Fail(10), Take(HOUR_MS), Take(1)];
    assert_eq!(hedge(builder(), ms(50), &steps).await.1, [0, 50, 60, 60]);
}

#[tokio::test(start_paused = true)]
async fn if_every_attempt_fails_the_first_failure_carries_the_rest() {
    let (verdict, _) = hedge(builder(), ms(50), &[Fail(200), Fail(10), Fail(10)]).await;
    assert_eq!(blamed(&verdict.unwrap_err()), [1, 2, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_closure_is_a_failed_attempt() {
    let (mut steps, start) = ([None, Some(Fail(10))].into_iter(), Instant::now());
    let run = builder().hedge(ms(50), 2, || act(steps.next().flatten().unwrap()));
    let error = run.await.unwrap_err();
    assert_eq!(
        (error.kind(), blamed(&error)),
        (ErrorKind::Panicked, vec![0, 1])
    );
    assert_eq!(start.elapsed(), ms(10));
}

#[tokio::test(start_paused = true)]
async fn a_limit_holds_an_attempt_back_until_another_fails() {
    let steps = [Fail(300), Take(HOUR_MS), Take(1)];
    assert_eq!(hedge(limit(2), ms(50), &steps).await.1, [0, 50, 300]);
}

#[tokio::test(start_paused = true)]
async fn a_zero_delay_starts_every_attempt_at_once() {
    assert_eq!(
        hedge(builder(), Duration::ZERO, &[Take(10); 3]).await.1,
        [0; 3]
    );
}

#[tokio::test(start_paused = true)]
async fn the_longest_delay_hedges_only_on_failure() {
    let steps = [Fail(HOUR_MS), Take(HOUR_MS), Take(1)];
    assert_eq!(
        hedge(builder(), Duration::MAX, &steps).await.1,
        [0, HOUR_MS.into()]
    );
}

#[tokio::test(start_paused = true)]
async fn a_deadline_ends_a_hedge_and_names_the_attempts_that_were_running() {
    let start = Instant::now();
    let (verdict, _) = hedge(builder().timeout(ms(70)), ms(50), &[Take(HOUR_MS); 5]).await;
    let error = verdict.unwrap_err();
    assert_eq!(
        (error.kind(), start.elapsed()),
        (ErrorKind::TimedOut, ms(70))
    );
    assert_eq!(indices(error.unfinished()), [0, 1]);
}

#[tokio::test(start_paused = true)]
async fn cancelling_the_parent_ends_every_attempt() {
    let (alive, start) = (Alive::default(), Instant::now());
    let builder = builder().parent(cancelled_after(70));
    let run = builder.hedge(ms(50), usize::MAX, || hold::<u8>(alive.guard()));
    assert_eq!(run.await.unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!((alive.count(), start.elapsed()), (0, ms(70)));
}

#[tokio::test(start_paused = true)]
async fn dropping_a_hedge_ends_every_attempt() {
    let alive = Alive::default();
    drop_and_settle(70, builder().hedge(ms(50), 5, || hold::<u8>(alive.guard()))).await;
    assert_eq!(alive.count(), 0);
}
