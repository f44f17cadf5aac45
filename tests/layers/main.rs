//! The tower layers: called directly on a paused clock, and in real servers on loopback.

#[path = "../support/heap.rs"]
mod heap;
#[path = "../errors/log.rs"]
mod log;
#[path = "../support/mod.rs"]
mod support;

mod auto_traits;
mod bodies;
mod deadlines;
mod events;
mod group;
mod harness;
mod headers;
mod memory;
mod servers;
mod streams;
mod websocket;
mod with_axum;
mod with_tonic;
