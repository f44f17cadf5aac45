//! The error of a group, and of everything built on one.

mod causes;
mod convert;
mod debug_form;
mod echo;
mod log;
mod message;
mod nested;
mod panic;
mod unread;

use std::any::Any;
use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use causes::{Copied, Message};
use debug_form::DebugForm;
pub(crate) use echo::Stop;
pub(crate) use log::Unseen;
pub(crate) use nested::Request;
pub(crate) use panic::{Panic, catch, drop_each, quietly};
use unread::UnreadFailures;

use crate::ctx::Cancelled;
use crate::task::{Name, TaskInfo};

/// A boxed error of any type. It is the default error type of a [`TaskGroup`](crate::TaskGroup)'s
/// tasks.
///
/// # Examples
///
/// ```
/// let error: taskgroup::BoxError = "no such user".into();
/// assert_eq!(error.to_string(), "no such user");
/// ```
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The kind of an [`Error`]: a failure, a panic, a cancellation or a timeout.
///
/// # Examples
///
/// ```
/// use taskgroup::{ErrorKind, TaskGroup};
///
/// # #[tokio::main] async fn main() {
/// let group: TaskGroup = TaskGroup::new();
/// group.spawn(std::future::pending());
/// group.cancel();
/// assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Cancelled);
/// # }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A task returned an error, or a race had nothing to run.
    Failed,
    /// A task panicked.
    Panicked,
    /// The work was cancelled before all of it had finished.
    Cancelled,
    /// A deadline passed, or a task ran for longer than its timeout or its grace period.
    TimedOut,
}

/// Why a group or one of its tasks did not succeed. `E` is the tasks' own error type.
///
/// There are two ways to pass it on:
///
/// - Use `?` to keep every message: which task failed, its error, and that error's causes. This
///   works whether `E` is [`BoxError`], `anyhow::Error`, `io::Error`, `String` or your own type.
/// - Use [`flatten`](Self::flatten) to get the task's own error back, so that you can match on it
///   or downcast it.
///
/// `{}` prints the message, and `{:#}` adds the causes. `{:?}` prints the message, the causes and
/// the [other failures](Self::others). A message can name lines of your source code, so log it and
/// do not send it to clients. The [guide to errors](crate::guide::errors) has more examples.
///
/// # Examples
///
/// ```
/// use taskgroup::{ErrorKind, TaskGroup};
///
/// # #[tokio::main] async fn main() {
/// let group = TaskGroup::<(), String>::new();
/// group.named("db").spawn(async { Err("no route".to_owned()) });
///
/// let error = group.wait().await.unwrap_err();
/// assert_eq!(error.kind(), ErrorKind::Failed);
/// assert_eq!(error.to_string(), r#"task "db" failed: no route"#);
/// assert_eq!(error.into_task_error().unwrap(), "no route");
/// # }
/// ```
///
/// # Sources
///
/// The [`source`](std::error::Error::source) of this error is a copy of messages, so it cannot be
/// downcast.
///
/// | What went wrong | The source |
/// |---|---|
/// | A task returned a `BoxError` or an `io::Error` | The messages of that error's sources. |
/// | A task returned an `anyhow::Error` | None, because the message has the causes already. |
/// | A task returned another type | Its `Debug` form, if that says more than its message. |
/// | A timeout or a cancellation | The first failure among the [others](Self::others), if any. |
///
/// [`Retry::run`](crate::Retry::run) accepts errors that borrow, so it cannot tell their type. It
/// treats a `BoxError` or an `io::Error` as it treats any other type.
pub struct Error<E = BoxError>(Box<Details<E>>);

struct Details<E> {
    reason: Reason<E>,
    copied: Option<Copied>,
    /// The kind of the stop, if that is all that the task returned.
    echoed: Option<ErrorKind>,
    /// The messages of the failure that was the source, until flattening took it out of `others`.
    flattened_source: Option<Arc<Message>>,
    /// Filled when first asked for, which is after the error has reached its caller.
    source: OnceLock<Option<Arc<Message>>>,
    group: Option<Name>,
    task: Option<TaskInfo>,
    others: Vec<Error<E>>,
    unfinished: Vec<TaskInfo>,
    still_running: Vec<TaskInfo>,
    unread: Option<UnreadFailures>,
}

#[derive(Debug)]
pub(crate) enum Reason<E> {
    Failed(E),
    Panicked(Panic),
    /// Dropped, refused or cut short, by a cancellation or a deadline.
    Stopped(Cancelled),
    TimedOut(Duration),
    OverranGrace(Duration),
    EmptyRace,
}

impl<E> Error<E> {
    /// Returns whether this is a failure, a panic, a cancellation or a timeout.
    pub fn kind(&self) -> ErrorKind {
        match &self.0.reason {
            Reason::Failed(_) | Reason::EmptyRace => ErrorKind::Failed,
            Reason::Panicked(_) => ErrorKind::Panicked,
            Reason::Stopped(cause) if !cause.is_timeout() => ErrorKind::Cancelled,
            Reason::Stopped(_) | Reason::TimedOut(_) | Reason::OverranGrace(_) => {
                ErrorKind::TimedOut
            }
        }
    }

