//! Timeouts, and the two things built straight on them: contexts and the semaphore.

mod ctx;
mod current;
mod semaphore;
mod streams;
mod timer;
