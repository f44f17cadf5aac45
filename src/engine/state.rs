//! The state that a group's owner, spawners and tasks share, and who must hear when it changes. None of
//! it depends on the types of the tasks.
//!
//! Invariants:
//! 1. A task is live from its spawn until its future has been dropped, and its outcome is stored
//!    under the same lock that removes it. A refused task is no exception: it is added and dropped.
//! 2. The context's cause is the only record of being cancelled. Whoever adds a task or a task's
//!    handle reads it under the lock, and a canceller takes the lock after setting it, so each task
//!    is refused or is stopped.
//! 3. A failure is stored, and the cause set, under one lock: no reaction to the cause can come
//!    first.
//! 4. Nothing runs under the lock that could reach user code. That includes tokio's `spawn`, which
//!    drops the future in place on a runtime that is shutting down, and dropping a `JoinHandle`,
//!    which may hold a panic's payload. A change returns what is left to do.

use std::mem;
use std::panic::Location;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::task::Waker;

use tracing::{Span, dispatcher};

use super::adopt::{AdoptionKey, Adoptions};
use super::limit::{Limit, NextInLine};
use super::live_tasks::{LiveTask, LiveTasks, TaskKey, WorkOf};
use super::node::{NodeGuard, Subject, TreeNode};
use super::polling::PollingTask;
use super::stop::DeadlineState;
use crate::base::shim::{Instant, JoinHandle, Mutex, MutexGuard, OnceLock};
use crate::base::{Name, TaskId, TaskInfo, wake_each};
use crate::ctx::Ctx;
use crate::report::OwnerKind;
use crate::work::{AnyError, Failure, Outcomes, Settings, Values};

pub(crate) struct Group {
    state: Mutex<GroupState>,
    pub(crate) ctx: Ctx,
    pub(crate) settings: Settings,
    pub(crate) kind: OwnerKind,
    pub(crate) location: &'static Location<'static>,
    pub(crate) began: Instant,
    pub(crate) first_span: FirstSpan,
    pub(crate) sink: std::sync::OnceLock<Arc<dyn FailureSink>>,
    /// Spares a worker the lock after each job. Relaxed: the worker's own job would have set it.
    pub(super) has_ever_adopted: AtomicBool,
    /// Until then, an external task needs no lock to see that it may go on. Relaxed: a wake-up follows.
    pub(super) has_cancelled_an_external_task: AtomicBool,
    /// A root has none until one of its tasks makes an owner.
    node: OnceLock<NodeGuard>,
}

/// Takes a group's failures as they happen, and applies the error policy in the group's place. It
/// is called outside the lock. Such a group may live for ever, so it stores one stop at most.
pub(crate) trait FailureSink: Send + Sync {
    /// The group's wait returns only after this has.
    fn task_failed(&self, error: Failure);

    /// The group's wait reports this too. It may be called from tokio's time driver.
    fn deadline_missed(&self, error: Failure);
}

