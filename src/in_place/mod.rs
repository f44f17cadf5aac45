//! Fan-outs that run inside the caller's task. `call` is the future of them all, and each kind is
//! a `Plan` for it.

// In the order in which rustdoc is to list the methods.
mod handle;

mod map;

mod try_join;

mod race;
mod scope;

mod call;
mod input;
mod plan;
mod slots;
mod task;
mod tuple;
mod wakers;

pub use handle::InPlace;
pub use scope::{Scope, ScopeHandle};
