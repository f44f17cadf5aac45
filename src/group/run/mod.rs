//! What runs on tokio for each kind of task. `body` is the only part that knows a task's types.

mod blocking;
mod body;
#[cfg(feature = "tower")]
pub(super) mod external;
mod graceful;
mod local;
mod task;
mod watchdog;

pub(crate) use body::{TaskBody, TaskWork};
