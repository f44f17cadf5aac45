//! The attempt, or the supervised run, that is in progress.

use std::pin::Pin;

use crate::engine::{Owner, Piece, PieceId, PieceRole, WhoWaits};
use crate::report::Counts;

/// Dropping it drops the future as a piece of work, if that has not ended.
pub(super) struct RunningAttempt<'a, F> {
    pub(super) owner: &'a mut Owner,
    pub(super) piece: Piece,
    pub(super) future: Pin<&'a mut Option<F>>,
    /// The context is the caller's, and so is not ours to cancel.
    pub(super) borrows_ctx: bool,
    failed: u64,
}

impl<'a, F> RunningAttempt<'a, F> {
    /// `failures` have come before it in a row, which is also its number.
    pub(super) fn new(
        owner: &'a mut Owner,
        failures: usize,
        future: Pin<&'a mut Option<F>>,
    ) -> Self {
        let failed = failures as u64;
        owner.publish(&Counts {
            running: 1,
            failed,
            ..Counts::default()
        });
        Self {
            owner,
            piece: Piece::new(PieceId::new(PieceRole::Attempt, failures)),
            future,
            borrows_ctx: false,
            failed,
        }
    }
}

impl<F> Drop for RunningAttempt<'_, F> {
    fn drop(&mut self) {
        let Self {
            owner,
            piece,
            future,
            ..
        } = self;
        if future.is_some() && !self.borrows_ctx {
            owner.stop_with(piece, || future.set(None));
        } else if future.is_some() {
            owner.enter(piece, || future.set(None));
        }
        piece.end();
        // If it has not failed, the policy ends with it.
        owner.publish(&Counts {
            failed: self.failed + 1,
            ..Counts::default()
        });
        // A panic has skipped this.
        owner.end_poll(WhoWaits::TheCall);
    }
}
