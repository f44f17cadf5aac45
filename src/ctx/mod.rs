//! Cancellation with a deadline and a cause.

// These two come first, so that rustdoc lists their methods first.
mod handle;
mod waiter;

mod bridge;
mod cancelled;
mod deadline;
mod from_token;
mod guard;
mod node;
mod wait_limits;
mod watchers;

pub use cancelled::Cancelled;
pub use guard::CtxGuard;
pub use handle::Ctx;
pub(crate) use node::{DeadlineObserver, Listener};
pub(crate) use waiter::Waiter;
