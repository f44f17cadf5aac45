//! Trying again, with backoff.

use std::fmt::Debug;
use std::panic::Location;
use std::time::Duration;

use tokio::time::Instant;

use crate::ctx::{Cancelled, Ctx};
use crate::error::{Error, Reason};
use crate::task::TaskInfo;
use crate::time::{Expiry, Timer, deadline_after, earlier};

/// A policy for trying again: how often, how long to wait between, and when to give up.
///
/// Attempts run in place, one at a time and all on one [`Timer`], so they may hold shared
/// borrows, and a panic in one unwinds to the caller. Each failure that is retried is a tracing
/// event. For other backoff curves, blocking code or other runtimes, use the `backon` crate.
///
/// # Examples
///
/// ```
/// use std::{cell::Cell, time::Duration};
/// use taskgroup::Retry;
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let calls = Cell::new(0);
/// let flaky = || async {
///     calls.set(calls.get() + 1);
///     if calls.get() < 3 { Err("busy") } else { Ok("done") }
/// };
/// let retry = Retry::new().attempts(5).timeout(Duration::from_secs(10));
/// assert_eq!(retry.run(flaky).await.unwrap(), "done");
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use = "a policy does nothing until it is run"]
#[doc(alias = "backoff")]
pub struct Retry {
    attempts: usize,
    first_delay: Duration,
    max_delay: Duration,
    jitter: bool,
    attempt_timeout: Duration,
    timeout: Duration,
    parent: Option<Ctx>,
}

impl Retry {
    /// Three attempts and no timeouts, with a jittered backoff from 100 ms up to 10 s.
    pub const fn new() -> Self {
        Self {
            attempts: 3,
            first_delay: Duration::from_millis(100),
            max_delay: Duration::from_secs(10),
            jitter: true,
            attempt_timeout: Duration::MAX,
            timeout: Duration::MAX,
            parent: None,
        }
    }

    /// Sets the most attempts to make, counting the first.
    ///
    /// # Panics
    ///
    /// If `attempts` is 0.
    #[track_caller]
    pub fn attempts(mut self, attempts: usize) -> Self {
        assert!(attempts > 0, "0 attempts would never try: pass at least 1");
        self.attempts = attempts;
        self
    }

    /// Waits `first` after the first failure, and twice as long after each next, up to `max`.
    pub fn backoff(mut self, first: Duration, max: Duration) -> Self {
        self.first_delay = first.min(max);
        self.max_delay = max;
        self
    }

    /// Sets whether each wait is shortened at random, by up to half, so that callers that failed
    /// together do not return together.
    pub fn jitter(mut self, on: bool) -> Self {
        self.jitter = on;
        self
    }

    /// Drops an attempt that takes longer than `duration`. Such an attempt is always retried.
    pub fn attempt_timeout(mut self, duration: Duration) -> Self {
        self.attempt_timeout = duration;
        self
    }

    /// Limits each run, with all its attempts and waits, to `duration` from its first poll.
    pub fn timeout(mut self, duration: Duration) -> Self {
        self.timeout = duration;
        self
    }

    /// Stops when `parent` is cancelled, and keeps to its deadline.
    pub fn parent(mut self, parent: impl Into<Ctx>) -> Self {
        self.parent = Some(parent.into());
        self
    }

    /// Calls `attempt` until it succeeds or the policy gives up.
    ///
    /// # Errors
    ///
    /// The last attempt's, whose [`TaskId`](crate::TaskId) counts attempts from 0. If a
    /// cancellation or the deadline ends the run, the error says that, and has the last failed
    /// attempt's under [`others`](Error::others). A wait that would reach the deadline is not
    /// begun: the run fails as `TimedOut` at once.
    ///
    /// # Cancel safety
    ///
    /// As cancel safe as an attempt.
    #[track_caller]
    pub fn run<T, E: Debug, F, A>(
        &self,
        attempt: A,
    ) -> impl Future<Output = Result<T, Error<E>>> + use<T, E, F, A>
    where
        A: FnMut() -> F,
        F: Future<Output = Result<T, E>>,
    {
        self.run_if(attempt, |_| true)
    }

    /// Like [`run`](Self::run), but gives up at once on an error that is not `retryable`.
    #[track_caller]
    pub fn run_if<T, E: Debug, F, A, R>(
        &self,
        mut attempt: A,
        mut retryable: R,
    ) -> impl Future<Output = Result<T, Error<E>>> + use<T, E, F, A, R>
    where
        A: FnMut() -> F,
        R: FnMut(&E) -> bool,
        F: Future<Output = Result<T, E>>,
    {
        let location = Location::caller();
        let policy = self.clone();
        async move {
            let own_deadline = deadline_after(Instant::now(), policy.timeout);
            let deadline = earlier(own_deadline, policy.parent.as_ref().and_then(Ctx::deadline));
            let mut timer = Timer::new();
            let mut delay = policy.first_delay;
            let mut last = None;
            let mut index = 0;
            let cause = loop {
                let (expiry, is_final) = policy.attempt_expiry(deadline);
                let call = timer.within(expiry, async { attempt().await });
                let error = match policy.unless_cancelled(call).await {
                    Ok(Ok(Ok(value))) => return Ok(value),
                    Ok(Ok(Err(error))) => Error::failed(error),
                    Ok(Err(_)) if is_final => break Cancelled::DEADLINE,
                    Ok(Err(_)) => Error::new(Reason::TimedOut(policy.attempt_timeout)),
                    Err(cause) => break cause,
                };
                let error = error.in_task(TaskInfo::new(index, None, location));
                index += 1;
                if index == policy.attempts || error.task_error().is_some_and(|own| !retryable(own))
                {
                    return Err(error);
                }

                let pause = policy.jittered(delay);
                delay = delay.saturating_mul(2).min(policy.max_delay);
                let out_of_time = deadline.is_some_and(|at| pause >= at - Instant::now());
                if !out_of_time {
                    error.log_retry(pause);
                }
                last = Some(error);
                if out_of_time {
                    break Cancelled::DEADLINE;
                }
                if let Err(cause) = policy.unless_cancelled(timer.sleep(pause)).await {
                    break cause;
                }
            };
            Err(Error::stopped(cause).followed_by(last))
        }
    }

    /// The next attempt's limit, and whether that is the whole run's.
    fn attempt_expiry(&self, deadline: Option<Instant>) -> (Expiry, bool) {
        // Never `Expiry::At`, which expires over a waiting value once the budget is spent.
        match deadline.map(|at| (at, at - Instant::now())) {
            Some((_, Duration::ZERO)) => (Expiry::After(Duration::ZERO), true),
            Some((at, left)) if left <= self.attempt_timeout => (Expiry::Counting(at), true),
            _ => (Expiry::After(self.attempt_timeout), false),
        }
    }

    async fn unless_cancelled<F: Future>(&self, future: F) -> Result<F::Output, Cancelled> {
        match &self.parent {
            Some(parent) => parent.run(future).await,
            None => Ok(future.await),
        }
    }

    fn jittered(&self, delay: Duration) -> Duration {
        if !self.jitter {
            return delay;
        }
        let half = u64::try_from(delay.as_nanos() / 2).unwrap_or(u64::MAX);
        delay - Duration::from_nanos(fastrand::u64(..=half))
    }
}

impl Default for Retry {
    fn default() -> Self {
        Self::new()
    }
}
