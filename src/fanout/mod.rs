//! Fan-out in one call. All of it runs on a group, which does the cancelling and ranks the errors.

mod blocking;
mod map;
mod pool;
mod race;
mod try_join;
mod workers;

pub use pool::{SubmitError, Ticket, WorkerPool};
pub use try_join::FutureTuple;
