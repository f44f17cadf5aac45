//! How failures read, convert, and reach `tracing`.

#[path = "../support/mod.rs"]
mod support;

mod bounds;
mod conversions;
mod echoes;
mod events;
mod failures;
mod log;
mod messages;
mod root_causes;
mod wait_group;
