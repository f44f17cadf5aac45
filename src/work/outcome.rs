use std::fmt::Debug;

use crate::error::{Error, Stop, catch, quietly};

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
    #[inline]
    pub(crate) fn map<U>(self, convert: impl FnOnce(T) -> U) -> Outcome<U, E> {
        match self {
            Self::Value(value) => Outcome::Value(convert(value)),
            Self::Failure(error) => Outcome::Failure(error),
            Self::Stopped => Outcome::Stopped,
            Self::Reported => Outcome::Reported,
        }
    }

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

    /// A task that only passes on its own stop was stopped, and has not failed.
    #[inline]
    pub(crate) fn unless_echo(self, its_own: impl FnOnce() -> Option<Stop>) -> Self {
        match self {
            Self::Failure(error) if error.is_echo_of(its_own) => {
                Self::Stopped.after_cleanup(|| drop(error))
            }
            other => other,
        }
    }

    /// Logs a failure, or drops a value, that no caller will see.
    pub(crate) fn discard(self)
    where
        E: Debug,
    {
        match self {
            Self::Failure(error) => error.discard(),
            other => quietly(|| drop(other)),
        }
    }
}
