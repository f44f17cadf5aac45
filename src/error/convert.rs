//! Turning an error into another type.

use std::any::Any;
use std::convert::Infallible;
use std::fmt::{Debug, Display};
use std::io;

use super::{Details, Error, ErrorKind, Reason};

impl<E: Debug> Error<E> {
    /// Converts to the tasks' own error type.
    ///
    /// If the task returned an error, that comes back whole, with its sources and downcasts.
    /// A panic, timeout or cancellation is converted with `From`, which `anyhow::Error`,
    /// [`BoxError`](crate::BoxError), `io::Error` and `String` all provide. Give an error enum a
    /// variant that holds an `Error<Infallible>`. Failures that do not fit are logged.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::convert::Infallible;
    /// use taskgroup::TaskGroup;
    ///
    /// #[derive(Debug, thiserror::Error)]
    /// enum AppError {
    ///     #[error("no such user")]
    ///     NotFound,
    ///     #[error(transparent)]
    ///     Stopped(#[from] taskgroup::Error<Infallible>),
    /// }
    ///
    /// # #[tokio::main] async fn main() {
    /// let group = TaskGroup::<(), AppError>::new();
    /// group.spawn(async { Err(AppError::NotFound) });
    /// let result = group.wait().await.map_err(|error| error.flatten());
    /// assert!(matches!(result, Err(AppError::NotFound)));
    /// # }
    /// ```
    pub fn flatten(self) -> E
    where
        E: From<Error<Infallible>>,
    {
        self.take_task_error().unwrap_or_else(|mut error| {
            let others = std::mem::take(&mut error.0.others).into_iter();
            let (unfit, kept): (Vec<_>, _) = others.partition(|other| other.task_error().is_some());
            unfit.into_iter().for_each(Self::discard);
            error.0.others = kept;
            E::from(error.map(&|_| unreachable!("task errors were taken out above")))
        })
    }
}

impl<E> Error<E> {
    pub(crate) fn map<U>(self, convert: &impl Fn(E) -> U) -> Error<U> {
        let details = *self.0;
        let reason = match details.reason {
            Reason::Failed(error) => Reason::Failed(convert(error)),
            Reason::Panicked(panic) => Reason::Panicked(panic),
            Reason::Stopped(cause) => Reason::Stopped(cause),
            Reason::TimedOut(limit) => Reason::TimedOut(limit),
            Reason::OverranGrace(grace) => Reason::OverranGrace(grace),
            Reason::EmptyRace => Reason::EmptyRace,
        };
        let others = details.others.into_iter().map(|other| other.map(convert));
        Error(Box::new(Details {
            reason,
            group: details.group,
            task: details.task,
            others: others.collect(),
            unfinished: details.unfinished,
            still_running: details.still_running,
        }))
    }

    /// A copy for one of several callers. A panic's payload becomes its message.
    pub(crate) fn duplicate(&self) -> Self
    where
        E: Clone,
    {
        let details = &*self.0;
        let reason = match &details.reason {
            Reason::Failed(error) => Reason::Failed(error.clone()),
            Reason::Panicked(panic) => Reason::Panicked(panic.duplicate()),
            Reason::Stopped(cause) => Reason::Stopped(cause.clone()),
            Reason::TimedOut(limit) => Reason::TimedOut(*limit),
            Reason::OverranGrace(grace) => Reason::OverranGrace(*grace),
            Reason::EmptyRace => Reason::EmptyRace,
        };
        Self(Box::new(Details {
            reason,
            group: details.group.clone(),
            task: details.task.clone(),
            others: details.others.iter().map(Self::duplicate).collect(),
            unfinished: details.unfinished.clone(),
            still_running: details.still_running.clone(),
        }))
    }
}

/// Wraps the whole error. A timeout has the kind `TimedOut`, and a task's own `io::Error` lends
/// its kind.
impl<E: Debug + Display + Send + Sync + 'static> From<Error<E>> for io::Error {
    fn from(error: Error<E>) -> Self {
        let own = error
            .task_error()
            .and_then(|own| (own as &dyn Any).downcast_ref::<Self>());
        let kind = match own {
            Some(own) => own.kind(),
            None if error.kind() == ErrorKind::TimedOut => io::ErrorKind::TimedOut,
            None => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// Lets [`Error::flatten`] work for tasks that fail with a `String`.
impl From<Error<Infallible>> for String {
    fn from(error: Error<Infallible>) -> Self {
        error.log_all_but_the_first();
        error.to_string()
    }
}
