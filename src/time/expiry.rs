//! When a wait is over: the rules that every timed call shares.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::task::coop;
use tokio::time::Instant;

use super::{Elapsed, Timer};

/// Anything further off than a century is never. tokio's timers overflow near the largest
/// `Instant`, and a paused clock would leap towards it.
const HORIZON: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

/// `start + duration`, or `None` for never.
#[inline]
pub(crate) fn deadline_after(start: Instant, duration: Duration) -> Option<Instant> {
    if duration > HORIZON {
        return None;
    }
    start.checked_add(duration)
}

/// `deadline`, or `None` if it is so far off that it means never.
pub(crate) fn reachable(deadline: Instant) -> Option<Instant> {
    (deadline.saturating_duration_since(Instant::now()) <= HORIZON).then_some(deadline)
}

/// The earlier of two deadlines, where `None` is never.
pub(crate) fn earlier(a: Option<Instant>, b: Option<Instant>) -> Option<Instant> {
    a.into_iter().chain(b).min()
}

/// The time limit of one wait.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Expiry {
    /// A duration that has not started to count.
    After(Duration),
    /// A duration that is counting, and ends at this instant.
    Counting(Instant),
    At(Instant),
    Never,
}

impl Expiry {
    /// Polls `work`, and if that has to wait, the time limit.
    #[inline]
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
            Self::At(deadline) | Self::Counting(deadline) => ready!(timer.poll_until(deadline, cx)),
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
