//! Answering under overload: the order of a queue, a limit that changes, jobs that belong to their
//! callers, and retries whose waits the caller chooses.

mod order;
mod pool_run;
mod run_with;
mod set_limit;
mod targets;
