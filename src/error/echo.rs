//! Deciding whether a task's error is an echo: the stop from above, passed on, and no failure.

use super::{Error, ErrorKind};
use crate::ctx::Ctx;

/// How work was told to stop, or what its error passes on.
///
/// Work that has timed out has been cancelled too, so a stop explains any that is not greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stop {
    Cancellation,
    Timeout,
}

impl Stop {
    /// What has happened to the work whose context is `ctx`.
    #[cold]
    pub(crate) fn of(ctx: &Ctx) -> Option<Self> {
        if ctx.has_expired() {
            return Some(Self::Timeout);
        }
        ctx.is_cancelled_from_above().then_some(Self::Cancellation)
    }
}

impl<E> Error<E> {
    /// Whether the task only passed on `its_own` stop. A timeout that it set itself is a failure.
    pub(crate) fn is_echo_of(&self, its_own: impl FnOnce() -> Option<Stop>) -> bool {
        let passed_on = match self.0.echoed {
            Some(ErrorKind::TimedOut) => Stop::Timeout,
            _ => Stop::Cancellation,
        };
        self.is_echo() && Some(passed_on) <= its_own()
    }
}
