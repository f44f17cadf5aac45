//! Primitives with timeouts. Each is a cheap `Clone` handle.

mod rate_limiter;
mod semaphore;
mod single_flight;
mod wait_group;
mod wait_list;

pub use rate_limiter::RateLimiter;
pub use semaphore::{Permit, Semaphore};
pub use single_flight::SingleFlight;
pub use wait_group::{Draining, WaitGroup, WaitGuard};
