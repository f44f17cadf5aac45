//! The tower layers, which carry a deadline from a client to a server.

mod client;
mod future;
mod handler;
mod headers;
mod refusal;
mod server;

pub use client::{PropagateDeadlineLayer, PropagateDeadlineService};
pub use future::DeadlineFuture;
pub use server::{DeadlineLayer, DeadlineService};
