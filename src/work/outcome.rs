use super::any_error::AnyError;
use crate::error::{Error, Stop, catch};

/// How a piece of work ended.
pub(crate) enum Outcome<E = AnyError> {
    /// The value is still in the work's [`Slot`](super::Slot).
    Value,
    Failure(Error<E>),
    /// Dropped or refused by a cancellation.
    Stopped,
    /// It failed, and the failure has been dealt with.
    Reported,
}

impl<E> Outcome<E> {
    /// Runs a destructor that belongs to the task, and counts its panic as the task's failure.
    pub(crate) fn after_cleanup(self, cleanup: impl FnOnce()) -> Self {
        let Err(panic) = catch(cleanup) else {
            return self;
        };
        let panic = Error::panicked(panic);
        Self::Failure(match self {
            Self::Failure(first) => first.followed_by([panic]),
            _ => panic,
        })
    }

    /// A task that only passes on its own stop was stopped, and has not failed.
    pub(crate) fn unless_echo(self, its_own: impl FnOnce() -> Option<Stop>) -> Self {
        match self {
            Self::Failure(error) if error.is_echo_of(its_own) => {
                Self::Stopped.after_cleanup(|| drop(error))
            }
            other => other,
        }
    }
}
