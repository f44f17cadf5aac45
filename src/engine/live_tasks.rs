//! A group's unfinished tasks, queued ones included, and the means to stop each of them.

use std::collections::BTreeMap;
use std::panic::Location;
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use slab::Slab;

use super::admit::Unstarted;
use super::list::WorkerStates;
use super::node::TreeNode;
use super::snapshot::Listing;
use crate::base::shim::{Instant, JoinHandle};
use crate::base::{KEPT_CAPACITY, Name, ShrinkIfEmpty, TaskId, TaskInfo};
use crate::ctx::{Cancelled, Ctx};
use crate::report::{Counts, PieceKind};

/// A live task's place. It is reused.
pub(crate) type TaskKey = u32;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum TaskKind {
    #[default]
    Plain,
    /// It runs a map's items or a pool's jobs, and keeps the time for each of those.
    Worker,
    Graceful,
    Blocking,
    /// Someone else polls it, as a server does a request. It has a grace, and leaves no outcome.
    External,
}

impl TaskKind {
    /// Whether a cancellation aborts it at once. The others are asked to stop.
    pub(super) fn is_aborted(self) -> bool {
        matches!(self, Self::Plain | Self::Worker)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Phase {
    /// It stays so if it is taken out of the queue to be dropped.
    WaitsForSlot,
    /// It has a slot, and is in the queue of tokio's blocking pool.
    WaitsForThread,
    #[default]
    Running,
}

/// What has stopped one task, although its group goes on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum StoppedBy {
    CancelTask,
    /// Nobody is to collect its outcome, unless that is a failure.
    Handle,
    /// It has returned the news in `heard_of`.
    SiblingsFailure,
}

/// For a group whose tasks are workers. Errors and logs name the work, and not the worker.
pub(crate) trait WorkOf: Send + Sync {
    /// The item or job that `worker` has in hand. This is called under the group's lock.
    fn work_of(&self, worker: TaskId) -> Option<TaskInfo>;

    fn counts(&self, workers: &WorkerStates) -> Counts;

    /// Adds the items or jobs to a snapshot, and counts them.
    fn list(&self, workers: &WorkerStates, kind: PieceKind, listing: &mut Listing) -> Counts;
}

/// Which of the [`Counts`] the end of a task or a job adds to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CountedAs {
    Succeeded,
    Failed,
    Stopped,
}

#[derive(Default)]
pub(crate) struct LiveTasks {
    entries: Slab<LiveTask>,
    spawned: usize,
    /// How many records say `is_left_out`.
    left_out: usize,
    /// `running` is not kept up.
    counts: Counts,
    /// How many were still queued when the group's cancellation stopped them.
    pub(super) never_started: u64,
    /// Kept up from the first lookup on.
    by_id: Option<BTreeMap<TaskId, TaskKey>>,
    pub(crate) workers: Option<Arc<dyn WorkOf>>,
}

/// Dropping this can run user code.
pub(crate) struct LiveTask {
    pub(super) id: TaskId,
    location: &'static Location<'static>,
    pub(super) handle: Option<JoinHandle<()>>,
    /// A plain task that has no name and is not queued needs none.
    pub(super) record: Option<Box<TaskRecord>>,
}

#[derive(Default)]
pub(crate) struct TaskRecord {
    pub(super) name: Option<Name>,
    /// When a task with a name was spawned.
    pub(super) spawned_at: Option<Instant>,
    /// The task's node, for the watchdog that reports its timeout.
    pub(super) node: Weak<TreeNode>,
    pub(super) kind: TaskKind,
    /// That of a graceful or external task.
    pub(super) grace: Duration,
    /// The parent of the task's own context. Cancelling it tells this task, and no other, to stop.
    pub(super) stop: Option<Ctx>,
    /// A blocking task that may still be waiting for a thread.
    pub(super) unstarted: Option<Box<Unstarted>>,
    /// Whoever polls an external task, which has no handle to abort.
    pub(super) poller: Option<Waker>,
    pub(super) phase: Phase,
    pub(super) stopped_by: Option<StoppedBy>,
    /// It has run over its timeout, which was its outcome.
    pub(super) has_timed_out: bool,
    /// What a handle has told it of a sibling's failure, which it may pass on.
    pub(super) heard_of: Option<Box<Cancelled>>,
}

