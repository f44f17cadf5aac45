//! Fan-out in one call. All of it runs on a group, which does the cancelling and ranks the errors.

mod map;
mod pool;
mod race;
mod try_join;

pub use pool::{SubmitError, Ticket, WorkerPool};
pub use try_join::FutureTuple;

use crate::group::Builder;
use crate::work::OnError;

impl Builder {
    /// For a fan-out whose result has no way to leave a failed task out.
    pub(crate) fn keeping_failures(mut self) -> Self {
        if self.settings.on_error == OnError::Log {
            self.settings.on_error = OnError::Continue;
        }
        self
    }
}
