//! The tower layers, which carry a deadline from a client to a server.

mod body;
mod client;
mod future;
mod headers;
mod refusal;
mod request;
mod server;
mod streaming;

pub use body::DeadlineBody;
pub use client::{PropagateDeadlineLayer, PropagateDeadlineService};
pub use future::DeadlineFuture;
pub use server::{DeadlineLayer, DeadlineService};
pub use streaming::{StreamingDeadlineFuture, StreamingDeadlineLayer, StreamingDeadlineService};
