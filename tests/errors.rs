//! How failures read, convert, and reach `tracing`.

mod support;

mod errors {
    mod backtraces;
    mod bounds;
    mod conversions;
    mod deep_nesting;
    mod echoes;
    mod events;
    mod failures;
    mod hidden_failures;
    mod messages;
    mod own_enum;
    mod own_timeouts;
    mod properties;
    mod root_causes;
    mod secrets;
    mod wait_group;
}

#[global_allocator]
static ALLOCATOR: support::heap::Counting = support::heap::Counting;
