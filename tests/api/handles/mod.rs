//! Awaiting or cancelling one task: `TaskHandle`, `ScopeHandle::cancel` and `Builder::blocking`.

mod accounts;
mod blocking;
mod cancelling;
mod deadlines;
mod failures;
mod keyed_jobs;
mod nesting;
mod scope;
mod stages;
mod tasks;
mod values;
