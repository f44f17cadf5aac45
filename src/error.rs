//! The error of a group, and of everything built on one.

mod acquire;
mod causes;
mod convert;
mod debug_form;
mod echo;
mod inquiry;
mod interrupted;
mod log;
mod message;
mod nesting;
mod parts;
mod returned;
mod tidy;
mod unread;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crate::base::{Name, Panic, TaskInfo};
use crate::ctx::Cancelled;
use crate::report::{Overdue, Path, Snapshot};
use causes::Message;
use nesting::Nesting;
use returned::Copied;
use unread::UnreadFailures;

pub use acquire::AcquireError;
pub(crate) use echo::Stop;
pub use interrupted::Interrupted;
pub(crate) use log::LogOnDrop;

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
/// `{}` prints the message, and `{:#}` adds the causes. `{:?}` prints the message, the causes, the
/// [other failures](Self::others), and the paths to the nested work that a timeout left
/// [unfinished](Self::snapshot). A message can name lines of your source code, so log it and
/// do not send it to clients. For an error enum of your own, see [`impl_from!`](crate::impl_from).
/// The [guide to errors](crate::guide::errors) has more examples.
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
/// | A task returned an `anyhow::Error` | None, because the message has the causes, except for one that is a `Debug` form. |
/// | A task returned another type | Its `Debug` form, if that says more than its message. |
/// | A timeout or a cancellation | The first failure among the [others](Self::others), if any. |
///
/// [`Retry::run`](crate::Retry::run) accepts errors that borrow, so it cannot tell their type. It
/// treats a `BoxError` or an `io::Error` as it treats any other type.
///
/// # Deep nesting
///
/// A task's error may hold 32 levels of this crate's errors. One that holds more is replaced when the
/// task returns it, so that printing or dropping it cannot overflow the stack. The replacement counts
/// the levels that it leaves out, and keeps the innermost message and its causes:
/// `task "up" failed: 9965 more levels: task "db" failed: no route`.
///
/// - A `BoxError`, an `io::Error` or an `anyhow::Error` is replaced by one of the same type, and an
///   `io::Error` keeps its kind.
/// - For any other type, the kind is still `Failed`, but [`task_error`](Self::task_error) returns
///   `None`. If every level has such a type, the innermost error is known only by its `Debug` form.
///   `{:#}`, `{:?}` and logs then show it, and plain `{}` does not. Without the `anyhow` feature,
///   this is true of an `anyhow::Error` too.
/// - Context that you added in the levels that are left out goes with them. If those levels hold
///   other failures, the whole error is logged before it is replaced.
/// - `Retry::run` and `Attempts` count as a level but replace nothing, so your predicate sees every
///   error.
/// - The levels are counted through the first 16 KiB of your error's `Debug` form. An error that it
///   does not show there is not counted.
///
/// # Rare cases
///
/// - **Bounds.** `E` needs only `Debug`. With `Display` too, this is a [`std::error::Error`].
/// - **Inside an `anyhow::Error`,** `{:?}` prints only the message and the causes. `{:#?}` also
///   prints the other failures and the paths to unfinished work, and `downcast_ref` gives this error.
/// - **A `Debug` form as a source** is cut after 16 KiB, and may repeat a cause. It never appears in
///   plain `{}`. A string has no source, however long it is.
/// - **A `Debug` that you write by hand.** A group finds a cancellation that a task has passed on
///   through `Debug`. So show an [`Interrupted`] as `Name({error:?})`, and leave out no other
///   failure. A newtype whose `Debug` only forwards to a boxed error or a report is treated as that
///   error. Inside a `BoxError`, an `io::Error` or an anyhow error, such a newtype counts as a
///   cancellation only if it has no message and no source of its own.
/// - **Backtraces.** `Retry::run` and `Attempts` read an `anyhow::Error` through `Debug`, as
///   everything does without the `anyhow` feature. If backtraces are on, and its root cause is not a
///   string or an error of the operating system, events show that cause's `Debug` form. `{:?}`, and
///   `flatten` after a timeout, show its messages. For that, anyhow resolves the backtrace, which is
///   slow the first time.
/// - **Cost.** Messages are copied when a task fails, which formats its error. A task that succeeds
///   pays nothing.
pub struct Error<E = BoxError>(Box<Details<E>>);

