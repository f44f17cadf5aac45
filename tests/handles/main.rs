//! Awaiting or cancelling one task: `TaskHandle`, `ScopeHandle::cancel` and `Builder::blocking`.

#[path = "../support/heap.rs"]
mod heap;
#[allow(dead_code, reason = "each binary uses its own part")]
#[path = "../errors/log.rs"]
mod log;
#[path = "../support/mod.rs"]
mod support;

mod accounts;
mod blocking;
mod cancelling;
mod deadlines;
mod failures;
mod harness;
mod keyed_jobs;
mod memory;
mod nesting;
mod scope;
mod stages;
mod values;
