//! Looking at running work: snapshots, counts, and the paths in errors and events.

mod drawing;
mod events;
mod moving;
mod owners;
mod requests;
mod services;
mod sizes;
mod states;
mod timeouts;
mod trees;
mod waits;
