//! How far a group is past its deadline, and how long its graceful tasks still have.

use std::time::Duration;

use crate::shim::Instant;
use crate::time::deadline_after;

#[derive(Default)]
pub(crate) struct DeadlineState {
    /// When a deadline was found to have passed.
    pub(super) overdue_since: Option<Instant>,
    /// The deadline's runtime has shut down, so a wait has to keep the time itself.
    pub(super) timer_is_lost: bool,
    graces: Graces,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Graces {
    #[default]
    NotBegun,
    Began(Instant),
    /// By a shutdown that ran out of time. Graceful tasks are now aborted like plain ones.
    Cut,
}

impl DeadlineState {
    pub(super) fn begin_graces(&mut self) {
        if self.graces == Graces::NotBegun {
            self.graces = Graces::Began(Instant::now());
        }
    }

    pub(super) fn cut_graces(&mut self) {
        if !self.graces_are_cut() {
            self.graces = Graces::Cut;
            // The tasks have their allowance from now.
            self.overdue_since = self.overdue_since.map(|since| since.max(Instant::now()));
        }
    }

    pub(super) fn graces_are_cut(&self) -> bool {
        self.graces == Graces::Cut
    }

    /// `None` means never.
    pub(super) fn end_of(&self, grace: Duration) -> Option<Instant> {
        match self.graces {
            Graces::Began(at) => deadline_after(at, grace),
            Graces::NotBegun | Graces::Cut => deadline_after(Instant::now(), grace),
        }
    }
}
