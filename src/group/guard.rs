//! Runs a user's future so that every way it can end becomes an [`Outcome`].

use std::fmt::Debug;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use crate::error::{Error, Reason, catch, quietly};
use crate::time::{Expiry, Timer};

/// How a task ended.
pub(crate) enum Outcome<T, E> {
    Value(T),
    Failure(Error<E>),
    /// Dropped or refused by a cancellation.
    Stopped,
    /// It failed, and the failure has been dealt with.
    Reported,
}

impl<T, E: Debug + 'static> From<Result<T, E>> for Outcome<T, E> {
    #[inline]
    fn from(result: Result<T, E>) -> Self {
        match result {
            Ok(value) => Self::Value(value),
            Err(error) => Self::Failure(Error::returned(error)),
        }
    }
}

impl<T, E> Outcome<T, E> {
    /// Runs a destructor that belongs to the task, and counts its panic as the task's failure.
    #[inline]
    pub(crate) fn after_cleanup(self, cleanup: impl FnOnce()) -> Self {
        let Err(panic) = catch(cleanup) else {
            return self;
        };
        let panic = Error::panicked(panic);
        Self::Failure(match self {
            Self::Failure(first) => first.followed_by([panic]),
            other => {
                quietly(|| drop(other));
                panic
            }
        })
    }
}

/// Polls the future in `slot` by means of `poll`. When it ends, however it ends, it is dropped.
#[inline]
pub(super) fn poll_to_end<F, T, E>(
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

/// A task timeout, for one task or for each of a worker's in turn.
pub(crate) struct TimeLimit {
    duration: Duration,
    expiry: Expiry,
    timer: Timer,
}

impl TimeLimit {
    pub(crate) fn new(duration: Duration) -> Self {
        Self {
            duration,
            expiry: Expiry::After(duration),
            timer: Timer::new(),
        }
    }
}

/// Polls `future`, and fails it once `limit` has run out.
#[inline]
pub(super) fn poll_within<F, T, E>(
    limit: Option<&mut TimeLimit>,
    future: Pin<&mut F>,
    cx: &mut Context<'_>,
) -> Poll<Outcome<T, E>>
where
    F: Future<Output: Into<Outcome<T, E>>>,
{
    let Some(limit) = limit else {
        return future.poll(cx).map(Into::into);
    };
    let polled = limit
        .expiry
        .poll_with(&mut limit.timer, cx, |cx| future.poll(cx));
    polled.map(|result| match result {
        Ok(output) => output.into(),
        Err(_) => Outcome::Failure(Error::new(Reason::TimedOut(limit.duration))),
    })
}

/// Polls the future in `slot` as a task would be polled, but in place. At its end, `limit` is
/// made ready for the next.
#[inline]
pub(crate) fn poll_guarded<F, T, E>(
    slot: Pin<&mut Option<F>>,
    mut limit: Option<&mut TimeLimit>,
    cx: &mut Context<'_>,
) -> Poll<Result<T, Error<E>>>
where
    F: Future<Output = Result<T, E>>,
    E: Debug + 'static,
{
    let outcome = ready!(poll_to_end(slot, |future| poll_within(
        limit.as_deref_mut(),
        future,
        cx
    )));
    if let Some(limit) = limit {
        limit.expiry = Expiry::After(limit.duration);
    }
    Poll::Ready(match outcome {
        Outcome::Value(value) => Ok(value),
        Outcome::Failure(error) => Err(error),
        Outcome::Stopped | Outcome::Reported => unreachable!("a `Result` is neither"),
    })
}
