//! A group's links to the dropped groups that it waits for, and to the one that waits for it.

use std::sync::{Arc, Weak};

use slab::Slab;

use crate::capacity::ShrinkIfEmpty;
use crate::shim::RuntimeId;

/// `G` is a group.
pub(crate) struct Nesting<G: ?Sized> {
    /// Groups that were dropped inside our tasks, and still have tasks of their own.
    adopted: Slab<Adopted<G>>,
    /// The group that has adopted us, and our key there.
    pub(super) adopter: Option<(Arc<G>, usize)>,
    /// The runtime of our first task, if that is a current-thread one.
    pub(super) runs_on: Option<RuntimeId>,
}

pub(super) struct Adopted<G: ?Sized> {
    pub(super) group: Weak<G>,
    /// The current-thread runtime that has its tasks, if it was dropped inside that runtime.
    pub(super) driven_by: Option<RuntimeId>,
}

impl<G: ?Sized> Nesting<G> {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            adopted: Slab::new(),
            adopter: None,
            runs_on: None,
        }
    }

    #[inline]
    pub(super) fn has_adopted_any(&self) -> bool {
        !self.adopted.is_empty()
    }

    pub(super) fn adopted(&self) -> impl Iterator<Item = &Adopted<G>> {
        self.adopted.iter().map(|(_, adopted)| adopted)
    }

    pub(super) fn insert(&mut self, adopted: Adopted<G>) -> usize {
        self.adopted.insert(adopted)
    }

    pub(super) fn remove(&mut self, key: usize) {
        self.adopted.remove(key);
        self.adopted.shrink_if_empty();
    }
}
