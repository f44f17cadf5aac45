//! Fan-outs that run inside the caller's task. `call` is the future of them all, `driver` does
//! its work, and each kind is a `Plan` for that.

// In the order in which rustdoc is to list the methods.
mod handle;

mod map;

mod try_join;

mod race;
mod scope;

mod call;
mod driver;
mod incidents;
mod input;
mod plan;
mod round;
mod scope_handle;
mod scope_plan;
mod slots;
mod task;
mod tuple;
mod wakers;

pub use handle::InPlace;
pub use scope::Scope;
pub use scope_handle::ScopeHandle;
