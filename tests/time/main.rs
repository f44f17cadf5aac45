//! Timeouts, and the two things built straight on them: contexts and the semaphore.

#[path = "../support/mod.rs"]
mod support;

mod ctx;
mod current;
mod semaphore;
mod streams;
mod timer;
