use std::borrow::Cow;
use std::{fmt, io};

use crate::base::TaskInfo;

/// Why a [`Ctx`](crate::Ctx) was cancelled.
///
/// A task can pass this error on with `?`. If the task's group has been cancelled, the task then
/// counts as stopped, and not as failed. A timeout counts in that way only if it is the task's own
/// deadline that has passed.
///
/// # Examples
///
/// ```
/// let ctx = taskgroup::Ctx::new();
/// ctx.cancel_with("shutting down");
/// let cause = ctx.cause().unwrap();
/// assert_eq!(cause.reason(), Some("shutting down"));
/// assert!(!cause.is_timeout());
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Cancelled(Cause);

#[derive(Clone, PartialEq, Eq)]
enum Cause {
    Plain,
    Reason(Cow<'static, str>),
    Deadline,
    Failure(TaskInfo),
}

impl Cancelled {
    pub(crate) const PLAIN: Self = Self(Cause::Plain);
    pub(crate) const DEADLINE: Self = Self(Cause::Deadline);
    pub(crate) const RUNTIME_GONE: Self =
        Self(Cause::Reason(Cow::Borrowed("the runtime shut down")));

    pub(crate) fn because(reason: Cow<'static, str>) -> Self {
        Self(Cause::Reason(reason))
    }

    pub(crate) fn by_failure_of(task: TaskInfo) -> Self {
        Self(Cause::Failure(task))
    }

    /// Returns `true` if the context was cancelled because its deadline passed.
    pub fn is_timeout(&self) -> bool {
        matches!(self.0, Cause::Deadline)
    }

    /// Returns the text that was given to [`Ctx::cancel_with`](crate::Ctx::cancel_with), if any.
    /// If the cause is that the runtime shut down, the text says so.
    pub fn reason(&self) -> Option<&str> {
        match &self.0 {
            Cause::Reason(reason) => Some(reason),
            _ => None,
        }
    }

    /// Returns the task whose failure cancelled its group, if that is the cause.
    pub fn failed_task(&self) -> Option<&TaskInfo> {
        match &self.0 {
            Cause::Failure(task) => Some(task),
            _ => None,
        }
    }

    /// Writes what follows "was cancelled" in a sentence.
    pub(crate) fn write_why(&self, f: &mut dyn fmt::Write) -> fmt::Result {
        match &self.0 {
            Cause::Plain => Ok(()),
            Cause::Reason(reason) => write!(f, ": {reason}"),
            Cause::Deadline => f.write_str(" because its deadline passed"),
            Cause::Failure(task) => write!(f, " because {task} failed"),
        }
    }
}

impl fmt::Display for Cancelled {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the operation was cancelled")?;
        self.write_why(f)
    }
}

impl std::error::Error for Cancelled {}

/// A deadline has the kind `TimedOut`, and any other cause has the kind `Other`.
impl From<Cancelled> for io::Error {
    fn from(cause: Cancelled) -> Self {
        // Not `Interrupted`, which I/O loops take as an order to retry.
        if cause.is_timeout() {
            Self::new(io::ErrorKind::TimedOut, cause)
        } else {
            Self::other(cause)
        }
    }
}
