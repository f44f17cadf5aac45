use std::fmt::{self, Debug};
use std::future::poll_fn;
use std::panic::Location;
use std::pin::pin;
use std::task::{Poll, ready};
use std::time::Duration;

use tokio::task::coop;
use tracing::Level;

use super::Retry;
use super::running::RunningAttempt;
use crate::base::TaskInfo;
use crate::base::shim::Instant;
use crate::ctx::{Cancelled, Ctx};
use crate::engine::{
    Owner, Piece, Shown, Wait, WhoWaits, ctx_of_running_piece, node_of_running_piece,
};
use crate::error::{Error, Reason, Stop};
use crate::report::{Counts, Overdue, OwnerKind, Path, Snapshot};
use crate::time::{Expiry, Timer, deadline_after, earlier};

/// The progress of a retry loop that you write yourself. [`Retry::start`] makes one.
///
/// Call [`back_off`](Self::back_off) after each failure. It either waits until the next attempt
/// is due, or gives up with the error that [`Retry::run`] would return.
///
/// `run` is shorter, so prefer it. To choose each wait yourself, use [`Retry::run_with`]. Write your
/// own loop when an attempt needs a `&mut` borrow, or has to finish despite a cancellation.
///
/// Your loop runs the attempts, so nothing interrupts them. The policy's deadline and parent take
/// effect only when you back off, and [`Retry::attempt_timeout`] has no effect. To limit an
/// attempt, wrap it in [`timeout`](crate::timeout).
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use taskgroup::Retry;
///
/// # #[derive(Debug, thiserror::Error)] #[error("busy")]
/// # struct Busy { retry_after: Option<Duration> }
/// # struct Connection(u8);
/// # impl Connection {
/// #     async fn send(&mut self) -> Result<&'static str, Busy> {
/// #         self.0 += 1;
/// #         if self.0 < 3 { Err(Busy { retry_after: Some(Duration::from_secs(5)) }) } else { Ok("sent") }
/// #     }
/// # }
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), taskgroup::BoxError> {
/// # let mut connection = Connection(0);
/// let mut attempts = Retry::new().attempts(5).start();
/// let reply = loop {
///     match connection.send().await {
///         Ok(reply) => break reply,
///         Err(error) => match error.retry_after {
///             Some(delay) => attempts.back_off_for(error, delay).await?,
///             None => attempts.back_off(error).await?,
///         },
///     }
/// };
/// assert_eq!(reply, "sent");
/// # Ok(()) }
/// ```
#[must_use = "call `back_off` after each failed attempt"]
pub struct Attempts {
    policy: Retry,
    location: &'static Location<'static>,
    /// The earlier of the policy's own and its parent's.
    deadline: Option<Instant>,
    failures: usize,
    /// Before jitter.
    next_delay: Duration,
    pub(super) timer: Timer,
    /// The attempt that has just reached its deadline.
    overdue: Option<Overdue>,
}

impl Attempts {
    pub(super) fn new(policy: Retry, location: &'static Location<'static>) -> Self {
        let inherited = policy.parent.as_ref().and_then(Ctx::deadline);
        Self {
            location,
            deadline: earlier(deadline_in(policy.timeout), inherited),
            failures: 0,
            next_delay: policy.first_delay,
            timer: Timer::new(),
            overdue: None,
            policy,
        }
    }

    /// Counts a failed attempt, and waits until the next one is due.
    ///
    /// The wait follows the policy's [`backoff`](Retry::backoff) and [`jitter`](Retry::jitter).
    /// `error` is logged as a `WARN` event before the wait.
    ///
    /// # Errors
    ///
    /// An error means that the policy allows no further attempt:
    ///
    /// - If all attempts are used up, it returns `error` without waiting.
    /// - If the wait would reach the deadline, it fails as [`TimedOut`](crate::ErrorKind::TimedOut)
    ///   without waiting. It fails in the same way if it wakes up after the deadline.
    /// - If the parent is cancelled before or during the wait, it fails as
    ///   [`Cancelled`](crate::ErrorKind::Cancelled).
    ///
    /// In the last two cases, `error` is under [`others`](Error::others).
    ///
    /// # Cancel safety
    ///
    /// If you drop the future during the wait, the attempt still counts and `error` is dropped.
    pub async fn back_off<E: Debug>(&mut self, error: E) -> Result<(), Error<E>> {
        let error = self
            .unless_echo(error)
            .map_err(|cause| self.stopped(cause))?;
        self.wait_after(error, None).await.map(drop)
    }

    /// Counts a failed attempt, and waits for `delay` instead of the policy's backoff.
    ///
    /// Use it for a server's `Retry-After`. The delay is exact: it has no jitter, and may be
    /// longer than the policy's longest backoff. In all else this is the same as
    /// [`back_off`](Self::back_off), so the deadline still holds, and the policy's next backoff
    /// still doubles.
    pub async fn back_off_for<E: Debug>(
        &mut self,
        error: E,
        delay: Duration,
    ) -> Result<(), Error<E>> {
        let error = self
            .unless_echo(error)
            .map_err(|cause| self.stopped(cause))?;
        self.wait_after(error, Some(delay)).await.map(drop)
    }

    /// Returns the number of failed attempts since the start, or since the last
    /// [`reset`](Self::reset).
    ///
    /// Each call of [`back_off`](Self::back_off) or [`back_off_for`](Self::back_off_for) counts
    /// one, unless its error only passes on the policy's own cancellation or deadline.
    pub fn failures(&self) -> usize {
        self.failures
    }

    /// Forgets the failures so far. All attempts are available again, and the next backoff is the
    /// shortest one.
    ///
    /// Call this when a long-lived loop has made progress, for example after it has reconnected.
    /// The deadline does not move. For a new deadline too, call [`Retry::start`] again.
    pub fn reset(&mut self) {
        self.failures = 0;
        self.next_delay = self.policy.first_delay;
    }

    /// The owner of a run's attempts, and the caller's context.
    pub(super) fn owner(&self) -> (Owner, Option<Ctx>) {
        let callers = ctx_of_running_piece();
        let parent = match (&callers, &self.policy.parent) {
            (Some(callers), Some(own)) => Some(callers.merge(own)),
            (callers, own) => callers.clone().or(own.clone()),
        };
        let name = self.policy.name.as_ref();
        (
            Owner::call(OwnerKind::Retry, name, self.location, parent),
            callers,
        )
    }

    /// Runs one attempt under the policy's limits. The outer error ends the whole run.
    pub(super) async fn run_one<T, E: Debug, F: Future<Output = Result<T, E>>>(
        &mut self,
        owner: &mut Owner,
        callers_ctx: &Option<Ctx>,
        make_attempt: &mut impl FnMut() -> F,
    ) -> Result<Result<T, Error<E>>, Cancelled> {
        let timeout = self.policy.attempt_timeout;
        let limit = earlier(self.deadline, deadline_in(timeout));
        // Never `Expiry::At`, which expires over a waiting value once the budget is spent.
        let expiry = match limit {
            None => Expiry::Never,
            Some(limit) if limit <= Instant::now() => Expiry::After(Duration::ZERO),
            Some(limit) => Expiry::Counting(limit),
        };
        // Made at its first poll, which a cancelled parent prevents.
        let future = pin!(Some(async { make_attempt().await }));
        let mut attempt = RunningAttempt::new(owner, self.failures, future);
        attempt.piece.deadline = limit;
        if limit.is_none() && self.policy.parent.is_none() {
            (attempt.piece.ctx, attempt.borrows_ctx) = (callers_ctx.clone(), callers_ctx.is_some());
        }
        // Busy workers make the timer late, so each poll also asks the clock.
        let until_the_limit = poll_fn(|cx| {
            let had_budget = coop::has_budget_remaining();
            let RunningAttempt {
                owner,
                piece,
                future,
                ..
            } = &mut attempt;
            let poll = || {
                let running = future.as_mut().as_pin_mut().expect("it is running");
                let output = ready!(running.poll(cx));
                future.set(None);
                Poll::Ready(output)
            };
            let polled = owner.polling(WhoWaits::TheWorkAround, |owner| owner.enter(piece, poll));
            match polled {
                Poll::Pending if had_budget && has_passed(limit) => Poll::Ready(None),
                poll => poll.map(Some),
            }
        });
        let timed = self.timer.within(expiry, until_the_limit);
        let ended = self.policy.unless_cancelled(timed).await;
        let is_late =
            !matches!(ended, Ok(Ok(Some(Ok(_))))) && limit.is_some_and(|at| at <= Instant::now());
        if is_late {
            self.note_overdue(attempt.owner, &attempt.piece);
        }
        let wrapped = match ended? {
            Ok(Some(Ok(value))) => return Ok(Ok(value)),
            Ok(Some(Err(error))) => match self.unless_echo(error)? {
                // Its context has the same deadline, so the attempt may have heard of it first.
                error if is_late && error.is_echo() => None,
                error if is_late && error.holds_a_timeout() && attempt.piece.ctx.is_some() => {
                    Some(error)
                }
                error => return Ok(Err(error)),
            },
            _ => None,
        };
        // Before the attempt is dropped, so that its context has the right cause.
        attempt.piece.ctx.iter().for_each(Ctx::expire);
        let reason = match limit == self.deadline {
            true if wrapped.is_none() => return Err(Cancelled::DEADLINE),
            true => Reason::Stopped(Cancelled::DEADLINE),
            false => Reason::TimedOut(timeout),
        };
        Ok(Err(Error::new(reason)
            .overdue(self.overdue.as_ref())
            .followed_by(wrapped)))
    }

    #[cold]
    fn note_overdue(&mut self, retry: &Owner, attempt: &Piece) {
        let counts = Counts {
            running: 1,
            failed: self.failures as u64,
            ..Counts::default()
        };
        let name = self.policy.name.as_ref();
        let head = Snapshot::owner(OwnerKind::Retry, name, self.location, counts);
        self.overdue = Some(Overdue::of_call(head, retry, Some(attempt)));
    }

    /// Counts a failure, and names its attempt in the error.
    pub(super) fn count<E>(&mut self, error: Error<E>) -> Error<E> {
        let attempt = TaskInfo::new(self.failures, None, self.location);
        self.failures = self.failures.saturating_add(1);
        self.overdue = None;
        self.locate(error.in_task(attempt))
    }

    /// The error of a run that a cancellation or a deadline has ended.
    pub(super) fn stopped<E>(&self, cause: Cancelled) -> Error<E> {
        let overdue = self.overdue.as_ref().filter(|_| cause.is_timeout());
        self.locate(Error::stopped(cause).overdue(overdue))
    }

    /// Between its attempts, the running piece is the one that the retry is in.
    fn locate<E>(&self, error: Error<E>) -> Error<E> {
        let above = Path::to(node_of_running_piece());
        error.in_retry(self.policy.name.as_ref()).below(&above)
    }

    /// Counts a failure and waits. If another attempt may start, it gives the failure back as `Ok`.
    pub(super) async fn wait_after<E: Debug>(
        &mut self,
        error: Error<E>,
        exact_delay: Option<Duration>,
    ) -> Result<Error<E>, Error<E>> {
        let (error, backoff) = self.count_for_retry(error)?;
        self.wait(error, exact_delay.unwrap_or(backoff), Level::WARN)
            .await
    }

    /// Counts a failure. If that leaves an attempt to make, it comes back with the policy's wait.
    pub(super) fn count_for_retry<E>(
        &mut self,
        error: Error<E>,
    ) -> Result<(Error<E>, Duration), Error<E>> {
        let error = self.count(error);
        if self.failures >= self.policy.attempts {
            return Err(error);
        }
        let delay = self.policy.jittered(self.next_delay);
        self.next_delay = self.next_delay.saturating_mul(2).min(self.policy.max_delay);
        Ok((error, delay))
    }

    /// Why no attempt could start after `delay`, if none could.
    pub(super) fn cause_to_stop_within(&self, delay: Duration) -> Option<Cancelled> {
        match self.deadline {
            Some(deadline) if delay >= deadline - Instant::now() => Some(Cancelled::DEADLINE),
            _ => self.cause_to_stop(),
        }
    }

    /// Logs a failure that has been counted, and waits. Gives it back as `wait_after` does.
    pub(super) async fn wait<E: Debug>(
        &mut self,
        error: Error<E>,
        delay: Duration,
        level: Level,
    ) -> Result<Error<E>, Error<E>> {
        let mut stop = self.cause_to_stop_within(delay);
        if stop.is_none() {
            error.log_retry(delay, level);
            let (name, due) = (&self.policy.name, deadline_in(delay));
            let wait = || Wait::Retry(name.clone(), self.location, due);
            let sleep = Shown::new(self.timer.sleep(delay), wait);
            let slept = self.policy.unless_cancelled(sleep).await;
            stop = slept.err().or_else(|| self.cause_to_stop());
        }
        match stop {
            Some(cause) => Err(self.stopped(cause).followed_by([error])),
            None => Ok(error),
        }
    }

    /// An attempt that only passes on the run's own cancellation was stopped, and has not failed.
    fn unless_echo<E: Debug>(&self, error: E) -> Result<Error<E>, Cancelled> {
        let error = Error::failed(error);
        let is_echo = error.is_echo_of(|| {
            let own = has_passed(self.deadline).then_some(Stop::Timeout);
            own.or_else(|| Stop::of(self.policy.parent.as_ref()?))
        });
        let cause = is_echo.then(|| self.cause_to_stop());
        cause.flatten().map_or(Ok(error), Err)
    }

    fn cause_to_stop(&self) -> Option<Cancelled> {
        let inherited = self.policy.parent.as_ref().and_then(Ctx::cause);
        inherited.or_else(|| has_passed(self.deadline).then_some(Cancelled::DEADLINE))
    }
}

/// Reads no clock if there is no timeout.
fn deadline_in(timeout: Duration) -> Option<Instant> {
    (timeout != Duration::MAX).then(|| deadline_after(Instant::now(), timeout))?
}

fn has_passed(deadline: Option<Instant>) -> bool {
    deadline.is_some_and(|deadline| Instant::now() > deadline)
}

impl Debug for Attempts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Attempts")
            .field("policy", &self.policy)
            .field("failures", &self.failures)
            .field("deadline", &self.deadline)
            .finish_non_exhaustive()
    }
}
