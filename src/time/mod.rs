//! Timeouts on a reusable `Sleep`. No other module touches one.

mod alarm;
mod callback;
mod clock;
mod expiry;
mod spares;
mod stream;
mod timeout;
mod timer;

pub(crate) use callback::{Callback, CallbackTimer};
pub(crate) use clock::{deadline_after, earlier, reachable};
pub(crate) use expiry::Expiry;
pub use stream::{IdleTimeout, StreamTimeoutExt, WithDeadline};
pub use timeout::{Elapsed, timeout, wait_with_deadline};
pub(crate) use timeout::{within, within_a_last_turn};
pub use timer::Timer;
