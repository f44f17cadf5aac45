//! The real clock, busy workers, full queues and more than one runtime.
//!
//! These tests assert on counts and outcomes and never on speed, so they pass on a loaded machine.

mod support;

mod load {
    mod each_kind;

    mod blocking_tasks;
    mod chains;
    mod contexts;
    mod late_ends;
    mod late_starts;
    mod queued_destructors;
    mod ready_callers;
    mod runtimes;
    mod surroundings;
}

#[global_allocator]
static ALLOCATOR: support::heap::Counting = support::heap::Counting;
