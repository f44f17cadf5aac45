use std::cell::Cell;
use std::collections::HashSet;
use std::future::{poll_fn, ready};
use std::panic::AssertUnwindSafe;
use std::sync::LazyLock;
use std::task::Poll;
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use taskgroup::ErrorKind::{self, Cancelled, Failed, TimedOut};
use taskgroup::{CancellationToken, Ctx, Error, Retry};
use tokio::time::{Instant, sleep};

use crate::support::*;

/// How long an attempt takes, and what it gives.
type Attempt = (u64, Done);

const BUSY: Attempt = (0, Err("busy"));
const HANGS: Attempt = (HOUR_MS, Err("late"));
const WORKS: Attempt = (0, Ok(()));

/// The kind and the attempt's index, of an error and then of its others.
type Failures = Vec<(ErrorKind, Option<usize>)>;

#[derive(Debug)]
struct Run {
    failures: Failures,
    /// When each attempt started.
    starts: Vec<u128>,
    ended: u128,
}

fn failures(error: &Error<&str>) -> Failures {
    let summary = |error: &Error<_>| (error.kind(), error.task().map(|task| task.id().index()));
    all_of(error).map(summary).collect()
}

/// Plays `script`, whose last attempt repeats. "fatal" is not worth retrying.
async fn play(retry: Retry, script: &[Attempt]) -> Run {
    let (start, mut starts) = (Instant::now(), Vec::new());
    let attempt = || {
        let (millis, result) = script[starts.len().min(script.len() - 1)];
        starts.push(start.elapsed().as_millis());
        async move {
            if millis == 0 {
                result
            } else {
                after(millis, result).await
            }
        }
    };
    let result = retry.run_if(attempt, |error| *error != "fatal").await;
    Run {
        failures: result.err().as_ref().map(failures).unwrap_or_default(),
        starts,
        ended: start.elapsed().as_millis(),
    }
}

impl Run {
    fn delays(&self) -> Vec<u128> {
        self.starts
            .windows(2)
            .map(|pair| pair[1] - pair[0])
            .collect()
    }
}

fn steady() -> Retry {
    Retry::new().jitter(false)
}

#[tokio::test(start_paused = true)]
async fn a_success_ends_the_run() {
    let run = play(steady().attempts(9), &[BUSY, WORKS]).await;
    assert_eq!(
        (run.failures, run.starts, run.ended),
        (vec![], vec![0, 100], 100)
    );
}

#[tokio::test(start_paused = true)]
async fn the_default_is_three_attempts_with_a_jittered_backoff_from_100_ms() {
    let mut seen = HashSet::new();
    for _ in 0..50 {
        let delays = play(Retry::default(), &[BUSY]).await.delays();
        assert!(matches!(delays[..], [50..=100, 100..=200]), "{delays:?}");
        seen.insert(delays);
    }
    assert!(seen.len() > 1);
}

#[tokio::test(start_paused = true)]
async fn the_error_is_the_last_attempts_with_no_wait_after_it() {
    let (retry, mut errors) = (steady(), ["one", "two", "three"].into_iter());
    let run = retry.run(|| ready(Done::<()>::Err(errors.next().unwrap())));
    let (result, took) = timed(run).await;
    let error = result.unwrap_err();
    assert_eq!((error.task_error(), took), (Some(&"three"), ms(300)));
    assert_eq!(failures(&error), [(Failed, Some(2))]);
}

#[tokio::test(start_paused = true)]
async fn the_delay_doubles_up_to_its_cap() {
    let run = play(steady().attempts(6).backoff(ms(10), ms(50)), &[BUSY]).await;
    assert_eq!(run.delays(), [10, 20, 40, 50, 50]);
    let run = play(steady().attempts(10), &[BUSY]).await;
    assert_eq!(run.delays()[6..], [6400, 10_000, 10_000]);
}

#[tokio::test(start_paused = true)]
async fn the_first_delay_is_capped_too() {
    let run = play(steady().backoff(ms(500), ms(50)), &[BUSY]).await;
    assert_eq!(run.delays(), [50, 50]);
}

