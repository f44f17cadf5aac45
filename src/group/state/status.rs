//! The part of a group's state that does not depend on its tasks' types, and who must hear when
//! it changes.

use std::any::Any;
use std::sync::{Arc, Weak};
use std::task::Waker;

use super::deadline::Deadline;
use super::limit::{Limit, NextInLine};
use super::live_tasks::{Key, Kind, LiveTasks};
use super::nesting::Nesting;
use super::unfreed::Unfreed;
use crate::ctx::Ctx;
use crate::shim::JoinHandle;
use crate::task::TaskInfo;

pub(crate) struct Status {
    pub(crate) tasks: LiveTasks,
    pub(super) unfreed: Unfreed,
    pub(super) limit: Limit,
    pub(super) nesting: Nesting<dyn AnyGroup>,
    pub(super) deadline: Deadline,
    /// The number of `Hold`s.
    pub(super) holds: usize,
    pub(super) owner: Option<(Interest, Waker)>,
}

/// What the group's owner is waiting to hear of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Interest {
    Idle,
    AnyChange,
}

impl Status {
    #[inline]
    pub(super) fn new(limit: Option<usize>) -> Self {
        Self {
            tasks: LiveTasks::new(),
            unfreed: Unfreed::default(),
            limit: Limit::new(limit),
            nesting: Nesting::new(),
            deadline: Deadline::default(),
            holds: 0,
            owner: None,
        }
    }

    /// Whether there is nothing left to wait for.
    #[inline]
    pub(super) fn is_idle(&self, is_cancelled: bool) -> bool {
        self.tasks.len() == 0
            && !self.nesting.has_adopted_any()
            && self.holds == 0
            && (is_cancelled || !self.limit.any_reserved())
    }

    /// Works out who must hear of a change. Every change that can make us idle ends with this.
    #[inline]
    pub(super) fn wakeups(&mut self, is_cancelled: bool, next: Option<NextInLine>) -> Wakeups {
        let is_idle = self.is_idle(is_cancelled);
        let wants_it = |(interest, _): &mut _| is_idle || *interest == Interest::AnyChange;
        Wakeups {
            next,
            owner: self.owner.take_if(wants_it).map(|(_, waker)| waker),
            adopter: self.nesting.adopter.take_if(|_| is_idle),
        }
    }

    /// Our own tasks, in spawn order. A worker with nothing in hand counts only if `idle_too`.
    pub(super) fn list_tasks(&self, idle_too: bool) -> Vec<TaskInfo> {
        let describe =
            |task| (self.tasks.describe(task)).or_else(|| idle_too.then(|| task.clone()));
        let mut tasks = Vec::from_iter(self.tasks.iter().filter_map(describe));
        tasks.sort_by_key(TaskInfo::id);
        tasks
    }

    /// Returns the handles of the graceful tasks, for the caller to abort.
    pub(super) fn cut_graces(&mut self) -> Vec<JoinHandle<()>> {
        self.deadline.cut_graces();
        self.tasks.take_handles(|kind| kind != Kind::Blocking)
    }
}

/// What is left to do about a change, once the lock is released.
#[must_use]
pub(crate) struct Wakeups {
    next: Option<NextInLine>,
    owner: Option<Waker>,
    adopter: Option<(Arc<dyn AnyGroup>, usize)>,
}

impl Wakeups {
    /// Lets the adopter go although the group is not idle.
    pub(super) fn releasing(adopter: Option<(Arc<dyn AnyGroup>, usize)>) -> Self {
        let (next, owner) = (None, None);
        Self {
            next,
            owner,
            adopter,
        }
    }

    #[inline(always)]
    pub(super) fn deliver(self) {
        match self {
            Self {
                next: None,
                owner,
                adopter: None,
            } => owner.into_iter().for_each(Waker::wake),
            more => more.deliver_all(),
        }
    }

    /// Goes on up the chain of adopters, for each one that this leaves idle.
    #[inline(never)]
    fn deliver_all(mut self) {
        loop {
            self.next.into_iter().for_each(NextInLine::tell);
            self.owner.into_iter().for_each(Waker::wake);
            let Some((adopter, key)) = self.adopter else {
                return;
            };
            self = adopter.change(|status| {
                status.nesting.remove(key);
                None
            });
        }
    }
}

/// A group, whatever its tasks' types.
pub(crate) trait AnyGroup: Send + Sync {
    fn ctx(&self) -> &Ctx;

    /// Whether its owner has had its result, or has gone.
    fn has_ended(&self) -> bool;

    /// Calls `visit` once, under the group's lock.
    fn visit_status(&self, visit: &mut dyn FnMut(&mut Status));

    /// Notes that a task has begun, and that `stop` tells it to stop. Returns whether it has
    /// already been told.
    fn note_start(&self, key: Key, stop: Ctx) -> bool;

    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync>;
}

impl dyn AnyGroup {
    pub(super) fn with_status<R>(&self, visit: impl FnOnce(&mut Status) -> R) -> R {
        let (mut visit, mut result) = (Some(visit), None);
        self.visit_status(&mut |status| result = visit.take().map(|visit| visit(status)));
        result.expect("`visit_status` calls its visitor once")
    }

    pub(super) fn change(&self, change: impl FnOnce(&mut Status) -> Option<NextInLine>) -> Wakeups {
        self.with_status(|status| {
            let next = change(status);
            status.wakeups(self.ctx().marked().is_some(), next)
        })
    }

    /// Calls `visit` for our status and then for each adopted group's, one lock at a time.
    pub(crate) fn for_each_status(&self, mut visit: impl FnMut(&mut Status)) {
        let mut open = |group: &Self, pending: &mut Vec<Weak<Self>>| {
            group.with_status(|status| {
                visit(status);
                pending.extend(status.nesting.adopted().map(|its| Weak::clone(&its.group)));
            });
        };
        let mut pending = Vec::new();
        open(self, &mut pending);
        while let Some(adopted) = pending.pop() {
            // Two groups dropped inside each other's tasks form a ring, which passes through us.
            let is_not_us = |group: &Arc<Self>| !std::ptr::addr_eq(&**group, self);
            if let Some(adopted) = adopted.upgrade().filter(is_not_us) {
                open(&*adopted, &mut pending);
            }
        }
    }

    /// Our tasks, and then those of the groups that we have adopted.
    pub(crate) fn list_all_tasks(&self, idle_too: bool) -> Vec<TaskInfo> {
        let mut tasks = Vec::new();
        self.for_each_status(|status| tasks.extend(status.list_tasks(idle_too)));
        tasks
    }

    /// Aborts the graceful tasks of a cancelled group, and of every group that it adopts.
    pub(crate) fn cut_graces(&self) {
        let (mut handles, mut pollers) = (Vec::new(), Vec::new());
        self.for_each_status(|status| {
            handles.extend(status.cut_graces());
            pollers.extend(status.tasks.take_pollers());
        });
        handles.iter().for_each(JoinHandle::abort);
        pollers.into_iter().for_each(Waker::wake);
    }
}
