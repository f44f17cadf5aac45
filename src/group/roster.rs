//! The part of a group's state that does not depend on its tasks' types: who is still alive.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;
use std::sync::Weak;
use std::time::Duration;

use slab::Slab;
use tokio::time::Instant;

use super::family::{Adopter, Group};
use super::slots::{Heir, Slots};
use crate::capacity::{KEPT_CAPACITY, ShrinkIfEmpty};
use crate::shim::AtomicWaker;
use crate::task::TaskInfo;

/// A smaller group is not worth a mailbox. loom can only model a few tasks.
const MAILBOX_FROM: usize = if cfg!(all(test, taskgroup_loom)) {
    1
} else {
    8
};
/// The most tasks that stay on the roster after their end.
const MAILBOX_ROOM: usize = 256;
/// The fewest ends between two looks at the handles, whose lock is the spawner's.
const SWEEP_EVERY: usize = 128;

/// A task's place on the roster. Narrow, so that a tiny future fits tokio's smallest task cell.
pub(super) type Key = u32;

pub(super) struct Roster {
    /// Unfinished tasks, queued ones included.
    tasks: Slab<TaskInfo>,
    pub(super) spawned: usize,
    /// By key in `tasks`, for those that are not aborted. It is `Duration::MAX` for a blocking
    /// task. Kept apart so that plain tasks pay nothing for it.
    graces: BTreeMap<Key, Duration>,
    /// Tasks that are being dropped with their runtime, and have already failed by a timeout.
    reported: BTreeSet<Key>,
    pub(super) slots: Slots,
    /// Failures that a watchdog is about to store.
    pub(super) reports_due: usize,
    /// Groups that were dropped inside our tasks, and still have tasks of their own.
    pub(super) orphans: Slab<Weak<dyn Group>>,
    /// The group that counts us among its orphans.
    pub(super) adopter: Option<Adopter>,
    pub(super) interest: Interest,
    /// How many tasks had ended when `is_sweep_due` last said yes.
    ended_by_last_sweep: usize,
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
            reported: BTreeSet::new(),
            spawned: 0,
            slots: Slots::new(limit),
            reports_due: 0,
            orphans: Slab::new(),
            adopter: None,
            interest: Interest::Nothing,
            ended_by_last_sweep: 0,
            graces_began: None,
            overdue_since: None,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.tasks.len()
    }

    pub(super) fn info(&self, key: Key) -> &TaskInfo {
        &self.tasks[key as usize]
    }

    /// Whether there is nothing left to wait for.
    #[inline]
    pub(super) fn is_idle(&self, cancelled: bool) -> bool {
        self.tasks.is_empty()
            && self.orphans.is_empty()
            && self.reports_due == 0
            && (cancelled || !self.slots.any_reserved())
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.tasks.len() == self.tasks.capacity()
    }

    /// Whether to make room for the next task from the mailbox. A small roster grows instead.
    #[inline]
    pub(super) fn is_crowded(&self) -> bool {
        self.is_full() && self.tasks.len() >= MAILBOX_ROOM
    }

    #[inline]
    pub(super) fn enrol(&mut self, info: TaskInfo, grace: Option<Duration>) -> Key {
        self.spawned += 1;
        if self.is_full() {
            self.grow();
        }
        let key = self.tasks.insert(info) as Key;
        if let Some(grace) = grace {
            self.graces.insert(key, grace);
        }
        key
    }

    /// Growing holds the lock, so the steps are few at first. Later ones waste at most a third.
    #[cold]
    fn grow(&mut self) {
        let len = self.tasks.len();
        let more = if len < KEPT_CAPACITY {
            16.max(7 * len)
        } else {
            len / 2
        };
        assert!(
            Key::try_from(len + more).is_ok(),
            "too many unfinished tasks in one group"
        );
        self.tasks.reserve_exact(more);
    }

    #[inline]
    pub(super) fn remove(&mut self, key: Key) -> TaskInfo {
        if !self.graces.is_empty() {
            self.graces.remove(&key);
        }
        self.tasks.remove(key as usize)
    }

    pub(super) fn mark_reported(&mut self, key: Key) {
        self.reported.insert(key);
    }

    pub(super) fn take_reported(&mut self, key: Key) -> bool {
        self.reported.remove(&key)
    }

    /// Whether enough tasks have ended since the last time for a look at what they left.
    #[inline]
    pub(super) fn is_sweep_due(&mut self) -> bool {
        self.tasks.shrink_if_empty();
        let ended = self.spawned - self.tasks.len();
        let is_due = ended - self.ended_by_last_sweep >= SWEEP_EVERY;
        if is_due {
            self.ended_by_last_sweep = ended;
        }
        is_due
    }

    /// How many tasks can succeed before anyone has to hear of it, if that is worth a mailbox.
    #[inline]
    pub(super) fn quiet_ends(&self) -> Option<usize> {
        if self.spawned < MAILBOX_FROM || self.slots.is_limited() {
            return None;
        }
        let all_but_the_last = self.tasks.len().saturating_sub(1);
        let is_burst = self.tasks.len() > SWEEP_EVERY / 2 || self.tasks.capacity() > KEPT_CAPACITY;
        let ends = match self.interest {
            Interest::AnyChange => 0,
            // What a burst has left is freed by the last of its tasks.
            Interest::Nothing if !is_burst => MAILBOX_ROOM,
            Interest::Nothing | Interest::Idle => all_but_the_last.min(MAILBOX_ROOM),
        };
        (ends > 0).then_some(ends)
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