struct Details<E> {
    record: Record,
    /// There is one if the reason is `Failed`.
    task_error: Option<E>,
    /// These have no others of their own.
    others: Vec<Error<E>>,
}

/// All that is known of an error, apart from what depends on the type `E`.
struct Record {
    reason: Reason,
    origin: Origin,
    copied: Option<Copied>,
    /// The stop that the task returned, if that is all that it returned.
    passed_on: Option<Stop>,
    /// A timeout of ours is somewhere in the task's error, perhaps beside a failure.
    holds_a_timeout: bool,
    /// The errors of ours inside the task's error.
    nesting: Nesting,
    /// The messages of the failure that was the source, until flattening took it out of `others`.
    flattened_source: Option<Arc<Message>>,
    /// Filled when first asked for, which is after the error has reached its caller.
    source: OnceLock<Option<Arc<Message>>>,
    unfinished: Vec<TaskInfo>,
    snapshot: Option<Arc<Snapshot>>,
    still_running: Vec<TaskInfo>,
    unread: Option<Box<UnreadFailures>>,
}

/// Where an error happened. Every event about it has these fields.
#[derive(Clone, Default)]
struct Origin {
    /// The work above the group.
    above: Path,
    group: Option<Name>,
    /// What has the name `group` is a retry.
    is_retry: bool,
    task: Option<TaskInfo>,
}

#[derive(Clone)]
pub(crate) enum Reason {
    /// The task returned an error.
    Failed,
    /// The task returned an error that was nested too deeply to keep, for which this message stands.
    TooDeep(String),
    Panicked(Panic),
    /// Dropped, refused or cut short, by a cancellation or a deadline.
    Stopped(Cancelled),
    TimedOut(Duration),
    OverranGrace(Duration),
    EmptyRace,
}

impl Record {
    fn new(reason: Reason) -> Self {
        Self {
            reason,
            origin: Origin::default(),
            copied: None,
            passed_on: None,
            holds_a_timeout: false,
            nesting: Nesting::default(),
            flattened_source: None,
            source: OnceLock::new(),
            unfinished: Vec::new(),
            snapshot: None,
            still_running: Vec::new(),
            unread: None,
        }
    }

    /// A copy for another caller. Only the original logs failures that go unread.
    fn duplicate(&self) -> Self {
        Self {
            reason: self.reason.clone(),
            origin: self.origin.clone(),
            copied: self.copied.clone(),
            passed_on: self.passed_on,
            holds_a_timeout: self.holds_a_timeout,
            nesting: self.nesting.clone(),
            flattened_source: self.flattened_source.clone(),
            source: OnceLock::new(),
            unfinished: self.unfinished.clone(),
            snapshot: self.snapshot.clone(),
            still_running: self.still_running.clone(),
            unread: None,
        }
    }

    fn kind(&self) -> ErrorKind {
        match &self.reason {
            Reason::Failed | Reason::TooDeep(_) | Reason::EmptyRace => ErrorKind::Failed,
            Reason::Panicked(_) => ErrorKind::Panicked,
            Reason::Stopped(cause) if !cause.is_timeout() => ErrorKind::Cancelled,
            Reason::Stopped(_) | Reason::TimedOut(_) | Reason::OverranGrace(_) => {
                ErrorKind::TimedOut
            }
        }
    }
}

impl<E> Error<E> {
    /// Returns whether this is a failure, a panic, a cancellation or a timeout.
    pub fn kind(&self) -> ErrorKind {
        self.0.record.kind()
    }

    /// Returns the task that this error is about, or `None` if it is about a whole group.
    pub fn task(&self) -> Option<&TaskInfo> {
        self.0.record.origin.task.as_ref()
    }

    /// Returns the task's own error, or `None` after a panic, a timeout or a cancellation.
    ///
    /// An error that has passed up through [more than 32 groups](Self#deep-nesting)
    /// is replaced by a shorter one, or by `None`.
    pub fn task_error(&self) -> Option<&E> {
        self.0.task_error.as_ref()
    }

    /// Returns the other failures, in the order in which they happened.
    ///
    /// In a group, these came after this one. If a [`Retry`](crate::Retry) timed out or was
    /// cancelled, this has the failure of its last attempt.
    ///
    /// The real failure may be here, behind a sibling's "channel closed". So under
    /// [`OnError::Cancel`](crate::OnError::Cancel), dropping the error logs a `WARN` event if there
    /// are failures here that you have neither read nor printed with `{:?}`.
    pub fn others(&self) -> &[Self] {
        self.0.record.mark_all_read();
        &self.0.others
    }

