//! How failures read, convert, and reach `tracing`.

#[path = "../support/heap.rs"]
mod heap;
#[path = "../support/mod.rs"]
mod support;

mod backtraces;
mod bounds;
mod conversions;
mod deep_nesting;
mod echoes;
mod events;
mod failures;
mod hidden_failures;
mod log;
mod messages;
mod own_enum;
mod own_timeouts;
mod properties;
mod root_causes;
mod secrets;
mod wait_group;
