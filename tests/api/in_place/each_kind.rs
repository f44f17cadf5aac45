//! Runs one scenario for each in-place call.

use crate::support::*;

/// Runs `test` on a paused clock for each kind: with a few tasks, which share the caller's waker,
/// and with so many that each has its own.
pub(crate) fn narrow_and_wide(test: impl AsyncFn(Kind, usize)) {
    for kind in IN_PLACE_CALLS {
        for count in [4, if kind.is_join() { 12 } else { 40 }] {
            println!("{kind:?} of {count}");
            run_paused(test(kind, count));
        }
    }
}
