//! A service's life: `Lifecycle`, `Stages`, `shutdown_signal` and `Retry::supervise`.

mod busy_workers;
mod clean_ups;
mod inference;
mod property;
mod stages;
mod start;
mod stop_timeout;
mod supervise;
mod timeline;
