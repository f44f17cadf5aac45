//! Hostile surroundings: runtimes that go away or lack a part, and user code that misbehaves.

mod destructors;
mod reentry;
mod runtimes;
mod stalls;
