//! Timeouts on a reusable `Sleep`. No other module touches one.

mod alarm;
mod expiry;
mod spares;
mod stream;
mod timeout;
mod timer;

pub(crate) use expiry::{Expiry, deadline_after, earlier, reachable};
pub use stream::{IdleTimeout, StreamTimeoutExt, WithDeadline};
pub use timeout::{Elapsed, timeout, wait_with_deadline};
pub(crate) use timeout::{within, within_a_last_turn};
pub use timer::Timer;
