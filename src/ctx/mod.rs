//! Cancellation with a deadline and a cause.

// These two come first, so that rustdoc lists their methods first.
mod handle;
mod waiter;

mod cancelled;
mod deadline;
mod node;
mod token;
mod watchers;

pub use cancelled::Cancelled;
pub use handle::{Ctx, CtxGuard};
pub(crate) use node::{DeadlineObserver, Listener};
pub(crate) use waiter::Waiter;
#[cfg(feature = "tower")]
pub(crate) use waiter::WakerAddress;
