//! What is under a group's lock, and who must hear when it changes.

use std::sync::Arc;
use std::task::Waker;

use super::deadline::DeadlineState;
use super::group::Group;
use super::limit::{Limit, NextInLine};
use super::live_tasks::{LiveTask, LiveTasks, TaskKind};
use super::nesting::{AdoptionKey, Adoptions, PieceEnd};
use super::unfreed::Unfreed;
use crate::error::{catch_and_log, wake_each};
use crate::task::TaskInfo;
use crate::tree::TreeNode;
use crate::work::{AnyError, Outcomes, Values};

/// The fields that change for every task come first, beside the lock.
#[repr(C)]
pub(crate) struct GroupState {
    pub(super) tasks: LiveTasks,
    /// `None` once the owner has had its result, or has gone.
    pub(super) outcomes: Option<Outcomes<AnyError>>,
    pub(super) values: Values,
    pub(super) limit: Limit,
    pub(super) adoptions: Adoptions,
    pub(super) deadline: DeadlineState,
    /// The number of `KeepOpen`s.
    pub(super) kept_open: usize,
    pub(super) unfreed: Unfreed,
    pub(super) owner: Option<(Interest, Waker)>,
}

/// What the group's owner is waiting to hear of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Interest {
    Idle,
    AnyChange,
}

impl GroupState {
    pub(super) fn new(limit: Option<usize>) -> Self {
        Self {
            tasks: LiveTasks::default(),
            outcomes: Some(Outcomes::new()),
            values: Values::default(),
            limit: Limit::new(limit),
            adoptions: Adoptions::default(),
            deadline: DeadlineState::default(),
            kept_open: 0,
            unfreed: Unfreed::default(),
            owner: None,
        }
    }

    /// Whether there is nothing left to wait for.
    pub(super) fn is_idle(&self, is_cancelled: bool) -> bool {
        self.tasks.len() == 0
            && !self.adoptions.has_adopted_any()
            && self.kept_open == 0
            && (is_cancelled || !self.limit.any_reserved())
    }

    /// Frees a slot, or returns whoever is to be told that it is theirs.
    pub(super) fn release_slot(&mut self) -> Option<NextInLine> {
        let next = self.limit.release()?;
        if let NextInLine::Task(key, _) = next {
            // A blocking task goes on to wait for a thread.
            let is_blocking = self.tasks.entry(key).kind() == TaskKind::Blocking;
            self.tasks.set_queued(key, is_blocking);
        }
        Some(next)
    }

    /// Our own tasks, in spawn order. A worker with nothing in hand counts only if `idle_too`.
    pub(super) fn list_tasks(&self, idle_too: bool) -> Vec<TaskInfo> {
        let describe =
            |task: &LiveTask| (self.tasks.describe(task)).or_else(|| idle_too.then(|| task.info()));
        let mut tasks = Vec::from_iter(self.tasks.iter().filter_map(describe));
        tasks.sort_by_key(TaskInfo::id);
        tasks
    }
}

impl Group {
    /// Works out who must hear of a change. Every change that can make us idle ends with this.
    pub(super) fn wakeups(&self, state: &mut GroupState, next: Option<NextInLine>) -> Wakeups {
        let is_idle = state.is_idle(self.is_cancelled());
        let wants_it = |(interest, _): &mut _| is_idle || *interest == Interest::AnyChange;
        Wakeups {
            next,
            piece: None,
            owner: state.owner.take_if(wants_it).map(|(_, waker)| waker),
            adopter: state.adoptions.adopter.take_if(|_| is_idle),
            ended: (is_idle && state.outcomes.is_none())
                .then(|| self.existing_node().cloned())
                .flatten(),
        }
    }

    /// The same for a change that ends a piece, whose slot and handle pass on.
    pub(super) fn wakeups_at(&self, end: PieceEnd, state: &mut GroupState) -> Wakeups {
        let next = (end.has_slot && !self.is_cancelled()).then(|| state.release_slot());
        let handle = end
            .handle
            .and_then(|(its, result)| its.progress.finish(result));
        Wakeups {
            piece: handle.or(end.worker),
            ..self.wakeups(state, next.flatten())
        }
    }
}

/// What is left to do about a change, once the lock is released.
#[must_use]
#[derive(Default)]
pub(crate) struct Wakeups {
    next: Option<NextInLine>,
    /// Whoever waits for the piece that has ended.
    piece: Option<Waker>,
    owner: Option<Waker>,
    adopter: Option<(Arc<Group>, AdoptionKey)>,
    /// The node of a group that was closed before, and has now become idle.
    ended: Option<Arc<TreeNode>>,
}

impl Wakeups {
    /// Lets the adopter go although the group is not idle.
    pub(super) fn releasing(adopter: Option<(Arc<Group>, AdoptionKey)>) -> Self {
        Self {
            adopter,
            ..Self::default()
        }
    }

    /// Goes on up the chain of adopters, for each one that this leaves idle.
    pub(super) fn deliver(mut self) {
        loop {
            self.ended.inspect(|node| node.end());
            if let Some(next) = self.next {
                catch_and_log(|| next.tell());
            }
            wake_each(self.piece.into_iter().chain(self.owner));
            let Some((adopter, key)) = self.adopter else {
                return;
            };
            let mut state = adopter.lock();
            let end = state.adoptions.remove(key).unwrap_or_default();
            self = adopter.wakeups_at(end, &mut state);
        }
    }
}
