//! What runs on tokio for each kind of task. Each kind is a `Task`, which calls `finish` once.

mod blocking;
mod graceful;
mod local;
mod plain;
mod task;
mod watchdog;
