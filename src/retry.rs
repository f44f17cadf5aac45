//! Trying again, with backoff.

mod attempts;
mod running;
mod supervise;

use std::borrow::Cow;
use std::fmt::Debug;
use std::panic::Location;
use std::time::Duration;

use tracing::Level;

use crate::base::Name;
use crate::ctx::{Cancelled, Ctx};
use crate::engine::WhoWaits;
use crate::error::Error;
use crate::work::assert_some_attempts;

pub use attempts::Attempts;

/// A policy for trying again: how often to try, how long to wait in between, and when to give up.
///
/// Pass a closure to [`run`](Self::run), or write your own loop with [`start`](Self::start). To
/// keep a long-lived task running, use [`supervise`](Self::supervise). One policy can serve any
/// number of runs. Each failure that is retried is logged as a `WARN` event, unless you see it
/// yourself through [`run_with`](Self::run_with).
///
/// Attempts run one at a time, inside the caller's task. They may therefore hold shared borrows,
/// and a panic in an attempt of `run` unwinds to the caller. All the timeouts and waits of a run
/// share one [`Timer`](crate::Timer). For blocking code or other runtimes, use the `backon` crate.
///
/// An attempt's [`Ctx::current`] is a child of the caller's, with the policy's deadlines and
/// [parent](Self::parent) added. So a call that passes its deadline on sends the attempt's. If
/// the policy adds anything, that context ends with the attempt: for something that has to outlive
/// the attempt, such as a connection, take the caller's context before the run.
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
    name: Option<Name>,
    attempts: usize,
    first_delay: Duration,
    max_delay: Duration,
    jitter: bool,
    attempt_timeout: Duration,
    timeout: Duration,
    /// `None` means `max_delay`.
    healthy_after: Option<Duration>,
    parent: Option<Ctx>,
}

impl Retry {
    /// Makes the default policy: three attempts, no timeouts, and a backoff with jitter that
    /// starts at 100 ms and doubles up to 10 s.
    pub const fn new() -> Self {
        Self {
            name: None,
            attempts: 3,
            first_delay: Duration::from_millis(100),
            max_delay: Duration::from_secs(10),
            jitter: true,
            attempt_timeout: Duration::MAX,
            timeout: Duration::MAX,
            healthy_after: None,
            parent: None,
        }
    }

    /// Says what is being tried. The name appears in the policy's errors, and in the `group` field
    /// of its tracing events.
    pub fn name(mut self, name: impl Into<Cow<'static, str>>) -> Self {
        self.name = Some(Name::new(name));
        self
    }

    /// Sets the largest number of attempts to make, including the first.
    ///
    /// # Panics
    ///
    /// Panics if `attempts` is 0.
    #[track_caller]
    pub fn attempts(mut self, attempts: usize) -> Self {
        assert_some_attempts(attempts);
        self.attempts = attempts;
        self
    }

    /// Sets the waits between attempts. The wait after the first failure is `first`, and each
    /// later wait is twice the one before. No wait is longer than `max`.
    pub fn backoff(mut self, first: Duration, max: Duration) -> Self {
        self.first_delay = first.min(max);
        self.max_delay = max;
        self
    }

    /// Sets whether each wait is shortened by a random amount, up to half of it. This keeps
    /// callers that failed together from all trying again together. It is on by default.
    pub fn jitter(mut self, on: bool) -> Self {
        self.jitter = on;
        self
    }

    /// Limits each attempt to `duration`, counted from the attempt's first poll.
    ///
    /// An attempt that takes longer is dropped and counts as a failure. It is retried if attempts
    /// remain, whatever test you gave to [`run_if`](Self::run_if). An attempt can only be dropped
    /// at an `.await`, so one that returns late without waiting again still gives its result.
    /// But a late error that holds one of this crate's timeouts counts as the attempt's timeout.
    pub fn attempt_timeout(mut self, duration: Duration) -> Self {
        self.attempt_timeout = duration;
        self
    }

    /// Limits each run, with all its attempts and waits, to `duration`.
    ///
    /// The time counts from the first poll of [`run`](Self::run), or from the call to
    /// [`start`](Self::start). No retry starts after it has run out, even if busy workers make a
    /// wait end late. A timeout of zero allows one attempt, which is polled once.
    pub fn timeout(mut self, duration: Duration) -> Self {
        self.timeout = duration;
        self
    }

    /// Sets how long a [supervised](Self::supervise) task has to run to count as healthy. The
    /// default is the [longest backoff](Self::backoff). Only `supervise` uses this setting.
    ///
    /// When a task fails after running for longer than `duration`, its earlier failures are
    /// forgotten. So choose more time than the task needs to fail. If connecting can fail after
    /// 30 s, for example, then any shorter `duration` restarts the task for ever.
    pub fn healthy_after(mut self, duration: Duration) -> Self {
        self.healthy_after = Some(duration);
        self
    }

    /// Makes each run stop when `parent` is cancelled or reaches its deadline. If that has
    /// happened before [`run`](Self::run) begins, it makes no attempt.
    pub fn parent(mut self, parent: impl Into<Ctx>) -> Self {
        self.parent = Some(parent.into());
        self
    }

