//! The behaviour of `WaitGroup`, `SingleFlight`, `RateLimiter` and `Retry`.

mod rate_limiter;
mod retry;
mod single_flight;
mod wait_group;
