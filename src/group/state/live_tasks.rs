//! A group's unfinished tasks, queued ones included, and the means to stop each of them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use slab::Slab;

use super::unstarted::Unstarted;
use crate::capacity::{KEPT_CAPACITY, ShrinkIfEmpty};
use crate::ctx::Ctx;
use crate::shim::JoinHandle;
use crate::task::{TaskId, TaskInfo};

/// A live task's place. It is reused, and is narrow so that a tiny future fits tokio's smallest
/// task cell.
pub(crate) type Key = u32;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Kind {
    #[default]
    Plain,
    Graceful(Duration),
    Blocking,
}

/// For a group whose tasks are workers. Errors and logs name the work, and not the worker.
pub(crate) trait WorkOf: Send + Sync {
    /// The item or job that `worker` has in hand. This is called under the group's lock.
    fn work_of(&self, worker: TaskId) -> Option<TaskInfo>;
}

pub(crate) struct LiveTasks {
    entries: Slab<Entry>,
    spawned: usize,
    /// Only for the tasks that have any, so that plain tasks pay nothing for them.
    details: BTreeMap<Key, Box<Details>>,
    /// How many of `details` say `is_reported`.
    reported: usize,
    /// Kept up from the first lookup on.
    by_id: Option<BTreeMap<TaskId, Key>>,
    pub(crate) workers: Option<Arc<dyn WorkOf>>,
}

pub(crate) struct Entry {
    pub(super) info: TaskInfo,
    pub(super) handle: Option<JoinHandle<()>>,
}

/// Dropping these can run user code.
#[derive(Default)]
pub(crate) struct Details {
    pub(super) kind: Kind,
    /// The parent of the task's own context. Cancelling it tells this task, and no other, to stop.
    pub(super) stop: Option<Ctx>,
    /// A blocking task that may still be waiting for a thread.
    pub(super) unstarted: Option<Box<Unstarted>>,
    /// Whoever polls an external task that is in its grace. Such a task has no handle to abort.
    pub(super) poller: Option<Waker>,
    /// No outcome is to come: it has run over its timeout, which was its outcome, or is external.
    pub(super) is_reported: bool,
    pub(super) is_cancelled_alone: bool,
    /// It was taken out of the queue, so it has no slot to pass on.
    pub(super) was_dequeued: bool,
}

impl LiveTasks {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            entries: Slab::new(),
            spawned: 0,
            details: BTreeMap::new(),
            reported: 0,
            by_id: None,
            workers: None,
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// How many have yet to be given an outcome.
    pub(super) fn unreported(&self) -> usize {
        self.len() - self.reported
    }

    /// How many tasks have ever been added, which is also the next one's id.
    #[inline]
    pub(crate) fn spawned(&self) -> usize {
        self.spawned
    }

    /// Whether there is more room than an empty group keeps.
    #[inline]
    pub(super) fn is_large(&self) -> bool {
        self.entries.capacity() > KEPT_CAPACITY
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, info: TaskInfo, kind: Kind) -> Key {
        if self.entries.len() == self.entries.capacity() {
            self.grow();
        }
        let (id, handle) = (info.id(), None);
        let key = self.entries.insert(Entry { info, handle }) as Key;
        self.spawned += 1;
        if kind != Kind::Plain || self.by_id.is_some() {
            self.insert_details(key, id, kind);
        }
        key
    }

    #[inline(never)]
    fn insert_details(&mut self, key: Key, id: TaskId, kind: Kind) {
        if kind != Kind::Plain {
            self.details_mut(key).kind = kind;
        }
        if let Some(by_id) = &mut self.by_id {
            by_id.insert(id, key);
        }
    }

    /// Growing holds the lock, so the steps are few at first. Later ones waste at most a third.
    #[cold]
    fn grow(&mut self) {
        let len = self.entries.len();
        let more = if len < KEPT_CAPACITY {
            16.max(7 * len)
        } else {
            len / 2
        };
        assert!(
            Key::try_from(len + more).is_ok(),
            "too many unfinished tasks in one group"
        );
        self.entries.reserve_exact(more);
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, key: Key) -> (Entry, Option<Box<Details>>) {
        let entry = self.entries.remove(key as usize);
        self.entries.shrink_if_empty();
        if self.details.is_empty() && self.by_id.is_none() {
            return (entry, None);
        }
        let details = self.remove_details(key, entry.info.id());
        (entry, details)
    }

