//! What runs on tokio for each kind of task. Each kind that the group spawns is a `Task`, which
//! calls `finish` once.

mod blocking;
#[cfg(feature = "tower")]
pub(super) mod external;
mod graceful;
mod local;
mod plain;
mod task;
mod watchdog;
