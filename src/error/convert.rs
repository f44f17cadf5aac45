//! Turning an error into another type.

use std::any::Any;
use std::convert::{Infallible, identity};
use std::fmt::{Debug, Display};
use std::sync::Arc;
use std::{io, mem};

use super::causes::{self, Message};
use super::inquiry::Detail;
use super::parts::DebugPart;
use super::returned::Copied;
use super::{Details, Error, ErrorKind, Reason, log};
use crate::base::catch_and_log;

impl<E: Debug> Error<E> {
    /// Returns the task's own error, or `None` after a panic, a timeout or a cancellation.
    ///
    /// Every failure that is not returned is logged. To keep this error when there is no task's
    /// error in it, use [`try_into_task_error`](Self::try_into_task_error).
    pub fn into_task_error(self) -> Option<E> {
        self.try_into_task_error().map_err(Self::discard).ok()
    }

    /// Returns the task's own error, and logs the [other failures](Self::others).
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::{ErrorKind, TaskGroup};
    ///
    /// # #[tokio::main] async fn main() {
    /// let group = TaskGroup::<(), u16>::new();
    /// group.spawn(async { Err(404) });
    /// let status = match group.wait().await.unwrap_err().try_into_task_error() {
    ///     Ok(status) => status,
    ///     Err(error) if error.kind() == ErrorKind::TimedOut => 504,
    ///     Err(_) => 500,
    /// };
    /// assert_eq!(status, 404);
    /// # }
    /// ```
    ///
    /// # Errors
    ///
    /// After a panic, a timeout or a cancellation, returns this error unchanged and logs nothing.
    pub fn try_into_task_error(mut self) -> Result<E, Self> {
        if self.task_error().is_some() {
            self.discard_all_but_the_first();
        }
        self.0.task_error.take().ok_or(self)
    }

    /// Returns the payload of the task's panic, which you can pass to
    /// [`std::panic::resume_unwind`]. The [other failures](Self::others) are logged.
    ///
    /// # Errors
    ///
    /// If the kind is not [`ErrorKind::Panicked`], returns this error unchanged and logs nothing.
    pub fn try_into_panic(mut self) -> Result<Box<dyn Any + Send>, Self> {
        if self.kind() == ErrorKind::Panicked {
            self.discard_all_but_the_first();
        }
        match self.0.record.reason {
            Reason::Panicked(panic) => Ok(panic.into_payload()),
            _ => Err(self),
        }
    }

    /// Converts this error to the tasks' own error type.
    ///
    /// If the task returned an error, you get that error back, with its sources and downcasts.
    /// A panic, a timeout or a cancellation is converted with `From`, which `anyhow::Error`,
    /// [`BoxError`](crate::BoxError), `io::Error` and `String` all provide. For an enum of your
    /// own, use [`impl_from!`](crate::impl_from) or [`flatten_with`](Self::flatten_with).
    ///
    /// A timeout or a cancellation keeps the messages of its first failure as its source. Any
    /// other failure that the result cannot hold is logged.
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::TaskGroup;
    ///
    /// #[derive(Debug, thiserror::Error)]
    /// enum AppError {
    ///     #[error("no such user")]
    ///     NotFound,
    ///     #[error(transparent)]
    ///     Interrupted(taskgroup::Interrupted),
    /// }
    /// taskgroup::impl_from!(AppError::Interrupted);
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
        self.__convert(identity, other)
    }

    /// What `impl_from!` expands to. It is not a part of the API.
    #[doc(hidden)]
    pub fn __convert<U>(self, own: fn(E) -> U, other: impl FnOnce(Error<Infallible>) -> U) -> U {
        match self.try_into_task_error() {
            Ok(error) => own(error),
            Err(error) => other(error.without_task_errors()),
        }
    }

    /// Takes the tasks' errors out of the others. Each is kept as the source, or else logged.
    fn without_task_errors(self) -> Error<Infallible> {
        let source = causes::source_among(&self.debug_parts());
        let Details {
            mut record, others, ..
        } = *self.0;
        let was_unread = record.forget_unread();
        record.source.take();
        let mut error = Error::from_parts(record, None);
        for (place, other) in (1..).zip(others) {
            if other.task_error().is_none() {
                error.0.others.push(Error::from_parts(other.0.record, None));
            } else if source == Some(place) {
                error.0.record.flattened_source = other.debug_part().copy_or_log();
                other.drop_and_log_panics();
            } else {
                other.discard();
            }
        }
        if was_unread {
            error = error.warning_of_unread_others();
        }
        error
    }
}

impl DebugPart<'_> {
    /// Copies the messages of a failure that is about to be dropped, and logs it if they are not all.
    fn copy_or_log(&self) -> Option<Arc<Message>> {
        let (mut copy, mut is_all) = (None, false);
        catch_and_log(|| {
            let sentence = self.sentence(Detail::ForCaller);
            let is_from_debug = !matches!(self.record.copied, Some(Copied::Messages(_)));
            let causes = self.record.copied_causes().cloned();
            copy = Some(Message::new(sentence.summary, is_from_debug, causes));
            is_all = sentence.others.is_empty();
        });
        if !is_all {
            self.log_unseen();
        }
        copy
    }
}

impl<E> Error<E> {
    /// Returns every error that a task returned: this error's own, and then those among the
    /// [others](Self::others), in order.
    ///
    /// Use it to report all the failures of a group, or to get the last failure of a
    /// [`Retry`](crate::Retry) that ran out of time. A failure that has no such error, as after a
    /// panic, is logged.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskgroup::{ErrorKind, Retry};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let retry = Retry::new().attempts(100).timeout(Duration::from_secs(1));
    /// let error = retry.run(|| async { Err::<(), u16>(503) }).await.unwrap_err();
    /// assert_eq!(error.kind(), ErrorKind::TimedOut);
    /// assert_eq!(error.into_task_errors(), [503]);
    /// # }
    /// ```
    pub fn into_task_errors(mut self) -> Vec<E> {
        self.0.record.mark_all_read();
        let others = mem::take(&mut self.0.others);
        let mut errors = Vec::new();
        for error in [self].into_iter().chain(others) {
            errors.extend(error.0.task_error);
            log::discard_all_but_the_task_error(error.0.record);
        }
        errors
    }

    /// Converts the tasks' errors, and keeps everything else as it is.
    pub(crate) fn map<U>(self, convert: &impl Fn(E) -> U) -> Error<U> {
        let Details {
            record,
            task_error,
            others,
        } = *self.0;
        let mut mapped = Error::from_parts(record, task_error.map(convert));
        for other in others {
            mapped.0.others.push(other.map(convert));
        }
        mapped
    }

    /// A copy for one of several callers. A panic's payload becomes its message.
    pub(crate) fn duplicate(&self) -> Self
    where
        E: Clone,
    {
        let mut copy = Self::from_parts(self.0.record.duplicate(), self.0.task_error.clone());
        for other in &self.0.others {
            copy.0.others.push(other.duplicate());
        }
        copy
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
        let mut parts = error.debug_parts();
        if let Some(source) = causes::source_among(&parts) {
            parts.remove(source);
        }
        log::all_but_the_first(&parts);
        format!("{error:#}")
    }
}
