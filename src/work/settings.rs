use std::fmt::Debug;
use std::time::Duration;

use crate::error::Error;
use crate::shim::Handle;
use crate::task::Name;

/// What a task's failure does to its group. A panic and a task's timeout are failures too.
///
/// # Examples
///
/// ```
/// use taskgroup::{OnError, TaskGroup};
///
/// # #[tokio::main] async fn main() {
/// let group: TaskGroup<u32> = TaskGroup::builder().on_error(OnError::Log).build();
/// group.spawn(async { Err("bad request".into()) });
/// group.spawn(async { Ok(2) });
/// assert_eq!(group.wait().await.unwrap(), [2]);
/// # }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnError {
    /// The first failure cancels the siblings.
    #[default]
    Cancel,
    /// The siblings go on, and every failure is kept for the wait.
    Continue,
    /// The siblings go on, and failures are logged and left out of every result.
    Log,
}

/// The settings that still matter once the work has begun.
#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub(crate) name: Option<Name>,
    pub(crate) task_timeout: Option<Duration>,
    pub(crate) on_error: OnError,
    pub(crate) runtime: Option<Handle>,
}

impl Settings {
    /// Logs a failure, and gives it back unless the policy is to log and no more.
    pub(crate) fn triage<E: Debug>(&self, error: Error<E>) -> Option<Error<E>> {
        let error = error.in_group(self.name.as_ref());
        if self.on_error == OnError::Log {
            error.discard();
            return None;
        }
        error.log_occurred();
        Some(error)
    }
}

#[track_caller]
pub(crate) fn assert_some_attempts(attempts: usize) {
    assert!(attempts > 0, "0 attempts would never try: pass at least 1");
}
