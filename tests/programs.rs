//! Random programs, on a paused clock and on two workers.

#[allow(clippy::unit_arg, reason = "a step wraps a call that returns nothing")]
mod random_programs;
mod support;

use std::ops::Range;

use random_programs::search;
use support::{Clock, heap};

#[global_allocator]
static ALLOCATOR: heap::Counting = heap::Counting;

#[test]
fn programs_keep_the_laws_on_a_paused_clock() {
    search(0..2000, Clock::Paused);
}

#[test]
fn programs_keep_the_laws_on_two_workers() {
    search(0..1000, Clock::Real);
}

/// In the first, a request awaits work that has dropped the group whose task polls the request. In the
/// second, an in-place item drops two groups, of which one waits for the item's own group. In the
/// third, a hedge waits for the slot of an attempt that has dropped the group of the hedge's caller.
#[test]
fn the_rarest_programs_that_broke_a_law_keep_it() {
    for seed in [192_773, 548_860, 631_492] {
        search(seed..seed + 1, Clock::Paused);
    }
}

/// `PROGRAM_SEEDS` chooses others, as in `2000000..2000100`.
fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("PROGRAM_SEEDS") else {
        return 0..1_000_000;
    };
    let range = || {
        let (first, end) = text.split_once("..")?;
        Some(first.parse().ok()?..end.parse().ok()?)
    };
    range().expect("PROGRAM_SEEDS must be a range, such as 0..1000")
}

#[test]
#[ignore = "long: run it in release mode"]
fn a_million_programs_keep_the_laws_on_a_paused_clock() {
    search(seeds(), Clock::Paused);
}

#[test]
#[ignore = "long: run it in release mode"]
fn a_million_programs_keep_the_laws_on_two_workers() {
    search(seeds(), Clock::Real);
}
