//! The tower layers: called directly on a paused clock, and in real servers on loopback.

mod auto_traits;
mod bodies;
mod deadlines;
mod direct_calls;
mod events;
mod group;
mod headers;
mod memory;
mod servers;
mod streams;
mod with_axum;
mod with_tonic;
