//! The ends of the timed waits, such as `wait_timeout`, on a context and on its ancestors.
//!
//! A wait's timer may be late, so work that is about to start compares these with the clock, as it
//! does a deadline. Unlike a deadline, a limit is set after the context is made and can be
//! withdrawn.

use crate::shim::{Instant, Mutex};
use crate::time::earlier;

#[derive(Default)]
pub(super) struct WaitLimits(Mutex<Limits>);

#[derive(Default)]
struct Limits {
    own: Vec<Instant>,
    /// Of all that were ever set here or above. It only says when to look at the ancestors' `own`.
    earliest: Option<Instant>,
}

impl WaitLimits {
    pub(super) fn add(&self, at: Instant) {
        self.0.lock().own.push(at);
        self.inherit(at);
    }

    pub(super) fn withdraw(&self, at: Instant) {
        let own = &mut self.0.lock().own;
        if let Some(index) = own.iter().position(|&each| each == at) {
            own.swap_remove(index);
        }
    }

    pub(super) fn inherit(&self, at: Instant) {
        let earliest = &mut self.0.lock().earliest;
        *earliest = earlier(*earliest, Some(at));
    }

    pub(super) fn earliest(&self) -> Option<Instant> {
        self.0.lock().earliest
    }

    pub(super) fn own_has_passed(&self, now: Instant) -> bool {
        self.0.lock().own.iter().any(|&at| at < now)
    }
}
