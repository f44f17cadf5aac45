//! Hostile surroundings: runtimes that go away or lack a part, and user code that misbehaves.

#[path = "../support/mod.rs"]
mod support;

mod destructors;
mod reentry;
mod runtimes;
mod stalls;
