//! Looking at running work: snapshots, counts, and the paths in errors and events.

#[path = "../errors/log.rs"]
mod log;
#[path = "../support/mod.rs"]
mod support;

mod drawing;
mod events;
mod harness;
mod kinds;
mod moving;
mod requests;
mod services;
mod sizes;
mod states;
mod timeouts;