impl TaskRecord {
    /// Whether it leaves nothing to collect, however it ends.
    pub(super) fn has_no_outcome_to_come(&self) -> bool {
        self.has_timed_out || self.kind == TaskKind::External
    }

    /// Whether it leaves nothing to collect, unless it fails.
    pub(super) fn is_left_out(&self) -> bool {
        self.has_no_outcome_to_come() || self.stopped_by == Some(StoppedBy::Handle)
    }

    pub(super) fn leaves_nothing_at(&self, end: CountedAs) -> bool {
        self.has_no_outcome_to_come() || (self.is_left_out() && end != CountedAs::Failed)
    }

    pub(super) fn is_cancelled_alone(&self) -> bool {
        matches!(
            self.stopped_by,
            Some(StoppedBy::CancelTask | StoppedBy::Handle)
        )
    }

    pub(super) fn is_queued(&self) -> bool {
        self.phase != Phase::Running
    }
}

impl LiveTask {
    pub(super) fn info(&self) -> TaskInfo {
        let name = self.record.as_ref().and_then(|its| its.name.clone());
        TaskInfo::new(self.id.0, name, self.location)
    }

    pub(super) fn is(&self, fact: impl FnOnce(&TaskRecord) -> bool) -> bool {
        self.record.as_deref().is_some_and(fact)
    }

    /// A worker has no record, and passes for a plain task here.
    pub(super) fn kind(&self) -> TaskKind {
        self.record.as_ref().map_or(TaskKind::Plain, |its| its.kind)
    }
}

impl LiveTasks {
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn len_without_idle_workers(&self) -> usize {
        match self.workers {
            Some(_) => self.iter().filter_map(|task| self.describe(task)).count(),
            None => self.len(),
        }
    }

    pub(super) fn outcomes_to_come(&self) -> usize {
        self.len() - self.left_out
    }

    /// How many tasks have ever been added, which is also the next one's id.
    pub(crate) fn spawned(&self) -> usize {
        self.spawned
    }

    pub(super) fn ended(&self) -> usize {
        self.spawned - self.len()
    }

    pub(super) fn counts(&self) -> Counts {
        let running = self.len() as u64 - self.counts.queued;
        Counts {
            running,
            ..self.counts
        }
    }

    pub(super) fn insert(
        &mut self,
        location: &'static Location<'static>,
        record: Option<Box<TaskRecord>>,
    ) -> (TaskKey, TaskId) {
        if self.entries.len() == self.entries.capacity() {
            self.grow();
        }
        self.left_out += usize::from(record.as_ref().is_some_and(|its| its.is_left_out()));
        let (id, handle) = (TaskId(self.spawned), None);
        let key = self.entries.insert(LiveTask {
            id,
            location,
            handle,
            record,
        }) as TaskKey;
        self.spawned += 1;
        if let Some(by_id) = &mut self.by_id {
            by_id.insert(id, key);
        }
        (key, id)
    }

    /// Growing holds the lock, so the steps are few at first. Later ones waste at most a fifth.
    fn grow(&mut self) {
        let len = self.entries.len();
        let more = if len < KEPT_CAPACITY {
            16.max(7 * len)
        } else {
            len / 4
        };
        assert!(
            TaskKey::try_from(len + more).is_ok(),
            "too many unfinished tasks in one group"
        );
        self.entries.reserve_exact(more);
    }

