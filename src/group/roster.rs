//! The part of a group's state that does not depend on its tasks' types: who is still alive.

use std::collections::BTreeMap;
use std::mem;
use std::sync::Weak;
use std::time::Duration;

use slab::Slab;
use tokio::time::Instant;

use super::family::{Adopter, Group};
use super::slots::{Heir, Slots};
use crate::shim::AtomicWaker;
use crate::task::TaskInfo;

/// An empty roster with room for more than this gives its memory back.
const KEPT_CAPACITY: usize = 1024;

/// The fields that every spawn writes come first, next to the lock.
#[repr(C)]
pub(super) struct Roster {
    /// Unfinished tasks, queued ones included.
    tasks: Slab<TaskInfo>,
    pub(super) spawned: usize,
    /// By key in `tasks`, for those that are not aborted. It is `Duration::MAX` for a blocking
    /// task. Kept apart so that plain tasks pay nothing for it.
    graces: BTreeMap<usize, Duration>,
    pub(super) slots: Slots,
    /// Failures that a watchdog is about to store.
    pub(super) reports_due: usize,
    /// Groups that were dropped inside our tasks, and still have tasks of their own.
    pub(super) orphans: Slab<Weak<dyn Group>>,
    /// The group that counts us among its orphans.
    pub(super) adopter: Option<Adopter>,
    pub(super) interest: Interest,
    /// When the graces began.
    graces_began: Option<Instant>,
    /// When a deadline was found to have passed.
    pub(super) overdue_since: Option<Instant>,
}

/// What the group's owner is waiting to hear of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Interest {
    Nothing,
    Idle,
    AnyChange,
}

/// The unfinished tasks of a group and of its orphans.
#[derive(Default)]
pub(super) struct Census {
    pub(super) tasks: Vec<TaskInfo>,
    /// How many of them will be dropped once their runtime gets to them.
    pub(super) stoppable: usize,
    pub(super) last_grace_ends: Option<Instant>,
}

impl Roster {
    pub(super) fn new(limit: Option<usize>) -> Self {
        Self {
            tasks: Slab::new(),
            graces: BTreeMap::new(),
            spawned: 0,
            slots: Slots::new(limit),
            reports_due: 0,
            orphans: Slab::new(),
            adopter: None,
            interest: Interest::Nothing,
            graces_began: None,
            overdue_since: None,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.tasks.len()
    }

    pub(super) fn info(&self, key: usize) -> &TaskInfo {
        &self.tasks[key]
    }

    /// Whether there is nothing left to wait for.
    #[inline]
    pub(super) fn is_idle(&self, cancelled: bool) -> bool {
        self.tasks.is_empty()
            && self.orphans.is_empty()
            && self.reports_due == 0
            && (cancelled || !self.slots.any_reserved())
    }

    /// Adds a task and returns its key.
    #[inline]
    pub(super) fn enrol(&mut self, info: TaskInfo, grace: Option<Duration>) -> usize {
        self.spawned += 1;
        if self.tasks.len() == self.tasks.capacity() && self.tasks.len() < KEPT_CAPACITY {
            // Growing holds the lock, so do it in few steps.
            self.tasks.reserve(16.max(7 * self.tasks.len()));
        }
        let key = self.tasks.insert(info);
        if let Some(grace) = grace {
            self.graces.insert(key, grace);
        }
        key
    }

    #[inline]
    pub(super) fn remove(&mut self, key: usize) -> TaskInfo {
        let info = self.tasks.remove(key);
        if !self.graces.is_empty() {
            self.graces.remove(&key);
        }
        if self.tasks.is_empty() && self.tasks.capacity() > KEPT_CAPACITY {
            self.tasks = Slab::new();
        }
        info
    }

    pub(super) fn begin_graces(&mut self) {
        if !self.graces.is_empty() {
            self.graces_began.get_or_insert_with(Instant::now);
        }
    }

    pub(super) fn count_into(&self, census: &mut Census) {
        let start = census.tasks.len();
        census
            .tasks
            .extend(self.tasks.iter().map(|(_, info)| info.clone()));
        census.tasks[start..].sort_by_key(TaskInfo::id);
        census.stoppable += self.tasks.len();
        for &grace in self.graces.values() {
            let began = self.graces_began.unwrap_or_else(Instant::now);
            let ends = crate::time::deadline_after(began, grace);
            census.stoppable -= usize::from(ends.is_none());
            census.last_grace_ends = census.last_grace_ends.max(ends);
        }
    }

    /// Works out who must hear of a change. Every change that can make us idle ends with this.
    #[inline]
    pub(super) fn news(&mut self, cancelled: bool, heir: Option<Heir>) -> News {
        let idle = self.is_idle(cancelled);
        let wanted = idle || self.interest == Interest::AnyChange;
        News {
            heir,
            wake_owner: wanted
                && mem::replace(&mut self.interest, Interest::Nothing) != Interest::Nothing,
            adopter: self.adopter.take_if(|_| idle),
        }
    }
}

/// What is left to do about a change, once the lock is released.
#[must_use]
pub(super) struct News {
    heir: Option<Heir>,
    wake_owner: bool,
    adopter: Option<Adopter>,
}

impl News {
    #[inline]
    pub(super) fn deliver(self, owner: &AtomicWaker) {
        if let Some(adopter) = self.deliver_within_group(owner) {
            adopter.release();
        }
    }

    /// Leaves the adopter to the caller, so that a chain of them can be a loop.
    #[inline]
    pub(super) fn deliver_within_group(self, owner: &AtomicWaker) -> Option<Adopter> {
        match self.heir {
            Some(Heir::Task(start)) => start(),
            Some(Heir::Reserver(waker)) => waker.wake(),
            None => {}
        }
        if self.wake_owner {
            owner.wake();
        }
        self.adopter
    }
}
