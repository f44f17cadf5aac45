//! The error of a group, and of everything built on one.

mod convert;
mod log;
mod message;
mod panic;

use std::any::Any;
use std::fmt;
use std::time::Duration;

pub(crate) use log::Unseen;
pub(crate) use panic::{Panic, catch, drop_each, quietly};

use crate::ctx::Cancelled;
use crate::task::{Name, TaskInfo};

/// Any error: the default error type of a [`TaskGroup`](crate::TaskGroup)'s tasks.
///
/// # Examples
///
/// ```
/// let error: taskgroup::BoxError = "no such user".into();
/// assert_eq!(error.to_string(), "no such user");
/// ```
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// What kind of thing went wrong.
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
    /// Cancellation dropped or refused some work.
    Cancelled,
    /// A deadline was missed, or a task ran over its timeout or its grace.
    TimedOut,
}

/// Why a group or one of its tasks did not succeed. `E` is the tasks' own error type.
///
/// This is a [`std::error::Error`] for any `E: Debug + Display`, so `?` works whether `E` is
/// `anyhow::Error`, [`BoxError`], `io::Error` or `String`. The price is that `E` is not offered as
/// [`source`](std::error::Error::source). To get the task's own error back, with its chain and
/// its downcasts, use [`flatten`](Self::flatten).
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
pub struct Error<E = BoxError>(Box<Details<E>>);

struct Details<E> {
    reason: Reason<E>,
    group: Option<Name>,
    task: Option<TaskInfo>,
    others: Vec<Error<E>>,
    unfinished: Vec<TaskInfo>,
    still_running: Vec<TaskInfo>,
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
    /// What kind of thing went wrong.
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

    /// The task that this error is about, or `None` if it is about a whole group.
    pub fn task(&self) -> Option<&TaskInfo> {
        self.0.task.as_ref()
    }

    /// The error that the task returned, if it returned one.
    pub fn task_error(&self) -> Option<&E> {
        match &self.0.reason {
            Reason::Failed(error) => Some(error),
            _ => None,
        }
    }

    /// The failures that came after this one, in order.
    pub fn others(&self) -> &[Self] {
        &self.0.others
    }

    /// The tasks that had not finished at the deadline.
    pub fn unfinished(&self) -> &[TaskInfo] {
        &self.0.unfinished
    }

    /// The tasks that could not be stopped, and were still running when the wait gave up.
    pub fn still_running(&self) -> &[TaskInfo] {
        &self.0.still_running
    }

    pub(crate) fn new(reason: Reason<E>) -> Self {
        Self(Box::new(Details {
            reason,
            group: None,
            task: None,
            others: Vec::new(),
            unfinished: Vec::new(),
            still_running: Vec::new(),
        }))
    }

    pub(crate) fn failed(error: E) -> Self {
        Self::new(Reason::Failed(error))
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
            && self.0.others.is_empty()
            && self.0.still_running.is_empty()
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

    /// Replaces each task named here with what `translate` gives for it, if anything.
    pub(crate) fn translate_tasks(&mut self, translate: &dyn Fn(&TaskInfo) -> Option<TaskInfo>) {
        let details = &mut *self.0;
        details.task = details.task.as_ref().and_then(translate);
        for tasks in [&mut details.unfinished, &mut details.still_running] {
            *tasks = tasks.iter().filter_map(translate).collect();
            tasks.sort_by_key(TaskInfo::id);
        }
        for other in &mut details.others {
            other.translate_tasks(translate);
        }
    }
}

impl<E: fmt::Debug> Error<E> {
    /// Takes the error that the task returned, if it returned one. Everything else is logged.
    pub fn into_task_error(self) -> Option<E> {
        self.take_task_error().map_err(Self::discard).ok()
    }

    /// Takes a panic's payload, for [`std::panic::resume_unwind`]. Everything else is logged.
    ///
    /// # Errors
    ///
    /// Gives the error back whole if its kind is not [`ErrorKind::Panicked`].
    pub fn try_into_panic(mut self) -> Result<Box<dyn Any + Send>, Self> {
        if self.kind() == ErrorKind::Panicked {
            self.discard_all_but_the_first();
        }
        match self.0.reason {
            Reason::Panicked(panic) => Ok(panic.into_payload()),
            _ => Err(self),
        }
    }

    fn take_task_error(mut self) -> Result<E, Self> {
        if self.task_error().is_some() {
            self.discard_all_but_the_first();
        }
        match self.0.reason {
            Reason::Failed(error) => Ok(error),
            _ => Err(self),
        }
    }
}