    /// Returns the task that this error is about, or `None` if it is about a whole group.
    pub fn task(&self) -> Option<&TaskInfo> {
        self.0.task.as_ref()
    }

    /// Returns the task's own error, or `None` after a panic, a timeout or a cancellation.
    pub fn task_error(&self) -> Option<&E> {
        match &self.0.reason {
            Reason::Failed(error) => Some(error),
            _ => None,
        }
    }

    /// Returns the other failures, in the order in which they happened.
    ///
    /// In a group, these came after this one. If a [`Retry`](crate::Retry) timed out or was
    /// cancelled, this has the failure of its last attempt.
    pub fn others(&self) -> &[Self] {
        self.mark_others_read();
        &self.0.others
    }

    /// Returns the tasks that had not finished when the deadline passed.
    pub fn unfinished(&self) -> &[TaskInfo] {
        &self.0.unfinished
    }

    /// Returns the tasks that could not be stopped, and were still running when the wait gave up.
    pub fn still_running(&self) -> &[TaskInfo] {
        &self.0.still_running
    }

    pub(crate) fn new(reason: Reason<E>) -> Self {
        Self(Box::new(Details {
            reason,
            copied: None,
            echoed: None,
            flattened_source: None,
            source: OnceLock::new(),
            group: None,
            task: None,
            others: Vec::new(),
            unfinished: Vec::new(),
            still_running: Vec::new(),
            unread: None,
        }))
    }

    pub(crate) fn panicked(panic: Panic) -> Self {
        Self::new(Reason::Panicked(panic))
    }

    pub(crate) fn stopped(cause: Cancelled) -> Self {
        Self::new(Reason::Stopped(cause))
    }

    pub(crate) fn missed_deadline(unfinished: Vec<TaskInfo>) -> Self {
        Self::stopped(Cancelled::DEADLINE).with_unfinished(unfinished)
    }

    /// Whether all this says is that a cancellation or a deadline stopped some work.
    pub(crate) fn is_only_a_stop(&self) -> bool {
        matches!(self.0.reason, Reason::Stopped(_))
            && self.0.others.iter().all(Self::is_only_a_stop)
            && self.0.flattened_source.is_none()
            && self.0.still_running.is_empty()
    }

    /// Whether the task only passed on a stop: it returned a `Cancelled`, or an `Error` that is only
    /// a stop, and nothing else went wrong in it. This runs no user code.
    pub(crate) fn is_echo(&self) -> bool {
        self.0.echoed.is_some() && self.0.others.is_empty()
    }

    /// Blames `task` for this failure, and for those of its own destructors.
    pub(crate) fn in_task(mut self, task: TaskInfo) -> Self {
        for other in &mut self.0.others {
            other.0.task.get_or_insert_with(|| task.clone());
        }
        self.0.task = Some(task);
        self
    }

    pub(crate) fn in_group(mut self, group: Option<&Name>) -> Self {
        for other in &mut self.0.others {
            other.0.group = group.cloned();
        }
        self.0.group = group.cloned();
        self
    }

    /// Appends `later` to the others, keeping the list flat.
    pub(crate) fn followed_by(mut self, later: impl IntoIterator<Item = Self>) -> Self {
        for mut error in later {
            let nested = std::mem::take(&mut error.0.others);
            self.0.others.push(error);
            self.0.others.extend(nested);
        }
        self
    }

    pub(crate) fn with_unfinished(mut self, tasks: Vec<TaskInfo>) -> Self {
        self.0.unfinished = tasks;
        self
    }

    pub(crate) fn with_still_running(mut self, tasks: Vec<TaskInfo>) -> Self {
        self.0.still_running = tasks;
        self
    }
}

impl<E: fmt::Debug + 'static> Error<E> {
    /// The error of a task that returned `error`. This formats it, so call it outside our locks.
    #[cold]
    pub(crate) fn returned(error: E) -> Self {
        let mut messages = None;
        quietly(|| messages = Message::copy(&error));
        let mut this = Self::failed(error);
        this.0.copied = messages.map(Copied::Messages).or(this.0.copied.take());
        this
    }
}

impl<E: fmt::Debug> Error<E> {
    /// Like [`returned`](Self::returned), for an `E` that may borrow and so cannot be downcast.
    #[cold]
    pub(crate) fn failed(error: E) -> Self {
        let mut form = None;
        quietly(|| form = Some(DebugForm::beginning_of(&error)));
        let mut this = Self::new(Reason::Failed(error));
        this.0.echoed = form.as_ref().and_then(DebugForm::kind_of_stop);
        this.0.copied = form
            .filter(|_| !debug_form::is_anyhow::<E>())
            .map(Copied::DebugForm);
        this
    }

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
        match self.0.reason {
            Reason::Failed(error) => Ok(error),
            _ => Err(self),
        }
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
        match self.0.reason {
            Reason::Panicked(panic) => Ok(panic.into_payload()),
            _ => Err(self),
        }
    }
}
