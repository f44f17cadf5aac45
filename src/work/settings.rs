use std::time::Duration;

use crate::base::Name;
use crate::base::shim::Handle;

/// What a group does when one of its tasks fails. Set it with
/// [`Builder::on_error`](crate::Builder::on_error).
///
/// A task fails when it returns an error, panics, or takes longer than its
/// [timeout](crate::Builder::task_timeout) or its grace.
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
    /// The first failure cancels the other tasks, and the wait returns it. This is the default. Use
    /// it when you need all the results or none.
    #[default]
    Cancel,
    /// The other tasks go on, and the group keeps every failure. [`wait`](crate::TaskGroup::wait)
    /// returns the first, with the rest under [`Error::others`](crate::Error::others).
    /// [`wait_all`](crate::TaskGroup::wait_all) returns each task's own result.
    Continue,
    /// The other tasks go on. Each failure is logged as an `ERROR` event with `tracing`, and is
    /// left out of every result. Use it for a group that runs for a long time, such as a server's
    /// connections.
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

#[track_caller]
pub(crate) fn assert_some_slots(tasks: usize) {
    assert!(
        tasks > 0,
        "a limit of 0 would never run a task: pass at least 1"
    );
}

#[track_caller]
pub(crate) fn assert_some_attempts(attempts: usize) {
    assert!(attempts > 0, "0 attempts would never try: pass at least 1");
}
