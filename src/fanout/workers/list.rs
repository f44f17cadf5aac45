//! What a snapshot shows of a map or a pool: its jobs, and not its workers.

use super::queue::QueueState;
use crate::group::WorkerStates;
use crate::snapshot::{self, Listing, PieceKind, Snapshot};
use crate::task::{TaskId, TaskInfo};
use crate::tree::Counts;

impl QueueState {
    pub(super) fn list(
        &self,
        workers: &WorkerStates,
        kind: PieceKind,
        listing: &mut Listing,
    ) -> Counts {
        let in_hand = || {
            let slots = self.workers.iter().enumerate();
            slots.filter_map(|(worker, slot)| slot.in_hand.as_ref().zip(workers.of(TaskId(worker))))
        };
        let mut add = |job: &TaskInfo, state| {
            listing.add_piece(job.id(), || Snapshot::piece(kind, job, state))
        };
        let queued = snapshot::State::of(false, workers.are_stopping(), true);
        if in_hand().all(|(job, state)| add(job, state)) {
            (self.queued_jobs()).all(|job| add(&job, queued));
        }
        let unfinished = self.taken - self.finished();
        let running = match workers.are_stopping() {
            true => in_hand().count(),
            false => unfinished,
        };
        Counts {
            running: running as u64,
            queued: self.queued() as u64,
            succeeded: self.succeeded as u64,
            failed: self.failed as u64,
            stopped: (unfinished - running) as u64,
        }
    }
}