    pub(super) fn remove(&mut self, key: TaskKey, end: CountedAs) -> LiveTask {
        let entry = self.entries.remove(key as usize);
        self.entries.shrink_if_empty();
        if let Some(by_id) = &mut self.by_id {
            by_id.remove(&entry.id);
        }
        if let Some(record) = &entry.record {
            self.left_out -= usize::from(record.is_left_out());
            self.counts.queued -= u64::from(record.is_queued());
        }
        match end {
            CountedAs::Succeeded => self.counts.succeeded += 1,
            CountedAs::Failed => self.counts.failed += 1,
            CountedAs::Stopped => self.counts.stopped += 1,
        }
        entry
    }

    /// Whether the task is still live, and `key` has not passed to another.
    pub(super) fn contains(&self, key: TaskKey, id: TaskId) -> bool {
        matches!(self.entries.get(key as usize), Some(entry) if entry.id == id)
    }

    /// The task, if `contains` says so.
    pub(super) fn find_mut(&mut self, key: TaskKey, id: TaskId) -> Option<&mut LiveTask> {
        self.entries
            .get_mut(key as usize)
            .filter(|task| task.id == id)
    }

    pub(super) fn find(&mut self, id: TaskId) -> Option<TaskKey> {
        let entries = self.entries.iter();
        let index = || BTreeMap::from_iter(entries.map(|(key, its)| (its.id, key as TaskKey)));
        self.by_id.get_or_insert_with(index).get(&id).copied()
    }

    pub(super) fn entry(&self, key: TaskKey) -> &LiveTask {
        &self.entries[key as usize]
    }

    pub(super) fn get(&self, key: TaskKey) -> Option<&LiveTask> {
        self.entries.get(key as usize)
    }

    pub(super) fn with_keys(&self) -> impl Iterator<Item = (TaskKey, &LiveTask)> {
        let entries = self.entries.iter().take(self.len());
        entries.map(|(key, entry)| (key as TaskKey, entry))
    }

    pub(super) fn id(&self, key: TaskKey) -> TaskId {
        self.entry(key).id
    }

    pub(super) fn info(&self, key: TaskKey) -> TaskInfo {
        self.entry(key).info()
    }

    /// What to call a task in an error. `None` is a worker with nothing in hand.
    pub(super) fn describe(&self, task: &LiveTask) -> Option<TaskInfo> {
        match &self.workers {
            Some(workers) => workers.work_of(task.id),
            None => Some(task.info()),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &LiveTask> {
        self.entries.iter().map(|(_, entry)| entry)
    }

    pub(super) fn record_mut(&mut self, key: TaskKey) -> &mut TaskRecord {
        self.entries[key as usize].record.get_or_insert_default()
    }

    /// Changes a record in a way that the counts may have to follow.
    pub(super) fn update(&mut self, key: TaskKey, change: impl FnOnce(&mut TaskRecord)) {
        let record = self.entries[key as usize].record.get_or_insert_default();
        self.left_out -= usize::from(record.is_left_out());
        self.counts.queued -= u64::from(record.is_queued());
        change(record);
        self.left_out += usize::from(record.is_left_out());
        self.counts.queued += u64::from(record.is_queued());
    }

    pub(super) fn handle_mut(&mut self, key: TaskKey) -> &mut Option<JoinHandle<()>> {
        &mut self.entries[key as usize].handle
    }

    pub(super) fn take_handles(&mut self, of: impl Fn(TaskKind) -> bool) -> Vec<JoinHandle<()>> {
        let chosen = self
            .entries
            .iter_mut()
            .filter(|(_, entry)| of(entry.kind()));
        chosen
            .filter_map(|(_, entry)| entry.handle.take())
            .collect()
    }

    /// Takes something out of each record that has it.
    pub(super) fn take_each<T>(&mut self, take: impl Fn(&mut TaskRecord) -> Option<T>) -> Vec<T> {
        let entries = self.entries.iter_mut();
        entries
            .filter_map(|(_, entry)| take(entry.record.as_mut()?))
            .collect()
    }
}