#[tokio::test(start_paused = true)]
async fn a_thousand_jittered_delays_stay_between_half_the_cap_and_the_cap() {
    let run = play(Retry::new().attempts(1000).backoff(ms(1), ms(50)), &[BUSY]).await;
    assert_eq!(run.failures, [(Failed, Some(999))]);
    assert!(run.delays().iter().all(|delay| *delay <= 50));
    assert!(run.delays()[6..].iter().all(|delay| *delay >= 25));
}

#[tokio::test(start_paused = true)]
async fn a_zero_backoff_lets_other_tasks_run() {
    let other = tokio::spawn(async {});
    let retry = Retry::new().attempts(10_000).backoff(ms(0), ms(0));
    let run = retry.run(|| ready(other.is_finished().then_some(()).ok_or("busy")));
    let (result, took) = timed(run).await;
    assert!(result.is_ok() && took.is_zero());
}

#[tokio::test(start_paused = true)]
async fn an_error_that_is_not_retryable_ends_the_run_at_once() {
    let run = play(steady().attempts(9), &[BUSY, (0, Err("fatal"))]).await;
    assert_eq!((run.failures, run.ended), (vec![(Failed, Some(1))], 100));
}

#[tokio::test(start_paused = true)]
async fn attempts_may_borrow_and_need_not_be_send() {
    let calls = Cell::new(0);
    let attempt = || async {
        calls.set(calls.get() + 1);
        after(
            1,
            if calls.get() < 3 {
                Err("busy")
            } else {
                Ok(&calls)
            },
        )
        .await
    };
    assert_eq!(Retry::new().run(attempt).await.unwrap().get(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_panic_unwinds_to_the_caller() {
    let retry = Retry::new();
    let run = retry.run::<(), (), _, _>(|| async { panic!("bang") });
    let payload = AssertUnwindSafe(run).catch_unwind().await.unwrap_err();
    assert_eq!(payload.downcast_ref(), Some(&"bang"));
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_hangs_is_followed_by_one_that_succeeds() {
    let run = play(steady().attempt_timeout(ms(800)), &[HANGS, (700, Ok(()))]).await;
    assert_eq!((run.failures, run.starts), (vec![], vec![0, 900]));
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_times_out_is_retried_whatever_the_test_for_errors() {
    let retry = steady().attempt_timeout(ms(800));
    let run = retry.run_if(|| hold::<()>(()), |_| false);
    assert_eq!(failures(&run.await.unwrap_err()), [(TimedOut, Some(2))]);
}

#[tokio::test(start_paused = true)]
async fn a_value_that_arrives_with_a_timeout_wins() {
    let parent = Ctx::new().with_timeout(ms(100));
    for retry in [
        steady().parent(parent),
        steady().timeout(ms(100)),
        steady().attempt_timeout(ms(100)),
    ] {
        let run = play(retry, &[(100, Ok(()))]).await;
        assert_eq!((run.failures, run.ended), (vec![], 100));
    }
}

#[tokio::test(start_paused = true)]
async fn the_timeout_cuts_an_attempt_short_and_keeps_the_last_error() {
    for retry in [steady(), steady().attempt_timeout(ms(450))] {
        let run = play(retry.timeout(ms(500)), &[BUSY, HANGS]).await;
        assert_eq!(
            (run.failures, run.ended),
            (vec![(TimedOut, None), (Failed, Some(0))], 500)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_backoff_that_would_reach_the_deadline_is_not_begun() {
    for (timeout, last, ended) in [(50, 0, 0), (100, 0, 0), (299, 1, 100)] {
        let run = play(steady().timeout(ms(timeout)), &[BUSY]).await;
        assert_eq!(
            (run.failures, run.ended),
            (vec![(TimedOut, None), (Failed, Some(last))], ended)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_timeout_counts_from_the_first_poll_of_each_run() {
    let retry = steady().timeout(ms(100));
    for run in [(); 2].map(|()| retry.run(|| after(90, Ok(())))) {
        sleep(ms(500)).await;
        run.await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_zero_timeout_tries_once() {
    let retry = steady().timeout(Duration::ZERO);
    assert_eq!(play(retry.clone(), &[WORKS]).await.failures, []);
    for attempt in [BUSY, HANGS] {
        let run = play(retry.clone(), &[attempt]).await;
        assert_eq!(
            (run.failures[0].0, run.starts, run.ended),
            (TimedOut, vec![0], 0)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_zero_timeout_finds_what_is_available_even_with_the_budget_spent() {
    let lock = tokio::sync::Mutex::new(7);
    let once = steady().attempts(1);
    for retry in [once.clone().attempt_timeout(ms(0)), once.timeout(ms(0))] {
        spend_the_budget().await;
        let run = retry.run(|| async { Done::Ok(*lock.lock().await) });
        assert_eq!(run.await.unwrap(), 7);
    }
}

#[tokio::test(start_paused = true)]
async fn the_longest_timeouts_mean_never() {
    let retry = steady()
        .timeout(Duration::MAX)
        .attempt_timeout(Duration::MAX);
    assert_eq!(play(retry, &[HANGS, (HOUR_MS, Ok(()))]).await.failures, []);
}

#[tokio::test(start_paused = true)]
async fn the_longest_backoff_waits_for_ever_unless_there_is_a_deadline() {
    let retry = Retry::new().backoff(Duration::MAX, Duration::MAX);
    drop_after(HOUR_MS, play(retry.clone(), &[BUSY])).await;
    assert_eq!(play(retry.timeout(HOUR), &[BUSY]).await.ended, 0);
}

#[tokio::test(start_paused = true)]
async fn the_earlier_of_its_own_and_its_parents_deadline_holds() {
    for (own, parents) in [(250, HOUR_MS), (HOUR_MS, 250)] {
        for (second, last, ended) in [(HANGS, 0, 250), (BUSY, 1, 100)] {
            let retry = steady()
                .timeout(ms(own))
                .parent(Ctx::new().with_timeout(ms(parents)));
            let run = play(retry, &[BUSY, second]).await;
            assert_eq!(
                (run.failures, run.ended),
                (vec![(TimedOut, None), (Failed, Some(last))], ended)
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_parent_cancelled_beforehand_allows_no_attempt() {
    let token = CancellationToken::new();
    token.cancel();
    let run = play(steady().parent(token), &[WORKS]).await;
    assert_eq!(
        (run.failures, run.starts),
        (vec![(Cancelled, None)], vec![])
    );
}

#[tokio::test(start_paused = true)]
async fn cancelling_the_parent_ends_a_backoff_or_an_attempt_and_keeps_the_last_error() {
    for at in [50, 150] {
        let parent = Ctx::new();
        let cancel = sleep(ms(at)).map(|()| parent.cancel());
        let (run, ()) = tokio::join!(play(steady().parent(&parent), &[BUSY, HANGS]), cancel);
        assert_eq!(
            (run.failures, run.ended),
            (vec![(Cancelled, None), (Failed, Some(0))], at.into())
        );
    }
}

#[tokio::test(start_paused = true)]
async fn dropping_the_run_ends_a_backoff_or_an_attempt() {
    for (at, expected) in [(50, 1), (150, 2)] {
        let (alive, retry, mut calls) = (Alive::default(), steady(), 0);
        let attempt = || {
            calls += 1;
            let (guard, is_first) = (alive.guard(), calls == 1);
            async move {
                if is_first {
                    Err("busy")
                } else {
                    hold::<()>(guard).await
                }
            }
        };
        drop_after(at, retry.run(attempt)).await;
        assert_eq!((calls, alive.count()), (expected, 0));
    }
}

static SHARED: LazyLock<Retry> = LazyLock::new(|| {
    steady()
        .backoff(ms(1), ms(2))
        .timeout(HOUR)
        .parent(Ctx::new())
});

async fn fail_twice() -> Duration {
    let mut results = [Err("busy"), Err("busy"), Ok(())].into_iter();
    let (result, took) = timed(SHARED.run(|| ready(results.next().unwrap()))).await;
    result.unwrap();
    took
}

#[test]
fn a_static_policy_works_on_one_runtime_after_another() {
    for _ in 0..3 {
        assert_eq!(paused_runtime().block_on(fail_twice()), ms(3));
    }
}

#[test]
fn a_static_policy_works_on_two_runtimes_at_once() {
    on_two_runtimes(|_| fail_twice());
}

/// Runs `test` on the real clock, as a task, on each flavour of runtime.
fn as_a_task_on_one_thread<F: Future<Output = ()> + Send + 'static>(test: impl Fn() -> F) {
    let one_worker = Flavour::Workers(1).runtime();
    for runtime in [real_runtime(), one_worker] {
        runtime.block_on(runtime.spawn(test())).unwrap();
    }
}

#[test]
fn no_attempt_starts_after_the_deadline_when_a_busy_worker_prolongs_the_backoff() {
    for inherited in [false, true] {
        as_a_task_on_one_thread(|| async move {
            let (retry, mut calls) = (steady().backoff(ms(10), ms(10)), 0);
            let retry = match inherited {
                true => retry.parent(Ctx::new().with_timeout(ms(200))),
                false => retry.timeout(ms(200)),
            };
            let attempt = || {
                calls += 1;
                tokio::spawn(async { thread::sleep(ms(210)) });
                ready(if calls == 1 { Err("busy") } else { Ok(()) })
            };
            assert_eq!(retry.run(attempt).await.unwrap_err().kind(), TimedOut);
            assert!(calls <= 1);
        });
    }
}

#[test]
fn the_attempt_timeout_counts_the_computing_before_the_first_wait() {
    as_a_task_on_one_thread(|| async {
        let attempt = || async {
            thread::sleep(ms(210));
            after(150, Ok(())).await
        };
        let run = steady().attempts(1).attempt_timeout(ms(200)).run(attempt);
        assert_eq!(failures(&run.await.unwrap_err()), [(TimedOut, Some(0))]);
    });
}

#[test]
fn an_attempt_that_keeps_its_worker_from_the_timers_is_stopped_by_the_clock() {
    for retry in [steady().attempt_timeout(ms(20)), steady().timeout(ms(20))] {
        as_a_task_on_one_thread(|| {
            let mut polls = 0;
            let attempt = move || {
                poll_fn(move |cx| {
                    polls += 1;
                    if polls > 5 {
                        return Poll::Ready(Done::Ok(()));
                    }
                    thread::sleep(ms(5));
                    cx.waker().wake_by_ref();
                    Poll::Pending
                })
            };
            let run = retry.clone().attempts(1).run(attempt);
            run.map(|result| assert_eq!(result.unwrap_err().kind(), TimedOut))
        });
    }
}

#[tokio::test(start_paused = true)]
async fn a_loop_may_borrow_mutably_and_wait_exactly_as_long_as_a_server_says() {
    struct Connection(Vec<Instant>);
    impl Connection {
        async fn send(&mut self) -> Result<(), Duration> {
            self.0.push(Instant::now());
            if self.0.len() < 3 {
                Err(ms(5000))
            } else {
                Ok(())
            }
        }
    }
    let (mut connection, start) = (Connection(Vec::new()), Instant::now());
    let mut attempts = Retry::new().backoff(ms(1), ms(10)).start();
    while let Err(delay) = connection.send().await {
        attempts.back_off_for("busy", delay).await.unwrap();
    }
    assert_eq!(connection.0, [0, 5000, 10_000].map(|at| start + ms(at)));
}

#[tokio::test(start_paused = true)]
async fn a_loop_that_backs_off_gives_up_as_a_run_does() {
    let policies: [fn() -> Retry; 6] = [
        steady,
        || steady().attempts(1),
        || steady().attempts(9).backoff(ms(10), ms(50)),
        || steady().timeout(ms(299)),
        || steady().parent(Ctx::new().with_timeout(ms(250))),
        || {
            let parent = Ctx::new();
            let retry = steady().parent(&parent);
            tokio::spawn(sleep(ms(150)).map(move |()| parent.cancel()));
            retry
        },
    ];
    for policy in policies {
        let run = play(policy(), &[BUSY]).await;
        let (mut attempts, start, mut starts) = (policy().start(), Instant::now(), Vec::new());
        let error = loop {
            starts.push(start.elapsed().as_millis());
            if let Err(error) = attempts.back_off("busy").await {
                break error;
            }
        };
        assert_eq!(
            (failures(&error), starts, start.elapsed().as_millis()),
            (run.failures, run.starts, run.ended)
        );
        assert!(attempts.back_off("again").await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn an_exact_delay_keeps_to_the_deadline_and_counts_as_an_attempt() {
    let mut attempts = steady().attempts(4).timeout(ms(1000)).start();
    attempts.back_off_for("busy", ms(1)).await.unwrap();
    assert_eq!(timed(attempts.back_off("busy")).await.1, ms(200));
    let (result, took) = timed(attempts.back_off_for("busy", Duration::MAX)).await;
    assert_eq!(
        (failures(&result.unwrap_err()), took),
        (vec![(TimedOut, None), (Failed, Some(2))], ms(0))
    );
}

#[tokio::test(start_paused = true)]
async fn a_reset_restores_the_attempts_and_the_first_delay_but_not_the_time() {
    let mut attempts = steady().timeout(ms(650)).start();
    for _ in 0..2 {
        for delay in [100, 200] {
            let (result, took) = timed(attempts.back_off("busy")).await;
            assert_eq!((result.is_ok(), took), (true, ms(delay)));
        }
        assert_eq!(attempts.back_off("busy").await.unwrap_err().kind(), Failed);
        attempts.reset();
    }
    assert_eq!(
        attempts.back_off("busy").await.unwrap_err().kind(),
        TimedOut
    );
}

#[tokio::test(start_paused = true)]
async fn failures_counts_each_back_off_since_the_last_reset() {
    let mut attempts = steady().start();
    assert_eq!(attempts.failures(), 0);
    attempts.back_off("busy").await.unwrap();
    attempts.back_off_for("busy", ms(1)).await.unwrap();
    assert_eq!(attempts.failures(), 2);
    attempts.back_off("busy").await.unwrap_err();
    assert_eq!(attempts.failures(), 3);
    attempts.reset();
    assert_eq!(attempts.failures(), 0);
}

#[track_caller]
fn assert_all_named<E: std::fmt::Display>(error: &Error<E>, name: &str) {
    for message in all_of(error).map(Error::to_string) {
        assert!(message.contains(&format!("{name:?}")), "{message}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_name_is_in_the_error_however_a_run_ends() {
    let cancelled = Ctx::new();
    cancelled.cancel();
    for (retry, (millis, result)) in [
        (steady(), BUSY),
        (steady(), (0, Err("fatal"))),
        (steady().attempt_timeout(ms(5)), HANGS),
        (steady().timeout(ms(50)), BUSY),
        (steady().timeout(ms(170)), (50, Err("busy"))),
        (steady().parent(cancelled), WORKS),
    ] {
        let retry = retry.name(String::from("fetch"));
        let run = retry.run_if(|| after(millis, result), |error| *error != "fatal");
        assert_all_named(&run.await.unwrap_err(), "fetch");
    }
}

#[tokio::test(start_paused = true)]
async fn a_loop_that_passes_its_cancellation_on_has_the_name_and_no_failure() {
    let parent = Ctx::new();
    let mut attempts = steady().name("fetch").parent(&parent).start();
    parent.cancel();
    let cause = parent.cancelled().await;
    assert_all_named(&attempts.back_off(cause).await.unwrap_err(), "fetch");
    assert_eq!(attempts.failures(), 0);
}

#[test]
fn the_default_policy_can_be_a_static() {
    static POLICY: Retry = Retry::new();
    assert_eq!(POLICY.start().failures(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_cancellation_as_the_backoff_ends_allows_no_further_attempt() {
    let parent = Ctx::new();
    let mut attempts = steady().parent(&parent).start();
    let backoff = waiting(attempts.back_off("busy")).await;
    sleep(ms(100)).await;
    parent.cancel();
    assert_eq!(backoff.await.unwrap_err().kind(), Cancelled);
}

#[test]
fn a_run_holds_its_attempt_once() {
    const SIZE: usize = 4096;
    let size = size_of_val(&steady().run(|| hold::<()>([0_u8; SIZE])));
    let attempt = size_of_val(&hold::<()>([0_u8; SIZE]));
    assert!(size < attempt + SIZE / 2, "a run takes {size} bytes");
}

#[test]
fn no_first_attempt_starts_after_a_parents_deadline_whose_timer_has_yet_to_fire() {
    as_a_task_on_one_thread(|| async {
        let retry = steady().parent(Ctx::new().with_timeout(ms(5)));
        thread::sleep(ms(10));
        let run = play(retry, &[WORKS]).await;
        assert_eq!((run.failures, run.starts), (vec![(TimedOut, None)], vec![]));
    });
}