impl Group {
    pub(crate) fn new(
        ctx: Ctx,
        settings: Settings,
        limit: Limit,
        kind: OwnerKind,
        location: &'static Location<'static>,
        began: Instant,
    ) -> Self {
        Self {
            state: Mutex::new(GroupState::new(limit)),
            ctx,
            settings,
            kind,
            location,
            began,
            first_span: FirstSpan::new(),
            sink: std::sync::OnceLock::new(),
            has_ever_adopted: AtomicBool::new(false),
            has_cancelled_an_external_task: AtomicBool::new(false),
            node: OnceLock::new(),
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, GroupState> {
        self.state.lock()
    }

    pub(super) fn change(&self, change: impl FnOnce(&mut GroupState)) -> Wakeups {
        let mut state = self.lock();
        change(&mut state);
        self.wakeups(&mut state)
    }

    /// Whether a cause has been set. This reads no clock.
    pub(crate) fn is_cancelled(&self) -> bool {
        self.ctx.stored_cause().is_some()
    }

    /// Counts the unfinished tasks, without those of adopted groups.
    pub(crate) fn own_len(&self) -> usize {
        self.lock().tasks.len()
    }

    pub(crate) fn info(&self, key: TaskKey) -> TaskInfo {
        self.lock().tasks.info(key)
    }

    /// The name of a task, if it has one and has not ended.
    pub(crate) fn name_of(&self, key: TaskKey, id: TaskId) -> Option<Name> {
        let tasks = &self.lock().tasks;
        tasks
            .contains(key, id)
            .then(|| tasks.info(key).shared_name())?
    }

    /// Whether the caller is inside the task `id`, or inside that job if our tasks are workers.
    pub(crate) fn is_polling_here(&self, id: TaskId) -> bool {
        PollingTask::keys_in(self).into_iter().any(|key| {
            let tasks = &self.lock().tasks;
            let work = tasks.get(key).and_then(|task| tasks.describe(task));
            work.is_some_and(|work| work.id() == id)
        })
    }

    /// Makes errors and logs name the work that each task has in hand, in place of the task.
    pub(crate) fn name_tasks_by(&self, workers: Arc<dyn WorkOf>) {
        self.lock().tasks.workers = Some(workers);
    }

    /// The group's node, which is made a child of `parent` if there is none yet.
    pub(crate) fn node_under(self: &Arc<Self>, parent: Option<Arc<TreeNode>>) -> &Arc<TreeNode> {
        let node = || NodeGuard::new(Subject::Group(Arc::downgrade(self)), parent);
        self.node.get_or_init(node).node()
    }

    /// For the group inside a `DroppedGroups`.
    pub(super) fn hidden_node_under(self: &Arc<Self>, call: Option<Arc<TreeNode>>) {
        let subject = Subject::DroppedGroups(Arc::downgrade(self));
        self.node.get_or_init(|| NodeGuard::new(subject, call));
    }

    pub(crate) fn node(self: &Arc<Self>) -> &Arc<TreeNode> {
        self.node_under(None)
    }

    pub(crate) fn existing_node(&self) -> Option<&Arc<TreeNode>> {
        self.node.get().map(NodeGuard::node)
    }

    /// A new node for a task. A worker gets none, since its id could be taken for a job's.
    pub(crate) fn node_for_task(self: &Arc<Self>, key: TaskKey) -> Option<NodeGuard> {
        let state = self.lock();
        if state.tasks.workers.is_some() {
            return None;
        }
        let task = state.tasks.entry(key);
        let name = task.record.as_ref().and_then(|its| its.name.clone());
        let has_watchdog = !task.kind().is_aborted() && self.settings.task_timeout.is_some();
        let subject = Subject::Piece(task.id, name);
        drop(state);
        let node = NodeGuard::new(subject, Some(Arc::clone(self.node())));
        if has_watchdog {
            self.lock().tasks.record_mut(key).node = Arc::downgrade(node.node());
        }
        Some(node)
    }
}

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
    pub(super) fn new(limit: Limit) -> Self {
        Self {
            tasks: LiveTasks::default(),
            outcomes: Some(Outcomes::new()),
            values: Values::default(),
            limit,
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
            && (is_cancelled || self.limit.reserved() == 0)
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
    #[inline]
    pub(super) fn wakeups(&self, state: &mut GroupState) -> Wakeups {
        let is_idle = state.is_idle(self.is_cancelled());
        let wants_it = |(interest, _): &mut _| is_idle || *interest == Interest::AnyChange;
        let is_left = state.outcomes.is_none() || state.adoptions.adopter.is_some();
        Wakeups {
            owner: state.owner.take_if(wants_it).map(|(_, waker)| waker),
            departure: (is_idle && is_left).then(|| self.departure(state)),
        }
    }

    #[cold]
    fn departure(&self, state: &mut GroupState) -> Box<Departure> {
        Box::new(Departure {
            node: self
                .existing_node()
                .filter(|_| state.outcomes.is_none())
                .cloned(),
            adopter: state.adoptions.adopter.take(),
        })
    }

    /// Passes on the slot of a piece that has ended.
    pub(super) fn release_slot(&self, state: &mut GroupState) -> Option<NextInLine> {
        (!self.is_cancelled()).then(|| state.release_slot())?
    }

    /// Stops waiting for an adopted group, which may end the piece that dropped it. Returns our own
    /// departure if that has made us idle.
    fn forget_adopted(&self, key: AdoptionKey) -> Option<Box<Departure>> {
        let mut state = self.lock();
        let end = state.adoptions.remove(key).unwrap_or_default();
        let next = end
            .has_slot
            .then(|| self.release_slot(&mut state))
            .flatten();
        let handle = end.handle.and_then(|(its, result)| its.finish(result));
        let Wakeups { owner, departure } = self.wakeups(&mut state);
        drop(state);
        departure.iter().for_each(|it| it.end_node());
        next.into_iter().for_each(NextInLine::tell);
        wake_each(handle.or(end.worker).into_iter().chain(owner));
        departure
    }
}

/// What is left to do about a change, once the lock is released.
#[must_use]
pub(crate) struct Wakeups {
    owner: Option<Waker>,
    departure: Option<Box<Departure>>,
}

/// What a group leaves as it becomes idle, if it has been closed or adopted.
pub(super) struct Departure {
    pub(super) node: Option<Arc<TreeNode>>,
    pub(super) adopter: Option<(Arc<Group>, AdoptionKey)>,
}

impl Wakeups {
    pub(super) fn deliver(self) {
        self.deliver_after(None);
    }

    /// `handle` waits for the task whose end this change is.
    #[inline(always)]
    pub(super) fn deliver_after(self, handle: Option<Waker>) {
        if let Some(departure) = &self.departure {
            departure.end_node();
        }
        wake_each(handle);
        wake_each(self.owner);
        if let Some(departure) = self.departure {
            departure.release_adopters();
        }
    }
}

impl Departure {
    fn end_node(&self) {
        self.node.iter().for_each(|node| node.end());
    }

    /// Goes up the chain of adopters, for as long as that leaves each one idle.
    #[cold]
    pub(super) fn release_adopters(self) {
        let mut next = self.adopter;
        while let Some((adopter, key)) = next {
            next = adopter.forget_adopted(key).and_then(|its| its.adopter);
        }
    }
}

/// The span of a group's first task, for as long as some task has it. A request spawns all its
/// tasks in one span, and sharing it costs less than asking the subscriber for a copy each time.
pub(crate) struct FirstSpan(std::sync::OnceLock<Weak<Span>>);

impl FirstSpan {
    pub(super) fn new() -> Self {
        Self(std::sync::OnceLock::new())
    }

    /// The span of a task that is spawned here and now.
    pub(crate) fn or_current(&self) -> Option<Arc<Span>> {
        let first = self.0.get().and_then(Weak::upgrade);
        if let Some(first) = first.filter(|first| is_current(first)) {
            return Some(first);
        }
        let span = Arc::new(Some(Span::current()).filter(|span| !span.is_none())?);
        self.0.get_or_init(|| Arc::downgrade(&span));
        Some(span)
    }
}

fn is_current(span: &Span) -> bool {
    let current = dispatcher::get_default(|subscriber| subscriber.current_span());
    // Another subscriber may use the same id.
    let both = span.metadata().zip(current.metadata());
    span.id().as_ref() == current.id() && both.is_some_and(|(own, its)| std::ptr::eq(own, its))
}

/// A group that has spawned fewer tasks frees each one as it ends.
const WIDE: usize = 32;
/// The spawner frees this many at a time.
const BATCH: usize = 64;
/// So many may wait for the spawner, or as many as are running if that is more.
const KEPT: usize = 256;

/// The handles of a wide group's ended tasks. Dropping one frees tokio's memory for its task.
///
/// While the spawner allocates, a free on another thread has to wait for the allocator's lock, so a
/// task leaves that to the spawner. Without this, the benchmark "Fan-out of 10,000" takes about a third
/// longer on two workers.
#[derive(Default)]
pub(crate) struct Unfreed(Vec<JoinHandle<()>>);

impl Unfreed {
    /// Takes the handle of a task that has ended, and returns those that its thread must free.
    pub(super) fn add(
        &mut self,
        handle: &mut Option<JoinHandle<()>>,
        spawned: usize,
        running: usize,
    ) -> Option<Self> {
        if spawned < WIDE {
            return None;
        }
        self.0.extend(handle.take());
        (self.0.len() > running.max(KEPT)).then(|| mem::take(self))
    }

    /// Returns those that a spawner must free.
    pub(super) fn take_batch(&mut self) -> Option<Self> {
        (self.0.len() >= BATCH).then(|| mem::take(self))
    }
}
