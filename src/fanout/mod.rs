//! Fan-out in one call. All of it runs on a group, which does the cancelling and ranks the errors.

mod map;
mod pool;
mod race;
mod try_join;

pub use pool::{SubmitError, Ticket, WorkerPool};
pub use try_join::FutureTuple;
