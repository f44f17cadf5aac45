//! A group's links to the dropped groups that it waits for, and to the one that waits for it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::completion::Completion;
use super::group::Group;
use crate::shim::RuntimeId;
use crate::task::TaskId;

/// The task that dropped a group, if it was a task, and a number that is used once.
pub(super) type AdoptionKey = (Option<TaskId>, u64);

#[derive(Default)]
pub(crate) struct Nesting {
    /// Groups that were dropped inside our tasks, and still have tasks of their own.
    adopted: BTreeMap<AdoptionKey, Adopted>,
    adoptions: u64,
    /// The group that has adopted us, and our key there.
    pub(super) adopter: Option<(Arc<Group>, AdoptionKey)>,
    /// The runtime of our first task, if that is a current-thread one.
    pub(super) runs_on: Option<RuntimeId>,
}

pub(super) struct Adopted {
    pub(super) group: Weak<Group>,
    /// The current-thread runtime that has its tasks, if it was dropped inside that runtime.
    pub(super) driven_by: Option<RuntimeId>,
    /// That of the task that dropped it, if that task has a handle.
    pub(super) completion: Option<Arc<Completion>>,
}

impl Nesting {
    pub(super) fn has_adopted_any(&self) -> bool {
        !self.adopted.is_empty()
    }

    pub(super) fn adopted(&self) -> impl Iterator<Item = &Adopted> {
        self.adopted.values()
    }

    pub(super) fn dropped_by(&self, task: TaskId) -> impl Iterator<Item = &Adopted> {
        let its = self.adopted.range((Some(task), 0)..=(Some(task), u64::MAX));
        its.map(|(_, adopted)| adopted)
    }

    pub(super) fn insert(&mut self, dropped_by: Option<TaskId>, adopted: Adopted) -> AdoptionKey {
        self.adoptions += 1;
        let key = (dropped_by, self.adoptions);
        self.adopted.insert(key, adopted);
        key
    }

    pub(super) fn remove(&mut self, key: AdoptionKey) -> Option<Adopted> {
        self.adopted.remove(&key)
    }
}
