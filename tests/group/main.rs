//! How a group starts, limits, stops and reports its tasks.

#[path = "../support/mod.rs"]
mod support;

mod deadlines;
mod limits;
mod nesting;
mod results;
mod shutdown;
mod spawning;
mod stopping;
mod task_timeouts;