    /// Returns the tasks that had not finished when the deadline passed.
    pub fn unfinished(&self) -> &[TaskInfo] {
        &self.0.record.unfinished
    }

    /// Returns what was unfinished when time ran out, at every depth, as it was before any of it
    /// was dropped.
    ///
    /// There is one if a deadline, a task's timeout, a grace or a stop timeout ran out while work
    /// was running. It has at most 64 nodes, and follows the first branches to their deepest work
    /// before it includes anything else. `{:?}` prints the paths to the first few.
    ///
    /// A plain [`timeout`](crate::timeout) gives an [`Elapsed`](crate::Elapsed), which has none.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskgroup::TaskGroup;
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let tenants: TaskGroup = TaskGroup::builder().name("tenants").build();
    /// tenants.named("beta").spawn(async {
    ///     let pipeline: TaskGroup = TaskGroup::builder().name("pipeline").build();
    ///     pipeline.named("store").spawn(std::future::pending());
    ///     pipeline.wait().await?;
    ///     Ok(())
    /// });
    ///
    /// let error = tenants.wait_timeout(Duration::from_secs(5)).await.unwrap_err();
    /// assert_eq!(error.snapshot().unwrap().children()[0].name(), Some("beta"));
    /// assert!(format!("{error:?}").ends_with("unfinished: tenants/beta/pipeline/store"));
    /// # }
    /// ```
    pub fn snapshot(&self) -> Option<&Snapshot> {
        self.0.record.snapshot.as_deref()
    }

    /// Returns the tasks that could not be stopped, and were still running when the wait gave up.
    pub fn still_running(&self) -> &[TaskInfo] {
        &self.0.record.still_running
    }

    fn from_parts(record: Record, task_error: Option<E>) -> Self {
        Self(Box::new(Details {
            record,
            task_error,
            others: Vec::new(),
        }))
    }

    /// An error that no task returned.
    pub(crate) fn new(reason: Reason) -> Self {
        Self::from_parts(Record::new(reason), None)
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

    /// Blames `task` for this failure, and for those of its own destructors.
    pub(crate) fn in_task(mut self, task: TaskInfo) -> Self {
        for other in &mut self.0.others {
            other
                .0
                .record
                .origin
                .task
                .get_or_insert_with(|| task.clone());
        }
        // The snapshot of an item, a job or an attempt was taken by code that knows only its number.
        if let Some(snapshot) = self.0.record.snapshot.as_mut().and_then(Arc::get_mut) {
            snapshot.location.get_or_insert(task.location());
        }
        self.0.record.origin.task = Some(task);
        self
    }

    fn change_origins(mut self, change: &dyn Fn(&mut Origin)) -> Self {
        for other in &mut self.0.others {
            change(&mut other.0.record.origin);
        }
        change(&mut self.0.record.origin);
        self
    }

    pub(crate) fn in_group(self, group: Option<&Name>) -> Self {
        self.change_origins(&|origin| origin.group = group.cloned())
    }

    pub(crate) fn in_retry(self, name: Option<&Name>) -> Self {
        self.change_origins(&|origin| (origin.group, origin.is_retry) = (name.cloned(), true))
    }

    /// Says what work is above the group.
    pub(crate) fn below(self, above: &Path) -> Self {
        self.change_origins(&|origin| origin.above = above.clone())
    }

    pub(crate) fn with_snapshot(mut self, snapshot: Option<Snapshot>) -> Self {
        self.0.record.snapshot = snapshot.map(Arc::new);
        self
    }

    /// Adds what its owner noted at the deadline.
    pub(crate) fn overdue(mut self, overdue: Option<&Overdue>) -> Self {
        if let Some(Overdue { snapshot, above }) = overdue {
            self.0.record.snapshot = Some(Arc::clone(snapshot));
            self.0.record.origin.above = above.clone();
        }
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
        self.0.record.unfinished = tasks;
        self
    }

    pub(crate) fn with_still_running(mut self, tasks: Vec<TaskInfo>) -> Self {
        self.0.record.still_running = tasks;
        self
    }
}
