//! What every other module builds on: locks and the clock, ids, catching panics, and spawning.

mod capacity;
mod panic;
pub(crate) mod shim;
mod spawn;
mod task;
#[cfg(feature = "test-util")]
pub(crate) mod test_reports;

pub(crate) use capacity::{KEPT_CAPACITY, ShrinkIfEmpty};
pub(crate) use panic::{Panic, catch, catch_and_log, drop_each, wake_each};
pub(crate) use spawn::{ConsoleName, drop_on};
pub(crate) use task::Name;
pub use task::{TaskId, TaskInfo};
