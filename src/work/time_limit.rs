//! Task timeouts and graces.

use std::task::{Context, Poll};
use std::time::Duration;

use crate::error::{Error, Reason};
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
    pub(crate) fn start(duration: Duration) -> Option<Self> {
        let deadline = deadline_after(Instant::now(), duration)?;
        Some(Self { duration, deadline })
    }

    /// Polls `work`, and gives `None` if that has to wait although the time is up.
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
    pub(crate) fn has_run_out(self) -> bool {
        self.duration.is_zero() || self.deadline < Instant::now()
    }

    pub(crate) fn exceeded<E>(self) -> Error<E> {
        Error::new(Reason::TimedOut(self.duration))
    }
}
