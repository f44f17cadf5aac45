//! Turning an error into another type.

use std::any::Any;
use std::convert::Infallible;
use std::fmt::{Debug, Display};
use std::sync::OnceLock;
use std::{io, mem};

use super::{Details, Error, ErrorKind, Message, Reason, quietly};

impl<E: Debug> Error<E> {
    /// Converts this error to the tasks' own error type.
    ///
    /// If the task returned an error, you get that error back, with its sources and downcasts.
    /// A panic, a timeout or a cancellation is converted with `From`, which `anyhow::Error`,
    /// [`BoxError`](crate::BoxError), `io::Error` and `String` all provide. For an enum of your
    /// own, add a variant that holds an `Error<Infallible>`, or use
    /// [`flatten_with`](Self::flatten_with).
    ///
    /// A timeout or a cancellation keeps the messages of its first failure as its source. Any
    /// other failure that the result cannot hold is logged.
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
        self.flatten_with(E::from)
    }

    /// Like [`flatten`](Self::flatten), but calls `other` to convert a panic, a timeout or a
    /// cancellation, so `E` needs no `From`.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskgroup::{ErrorKind, TaskGroup};
    ///
    /// #[derive(Debug, PartialEq)]
    /// enum ApiError {
    ///     TooSlow,
    ///     Internal(String),
    /// }
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let group = TaskGroup::<(), ApiError>::new();
    /// group.spawn(std::future::pending());
    /// let error = group.wait_timeout(Duration::from_secs(1)).await.unwrap_err();
    /// let error = error.flatten_with(|other| match other.kind() {
    ///     ErrorKind::TimedOut => ApiError::TooSlow,
    ///     _ => ApiError::Internal(format!("{other:#}")),
    /// });
    /// assert_eq!(error, ApiError::TooSlow);
    /// # }
    /// ```
    pub fn flatten_with(self, other: impl FnOnce(Error<Infallible>) -> E) -> E {
        self.try_into_task_error()
            .unwrap_or_else(|error| other(error.without_task_errors()))
    }

    /// Takes the tasks' errors out of the others. Each is kept as the source, or else logged.
    fn without_task_errors(mut self) -> Error<Infallible> {
        self.mark_others_read();
        let source = self.source_among_others();
        for (index, other) in mem::take(&mut self.0.others).into_iter().enumerate() {
            if other.task_error().is_none() {
                self.0.others.push(other);
            } else if source == Some(index) {
                self.keep_as_source(other);
            } else {
                other.discard();
            }
        }
        self.map(&|_| unreachable!("task errors were taken out above"))
    }

    fn keep_as_source(&mut self, failure: Self) {
        let mut is_all_kept = false;
        quietly(|| {
            let causes = failure.copied_causes().cloned();
            self.0.flattened_source = Some(Message::new(failure.sentence().to_string(), causes));
            is_all_kept = failure.nested_others().is_empty();
        });
        if is_all_kept {
            failure.drop_quietly();
        } else {
            failure.discard();
        }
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
            copied: details.copied,
            echoed: details.echoed,
            flattened_source: details.flattened_source,
            source: OnceLock::new(),
            group: details.group,
            task: details.task,
            others: others.collect(),
            unfinished: details.unfinished,
            still_running: details.still_running,
            unread: details.unread,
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
            copied: details.copied.clone(),
            echoed: details.echoed,
            flattened_source: details.flattened_source.clone(),
            source: OnceLock::new(),
            group: details.group.clone(),
            task: details.task.clone(),
            others: details.others.iter().map(Self::duplicate).collect(),
            unfinished: details.unfinished.clone(),
            still_running: details.still_running.clone(),
            unread: None,
        }))
    }
}

/// Wraps the whole error. If the task returned an `io::Error`, the result has the same kind. A
/// timeout has the kind `TimedOut`, and anything else has the kind `Other`.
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

/// Gives the message and its causes, so that [`Error::flatten`] works for tasks that fail with a
/// `String`. The other failures are logged.
impl From<Error<Infallible>> for String {
    fn from(error: Error<Infallible>) -> Self {
        error.others_but_the_source().for_each(Error::log_unseen);
        error.log_still_running();
        format!("{error:#}")
    }
}
