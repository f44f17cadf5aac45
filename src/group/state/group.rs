//! A group's state, and its lock.

use std::mem::MaybeUninit;
use std::panic::Location;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::first_span::FirstSpan;
use super::limit::NextInLine;
use super::live_tasks::{TaskKey, TaskKind, WorkOf};
use super::status::{GroupState, Wakeups};
use crate::ctx::Ctx;
use crate::shim::{Instant, Mutex, MutexGuard, OnceLock};
use crate::task::{TaskId, TaskInfo};
use crate::tree::{Counts, NodeGuard, OwnerKind, PollingTask, Subject, TreeNode};
use crate::work::{Failure, Settings};

/// Every spawn and every end writes to `state`, and to the reference count before it, while each
/// task only reads the rest. The order and the gap keep those on different cache lines.
#[repr(C)]
pub(crate) struct Group {
    state: Mutex<GroupState>,
    _gap: MaybeUninit<[u8; 56]>,
    pub(crate) ctx: Ctx,
    pub(crate) settings: Settings,
    pub(crate) kind: OwnerKind,
    pub(crate) location: &'static Location<'static>,
    pub(crate) began: Instant,
    pub(crate) first_span: FirstSpan,
    pub(crate) sink: std::sync::OnceLock<Arc<dyn FailureSink>>,
    /// Spares a worker the lock after each job. Relaxed: the worker's own job would have set it.
    pub(super) has_ever_adopted: AtomicBool,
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
        limit: Option<usize>,
        kind: OwnerKind,
        location: &'static Location<'static>,
        began: Instant,
    ) -> Self {
        Self {
            state: Mutex::new(GroupState::new(limit)),
            _gap: MaybeUninit::uninit(),
            ctx,
            settings,
            kind,
            location,
            began,
            first_span: FirstSpan::new(),
            sink: std::sync::OnceLock::new(),
            has_ever_adopted: AtomicBool::new(false),
            node: OnceLock::new(),
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, GroupState> {
        self.state.lock()
    }

    pub(super) fn change(
        &self,
        change: impl FnOnce(&mut GroupState) -> Option<NextInLine>,
    ) -> Wakeups {
        let mut state = self.lock();
        let next = change(&mut state);
        self.wakeups(&mut state, next)
    }

    /// Whether a cause has been set. This reads no clock.
    pub(crate) fn is_cancelled(&self) -> bool {
        self.ctx.stored_cause().is_some()
    }

    /// Counts the unfinished tasks, without those of adopted groups.
    pub(crate) fn own_len(&self) -> usize {
        self.lock().tasks.len()
    }

    pub(crate) fn counts(&self) -> Counts {
        self.lock().tasks.counts()
    }

    pub(crate) fn info(&self, key: TaskKey) -> TaskInfo {
        self.lock().tasks.info(key)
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
        let has_watchdog = task.kind() != TaskKind::Plain && self.settings.task_timeout.is_some();
        let subject = Subject::Piece(task.id, name);
        drop(state);
        let node = NodeGuard::new(subject, Some(Arc::clone(self.node())));
        if has_watchdog {
            self.lock().tasks.record_mut(key).node = Arc::downgrade(node.node());
        }
        Some(node)
    }
}
