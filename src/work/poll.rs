//! Polls a user's future so that every way it can end becomes an [`Outcome`].

use std::fmt::Debug;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::outcome::Outcome;
use crate::ctx::{Cancelled, Ctx, with_ctx, with_own};
use crate::error::{Error, Reason, catch, quietly};
use crate::shim::Instant;
use crate::time::{Expiry, Timer, deadline_after};

/// A task timeout or a grace that has begun to count.
#[derive(Clone, Copy)]
pub(crate) struct TimeLimit {
    pub(crate) duration: Duration,
    pub(crate) deadline: Instant,
}

impl TimeLimit {
    /// `None` if `duration` means never.
    #[inline]
    pub(crate) fn start(duration: Duration) -> Option<Self> {
        let deadline = deadline_after(Instant::now(), duration)?;
        Some(Self { duration, deadline })
    }

    /// Polls `work`, and gives `None` if that has to wait although the time is up.
    #[inline]
    pub(crate) fn poll_within<T>(
        limit: Option<Self>,
        timer: &mut Timer,
        cx: &mut Context<'_>,
        work: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Option<T>> {
        let mut expiry = match limit {
            None => return work(cx).map(Some),
            Some(limit) if limit.duration.is_zero() => Expiry::After(Duration::ZERO),
            Some(limit) => Expiry::ByTheClock(limit.deadline),
        };
        expiry.poll_with(timer, cx, work).map(Result::ok)
    }

    /// Whether the time is up by the clock. A zero limit means one try.
    #[inline]
    pub(crate) fn has_run_out(self) -> bool {
        self.duration.is_zero() || self.deadline < Instant::now()
    }

    pub(crate) fn exceeded<E>(self) -> Error<E> {
        Error::new(Reason::TimedOut(self.duration))
    }
}

/// Polls the future in `slot` by means of `poll`. When it ends, however it ends, it is dropped.
#[inline(always)]
pub(crate) fn poll_to_end<F, T, E>(
    mut slot: Pin<&mut Option<F>>,
    poll: impl FnOnce(Pin<&mut F>) -> Poll<Outcome<T, E>>,
) -> Poll<Outcome<T, E>> {
    let future = slot.as_mut().as_pin_mut().expect("polled after its end");
    let outcome = match catch(|| poll(future)) {
        Ok(Poll::Pending) => return Poll::Pending,
        Ok(Poll::Ready(outcome)) => outcome,
        Err(panic) => Outcome::Failure(Error::panicked(panic)),
    };
    Poll::Ready(outcome.after_cleanup(|| slot.set(None)))
}

/// Like `poll_to_end`, for a future that has neither a time limit nor a context.
pub(crate) fn poll_guarded<F, T, E>(
    slot: Pin<&mut Option<F>>,
    cx: &mut Context<'_>,
) -> Poll<Result<T, Error<E>>>
where
    F: Future<Output = Result<T, E>>,
    E: Debug + 'static,
{
    poll_to_end(slot, |future| future.poll(cx).map(Into::into)).map(|outcome| match outcome {
        Outcome::Value(value) => Ok(value),
        Outcome::Failure(error) => Err(error),
        Outcome::Stopped | Outcome::Reported => unreachable!("a `Result` is neither"),
    })
}

/// Polls a task, item or job by means of `poll`, which gives `None` once `limit` has run out.
/// `ctx` is its [current](Ctx::current) context, if it has asked for one.
#[inline(always)]
pub(crate) fn poll_work<F, T, E>(
    slot: Pin<&mut Option<F>>,
    ctx: &mut Option<Ctx>,
    limit: Option<TimeLimit>,
    poll: impl FnOnce(Pin<&mut F>) -> Poll<Option<F::Output>>,
) -> Poll<Outcome<T, E>>
where
    F: Future<Output: Into<Outcome<T, E>>>,
{
    let poll = |future: Pin<&mut F>| {
        poll(future).map(|output| match (output, limit) {
            (Some(output), None) => output.into(),
            (Some(output), Some(limit)) => match output.into() {
                // Its context has the same deadline, so the work may have heard of it first.
                Outcome::Failure(echo) if echo.is_echo() && limit.deadline <= Instant::now() => {
                    Outcome::Failure(limit.exceeded()).after_cleanup(|| drop(echo))
                }
                outcome => outcome,
            },
            (None, limit) => Outcome::Failure(limit.expect("only a limit runs out").exceeded()),
        })
    };
    let deadline = limit.map(|limit| limit.deadline);
    let outcome = ready!(with_own(ctx, deadline, || poll_to_end(slot, poll)));
    if ctx.is_some() {
        // Dropping the last handle cancels its token, which runs wakers.
        quietly(|| *ctx = None);
    }
    Poll::Ready(outcome)
}

/// Drops work that has not ended. Whoever was given its context hears of that first.
#[inline]
pub(crate) fn drop_work<F, T, E>(
    mut slot: Pin<&mut Option<F>>,
    mut ctx: Option<Ctx>,
    cause: impl FnOnce() -> Option<Cancelled>,
) -> Outcome<T, E> {
    if let Some(ctx) = &ctx {
        quietly(|| ctx.cancel_by(&cause().unwrap_or(Cancelled::PLAIN)));
    }
    Outcome::Stopped.after_cleanup(|| with_ctx(&mut ctx, || slot.set(None)))
}

/// Runs one piece of work at a time, each with its own time limit and context, on one timer.
pub(crate) struct Runner {
    timeout: Option<Box<Timeout>>,
    pub(crate) ctx: Option<Ctx>,
}

struct Timeout {
    duration: Duration,
    /// Set from the first poll of a piece of work until its end.
    limit: Option<TimeLimit>,
    timer: Timer,
}

impl Timeout {
    fn limit(&mut self) -> Option<TimeLimit> {
        self.limit = self.limit.or_else(|| TimeLimit::start(self.duration));
        self.limit
    }

