//! The tower layers: called directly on a paused clock, and in real servers on loopback.

#[path = "../errors/log.rs"]
mod log;
#[path = "../support/mod.rs"]
mod support;

mod deadlines;
mod group;
mod harness;
