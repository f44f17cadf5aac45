//! A service's life: `Lifecycle`, `Stages`, `shutdown_signal` and `Retry::supervise`.

#[path = "../support/heap.rs"]
mod heap;
#[allow(dead_code, reason = "each binary uses its own part")]
#[path = "../errors/log.rs"]
mod log;
#[path = "../support/mod.rs"]
mod support;

mod busy_workers;
mod clean_ups;
mod harness;
mod inference;
mod property;
mod stages;
mod start;
mod stop_timeout;
mod supervise;