    #[inline(never)]
    fn poll<F, T, E>(
        &mut self,
        slot: Pin<&mut Option<F>>,
        ctx: &mut Option<Ctx>,
        cx: &mut Context<'_>,
    ) -> Poll<Outcome<T, E>>
    where
        F: Future<Output: Into<Outcome<T, E>>>,
    {
        let limit = self.limit();
        let outcome = ready!(poll_work(slot, ctx, limit, |future| {
            TimeLimit::poll_within(limit, &mut self.timer, cx, |cx| future.poll(cx))
        }));
        self.limit = None;
        Poll::Ready(outcome)
    }
}

impl Runner {
    #[inline]
    pub(crate) fn new(timeout: Option<Duration>) -> Self {
        let timeout = timeout.map(|duration| {
            let (limit, timer) = (None, Timer::new());
            Box::new(Timeout {
                duration,
                limit,
                timer,
            })
        });
        Self { timeout, ctx: None }
    }

    /// Calls the closure that makes the next future. It counts as a part of that work.
    #[inline]
    pub(crate) fn make<F, E>(
        &mut self,
        mut slot: Pin<&mut Option<F>>,
        make: impl FnOnce() -> F,
    ) -> Result<(), Error<E>> {
        let limit = self.timeout.as_mut().and_then(|timeout| timeout.limit());
        let deadline = limit.map(|limit| limit.deadline);
        let made = with_own(&mut self.ctx, deadline, || catch(|| slot.set(Some(make()))));
        made.map_err(|panic| {
            self.timeout.iter_mut().for_each(|its| its.limit = None);
            self.ctx = None;
            Error::panicked(panic)
        })
    }

    #[inline]
    pub(crate) fn poll<F, T, E>(
        &mut self,
        slot: Pin<&mut Option<F>>,
        cx: &mut Context<'_>,
    ) -> Poll<Outcome<T, E>>
    where
        F: Future<Output: Into<Outcome<T, E>>>,
    {
        match &mut self.timeout {
            None => poll_work(slot, &mut self.ctx, None, |future| {
                future.poll(cx).map(Some)
            }),
            Some(timeout) => timeout.poll(slot, &mut self.ctx, cx),
        }
    }
}