    /// Starts a retry loop that you write yourself. See [`Attempts`] for an example.
    #[track_caller]
    pub fn start(&self) -> Attempts {
        Attempts::new(self.clone(), Location::caller())
    }

    /// Calls `attempt` until it succeeds or the policy gives up.
    ///
    /// # Errors
    ///
    /// When all attempts have failed, it returns the error of the last attempt. The
    /// [`TaskId`](crate::TaskId) in that error is the number of the attempt, counted from 0.
    ///
    /// If a cancellation or the deadline ends the run, the error's kind is `Cancelled` or
    /// `TimedOut`, and the error of the last failed attempt is under [`others`](Error::others).
    /// If the next wait would reach the deadline, the run fails as `TimedOut` without waiting.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the attempt in progress, so it is cancel safe if an attempt is.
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

    /// Does the same as [`run`](Self::run), but retries only the errors for which `retryable`
    /// returns `true`. Any other error is returned at once.
    #[track_caller]
    pub fn run_if<T, E: Debug, F, A, R>(
        &self,
        attempt: A,
        mut retryable: R,
    ) -> impl Future<Output = Result<T, Error<E>>> + use<T, E, F, A, R>
    where
        A: FnMut() -> F,
        R: FnMut(&E) -> bool,
        F: Future<Output = Result<T, E>>,
    {
        self.run_asking(attempt, Level::WARN, move |_, error, wait| {
            error
                .task_error()
                .is_none_or(&mut retryable)
                .then_some(wait)
        })
    }

    /// Does the same as [`run`](Self::run), but asks `next` whether to retry, and how long to wait.
    ///
    /// `next` is shown each failure that could be retried, including an attempt's
    /// [timeout](Self::attempt_timeout), together with the wait that the policy would choose. It
    /// returns the wait, or `None` to make the run return that failure. It is not asked after the
    /// last attempt, or once the run has been cancelled or has reached its deadline.
    ///
    /// The wait that it returns is exact, and may be longer than the policy's longest backoff. The
    /// deadline still holds. Use this for a server's `Retry-After`, for a budget of retries that
    /// many callers share, for another backoff curve, or to log retries yourself. Since `next` sees
    /// these failures, they are logged only as `DEBUG` events.
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::Retry;
    /// use tokio::time::{Duration, Instant};
    ///
    /// #[derive(Debug)]
    /// enum Refused { Busy { retry_after: Duration }, Forbidden }
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let busy = Refused::Busy { retry_after: Duration::from_secs(30) };
    /// let mut answers = [Err(busy), Ok("sent")].into_iter();
    /// let send = || std::future::ready(answers.next().unwrap());
    ///
    /// let start = Instant::now();
    /// let sent = Retry::new().run_with(send, |error, backoff| match error.task_error() {
    ///     Some(Refused::Busy { retry_after }) => Some(*retry_after),
    ///     Some(Refused::Forbidden) => None,
    ///     None => Some(backoff), // The attempt timed out.
    /// });
    /// assert_eq!(sent.await.unwrap(), "sent");
    /// assert_eq!(start.elapsed(), Duration::from_secs(30));
    /// # }
    /// ```
    #[track_caller]
    #[doc(alias("Retry-After", "budget", "notify"))]
    pub fn run_with<T, E: Debug, F, A, N>(
        &self,
        attempt: A,
        mut next: N,
    ) -> impl Future<Output = Result<T, Error<E>>> + use<T, E, F, A, N>
    where
        A: FnMut() -> F,
        N: FnMut(&Error<E>, Duration) -> Option<Duration>,
        F: Future<Output = Result<T, E>>,
    {
        self.run_asking(attempt, Level::DEBUG, move |attempts, error, wait| {
            match attempts.cause_to_stop_within(Duration::ZERO) {
                // The wait reports the stop.
                Some(_) => Some(wait),
                None => next(error, wait),
            }
        })
    }

    /// `next` is asked about each failure that leaves an attempt. Retries are logged at `level`.
    #[track_caller]
    fn run_asking<T, E: Debug, F, A, N>(
        &self,
        mut attempt: A,
        level: Level,
        mut next: N,
    ) -> impl Future<Output = Result<T, Error<E>>> + use<T, E, F, A, N>
    where
        A: FnMut() -> F,
        N: FnMut(&Attempts, &Error<E>, Duration) -> Option<Duration>,
        F: Future<Output = Result<T, E>>,
    {
        let location = Location::caller();
        let policy = self.clone();
        async move {
            let mut attempts = Attempts::new(policy, location);
            let (mut owner, callers_ctx) = attempts.owner();
            let mut last = None;
            loop {
                let error = match attempts
                    .run_one(&mut owner, &callers_ctx, &mut attempt)
                    .await
                {
                    Ok(Ok(value)) => return Ok(value),
                    Ok(Err(error)) => error,
                    Err(cause) => return Err(attempts.stopped(cause).followed_by(last)),
                };
                owner.end_poll(WhoWaits::TheWorkAround);
                // An error may hold a resource, so only the latest is kept during the wait.
                drop(last);
                let (error, backoff) = attempts.count_for_retry(error)?;
                let Some(delay) = next(&attempts, &error, backoff) else {
                    return Err(error);
                };
                last = Some(attempts.wait(error, delay, level).await?);
            }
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