    #[inline(never)]
    fn remove_details(&mut self, key: Key, id: TaskId) -> Option<Box<Details>> {
        if let Some(by_id) = &mut self.by_id {
            by_id.remove(&id);
        }
        let details = self.details.remove(&key);
        self.reported -= usize::from(details.as_ref().is_some_and(|its| its.is_reported));
        details
    }

    /// Whether the task is still live, and `key` has not passed to another.
    #[inline]
    pub(super) fn contains(&self, key: Key, id: TaskId) -> bool {
        matches!(self.entries.get(key as usize), Some(entry) if entry.info.id() == id)
    }

    pub(super) fn find(&mut self, id: TaskId) -> Option<Key> {
        let entries = self.entries.iter();
        let index = || BTreeMap::from_iter(entries.map(|(key, its)| (its.info.id(), key as Key)));
        self.by_id.get_or_insert_with(index).get(&id).copied()
    }

    pub(super) fn info(&self, key: Key) -> &TaskInfo {
        &self.entries[key as usize].info
    }

    /// What to call `task` in an error. `None` is a worker with nothing in hand.
    pub(super) fn describe(&self, task: &TaskInfo) -> Option<TaskInfo> {
        match &self.workers {
            Some(workers) => workers.work_of(task.id()),
            None => Some(task.clone()),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &TaskInfo> {
        self.entries.iter().map(|(_, entry)| &entry.info)
    }

    #[inline]
    pub(super) fn details(&self, key: Key) -> Option<&Details> {
        (!self.details.is_empty()).then(|| self.details.get(&key).map(Box::as_ref))?
    }

    pub(super) fn details_mut(&mut self, key: Key) -> &mut Details {
        self.details.entry(key).or_default()
    }

    #[inline]
    pub(super) fn kind(&self, key: Key) -> Kind {
        self.details(key).map_or(Kind::Plain, |its| its.kind)
    }

    /// The kinds of the tasks that are not plain.
    pub(super) fn other_kinds(&self) -> impl Iterator<Item = Kind> {
        let kinds = self.details.values().map(|its| its.kind);
        kinds.filter(|&kind| kind != Kind::Plain)
    }

    pub(super) fn all_are_blocking(&self) -> bool {
        let blocking = self.other_kinds().filter(|&kind| kind == Kind::Blocking);
        self.len() > 0 && blocking.count() == self.len()
    }

    /// Returns `false` if that has been done before.
    pub(super) fn mark_reported(&mut self, key: Key) -> bool {
        let is_new = !std::mem::replace(&mut self.details_mut(key).is_reported, true);
        self.reported += usize::from(is_new);
        is_new
    }

    #[inline]
    pub(super) fn handle_mut(&mut self, key: Key) -> &mut Option<JoinHandle<()>> {
        &mut self.entries[key as usize].handle
    }

    pub(super) fn take_handles(&mut self, of: impl Fn(Kind) -> bool) -> Vec<JoinHandle<()>> {
        let kind = |key| self.details.get(&key).map_or(Kind::Plain, |its| its.kind);
        let entries = self.entries.iter_mut();
        let chosen = entries.filter(|(key, _)| of(kind(*key as Key)));
        chosen
            .filter_map(|(_, entry)| entry.handle.take())
            .collect()
    }

    pub(super) fn take_pollers(&mut self) -> impl Iterator<Item = Waker> {
        let details = self.details.values_mut();
        details.filter_map(|its| its.poller.take())
    }

    pub(super) fn take_unstarted(&mut self) -> Vec<Unstarted> {
        let details = self.details.values_mut();
        details
            .filter_map(|its| its.unstarted.take().map(|task| *task))
            .collect()
    }
}
