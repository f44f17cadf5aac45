//! How a group starts, limits, stops and reports its tasks.

mod cancel_task;
mod collecting;
mod deadlines;
mod limits;
mod local;
mod nesting;
mod results;
mod shutdown;
mod spawning;
mod stopping;
mod task_timeouts;
