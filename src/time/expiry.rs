//! When a wait is over: the rules that every timed call shares.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::task::coop;

use super::{Elapsed, Timer, deadline_after};
use crate::base::shim::Instant;

/// The time limit of one wait.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Expiry {
    /// A duration that has not started to count.
    After(Duration),
    /// A duration that is counting, and ends at this instant.
    Counting(Instant),
    /// Like `Counting`, but it also reads the clock, in case the timer is late.
    ByTheClock(Instant),
    At(Instant),
    Never,
}

impl Expiry {
    /// Polls `work`, and if that has to wait, the time limit.
    pub(crate) fn poll_with<T>(
        &mut self,
        timer: &mut Timer,
        cx: &mut Context<'_>,
        work: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Result<T, Elapsed>> {
        let had_budget = coop::has_budget_remaining();
        match work(cx) {
            Poll::Ready(value) => Poll::Ready(Ok(value)),
            Poll::Pending => self.poll(timer, had_budget, cx).map(Err),
        }
    }

    fn poll(&mut self, timer: &mut Timer, had_budget: bool, cx: &mut Context<'_>) -> Poll<Elapsed> {
        match *self {
            Self::Never => return Poll::Pending,
            Self::At(deadline) if deadline <= Instant::now() => {}
            // The work had no chance to run, so its value may be waiting: yield and try again.
            _ if !had_budget => {
                drop(ready!(coop::poll_proceed(cx)));
                return self.poll(timer, true, cx);
            }
            Self::ByTheClock(deadline) if deadline < Instant::now() => {}
            Self::At(deadline) | Self::Counting(deadline) | Self::ByTheClock(deadline) => {
                ready!(timer.poll_until(deadline, cx));
            }
            Self::After(Duration::ZERO) => {}
            Self::After(duration) => {
                let Some(deadline) = deadline_after(Instant::now(), duration) else {
                    *self = Self::Never;
                    return Poll::Pending;
                };
                *self = Self::Counting(deadline);
                ready!(timer.poll_until(deadline, cx));
            }
        }
        // Timing out costs budget, so that a loop of zero timeouts lets other tasks run.
        if coop::has_budget_remaining() {
            let _ = coop::poll_proceed(cx).map(|budget| budget.made_progress());
        }
        Poll::Ready(Elapsed(()))
    }
}
