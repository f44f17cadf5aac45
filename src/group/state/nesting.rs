//! A group's links to the dropped groups that it waits for, and to the one that waits for it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::task::Waker;

use slab::Slab;

use super::completion::Completion;
use super::group::Group;
use crate::ctx::Cancelled;
use crate::shim::RuntimeId;
use crate::task::TaskId;

/// The piece of work that dropped a group.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Dropper {
    Task(TaskId),
    /// A job, an item or an attempt, by its index.
    Piece(usize),
    Owner,
}

/// The number is used once.
pub(super) type AdoptionKey = (Dropper, u64);

#[derive(Default)]
pub(crate) struct Adoptions {
    /// Groups that were dropped inside our work, and still have tasks of their own.
    adopted: BTreeMap<AdoptionKey, Adopted>,
    last_number: u64,
    /// The pieces whose futures have been dropped, and that end with the last of their groups.
    ending: BTreeMap<Dropper, PieceEnd>,
    /// The group that has adopted us, and our key there.
    pub(super) adopter: Option<(Arc<Group>, AdoptionKey)>,
    /// The groups whose work is waiting for us.
    pub(super) waiters: Slab<Weak<Group>>,
    /// We have adopted a group, or our work has waited for one.
    pub(super) has_waited: bool,
    pub(super) may_wait_for_itself: bool,
    /// The runtime of our first task, if that is a current-thread one.
    pub(super) runs_on: Option<RuntimeId>,
}

pub(super) struct Adopted {
    pub(super) group: Weak<Group>,
    /// The current-thread runtime that has its tasks, if it was dropped inside that runtime.
    pub(super) driven_by: Option<RuntimeId>,
}

/// What happens when a piece has ended: when its future, and the groups that it dropped, have.
#[derive(Default)]
pub(super) struct PieceEnd {
    pub(super) has_slot: bool,
    pub(super) handle: Option<(Arc<Completion>, Result<(), Cancelled>)>,
    pub(super) worker: Option<Waker>,
}

impl Adoptions {
    pub(super) fn has_adopted_any(&self) -> bool {
        !self.adopted.is_empty()
    }

    pub(super) fn adopted(&self) -> impl Iterator<Item = &Adopted> {
        self.adopted.values()
    }

    pub(super) fn dropped_by(&self, piece: Dropper) -> impl Iterator<Item = &Adopted> {
        let its = self.adopted.range((piece, 0)..=(piece, u64::MAX));
        its.map(|(_, adopted)| adopted)
    }

    pub(super) fn insert(&mut self, dropped_by: Dropper, adopted: Adopted) -> AdoptionKey {
        (self.last_number, self.has_waited) = (self.last_number + 1, true);
        let key = (dropped_by, self.last_number);
        self.adopted.insert(key, adopted);
        key
    }

    /// Returns the end of the piece that dropped the group, if that has now come.
    pub(super) fn remove(&mut self, key @ (piece, _): AdoptionKey) -> Option<PieceEnd> {
        self.adopted.remove(&key);
        let has_more = self.dropped_by(piece).next().is_some();
        (!has_more).then(|| self.ending.remove(&piece))?
    }

    /// Where to keep the end of a piece whose future has been dropped. `None` if it has come.
    pub(super) fn deferred_end(&mut self, piece: Dropper) -> Option<&mut PieceEnd> {
        let is_later = self.has_adopted_any() && self.dropped_by(piece).next().is_some();
        is_later.then(|| self.ending.entry(piece).or_default())
    }

    pub(super) fn ending_pieces(&self) -> usize {
        self.ending.len()
    }
}
