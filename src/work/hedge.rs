//! When each attempt of a hedge starts, whether the attempts are spawned or run in place.

use std::time::Duration;

use crate::base::shim::Instant;
use crate::time::deadline_after;

pub(crate) struct HedgeSchedule {
    delay: Duration,
    attempts: usize,
    started: usize,
    /// The number of failures that have each let one more attempt start.
    replaced: usize,
    next: NextAttempt,
}

/// When the next attempt starts, unless a failure comes first.
#[derive(Clone, Copy)]
pub(crate) enum NextAttempt {
    Now,
    At(Instant),
    /// The delay means never.
    AfterAFailure,
}

impl HedgeSchedule {
    pub(crate) fn new(delay: Duration, attempts: usize) -> Self {
        Self {
            delay,
            attempts,
            started: 0,
            replaced: 0,
            next: NextAttempt::Now,
        }
    }

    pub(crate) fn replaced(&self) -> usize {
        self.replaced
    }

    /// `None` once every attempt has started. `failures` are all those so far.
    pub(crate) fn next(&self, failures: usize) -> Option<NextAttempt> {
        let is_due = self.is_due_by_time() || failures > self.replaced;
        (self.started < self.attempts).then_some(if is_due { NextAttempt::Now } else { self.next })
    }

    /// Counts an attempt that is due, and returns its index.
    pub(crate) fn start(&mut self, failures: usize) -> usize {
        if !self.is_due_by_time() {
            self.replace_one_of(failures);
        }
        self.next = match self.replace_one_of(failures) {
            true => NextAttempt::Now,
            false => deadline_after(Instant::now(), self.delay)
                .map_or(NextAttempt::AfterAFailure, NextAttempt::At),
        };
        self.started += 1;
        self.started - 1
    }

    fn is_due_by_time(&self) -> bool {
        match self.next {
            NextAttempt::Now => true,
            NextAttempt::At(at) => at <= Instant::now(),
            NextAttempt::AfterAFailure => false,
        }
    }

    /// Returns whether one was left to replace.
    fn replace_one_of(&mut self, failures: usize) -> bool {
        let is_left = failures > self.replaced;
        self.replaced += usize::from(is_left);
        is_left
    }
}
