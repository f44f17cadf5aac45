//! The running loads by key, and a caller's hold on one.
//!
//! A load keeps its key until it has ended: until its future, and the groups that it dropped, have.
//! From when it is closed, new callers wait for that, and then start the next load.

use std::hash::{BuildHasher, Hash, RandomState};
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use tokio::sync::SetOnce;

use super::callers::{CallerId, Callers};
use super::end::LoadEnd;
use crate::base::shim::Mutex;
use crate::base::{ShrinkIfEmpty, drop_each};
use crate::error::{Error, LogOnDrop};

pub(super) struct Table<K, V, E> {
    loads: Mutex<Loads<K, V, E>>,
    hasher: RandomState,
    pub(super) linger: Duration,
}

struct Loads<K, V, E> {
    by_key: HashTable<Keyed<K, V, E>>,
    /// How many have no `outcome`.
    ending: usize,
}

struct Keyed<K, V, E> {
    load: Arc<Load<K>>,
    /// `None` once the load is ending. A group that it dropped may be waiting for its value to go.
    outcome: Option<SharedOutcome<V, E>>,
}

/// A load owns its key, which is hashed once, outside the lock.
pub(super) struct Load<K> {
    key: K,
    hash: u64,
    pub(super) callers: Arc<Callers>,
    pub(super) end: Arc<LoadEnd>,
}

pub(super) type SharedOutcome<V, E> = Arc<SetOnce<LoadOutcome<V, E>>>;

pub(super) enum LoadOutcome<V, E> {
    Value(V),
    /// A copy to copy from, and the original, which is logged unless some caller takes it.
    Failure(Error<Arc<E>>, Mutex<Option<LogOnDrop<Arc<E>>>>),
    /// The load was dropped: by its callers leaving, or with its runtime.
    Dropped,
}

/// One call that waits for a load. Dropping it leaves the load.
pub(super) struct Caller<'a, K, V, E> {
    table: &'a Table<K, V, E>,
    pub(super) load: Arc<Load<K>>,
    pub(super) outcome: SharedOutcome<V, E>,
    ticket: CallerId,
}

impl<K, V, E> Table<K, V, E> {
    pub(super) fn new(linger: Duration) -> Self {
        Self {
            loads: Mutex::new(Loads {
                by_key: HashTable::new(),
                ending: 0,
            }),
            hasher: RandomState::new(),
            linger,
        }
    }

    pub(super) fn len(&self) -> usize {
        let loads = self.loads.lock();
        loads.by_key.len() - loads.ending
    }

    /// Takes out the load that `is_it` picks, and lets go those who wait for its key.
    fn remove_where(&self, hash: u64, is_it: impl Fn(&Arc<Load<K>>) -> bool) {
        let mut loads = self.loads.lock();
        let entry = loads.by_key.find_entry(hash, |it| is_it(&it.load));
        let removed = entry.ok().map(|entry| entry.remove().0);
        loads.ending -= usize::from(removed.as_ref().is_some_and(|it| it.outcome.is_none()));
        loads.by_key.shrink_if_empty();
        drop(loads);
        removed.inspect(|it| it.load.end.free_key());
    }

    /// A closed load no longer counts as loading.
    pub(super) fn mark_ending(&self, load: &Arc<Load<K>>) {
        let mut loads = self.loads.lock();
        let keyed = (loads.by_key).find_mut(load.hash, |it| Arc::ptr_eq(&it.load, load));
        let outcome = keyed.and_then(|it| it.outcome.take());
        loads.ending += usize::from(outcome.is_some());
        drop(loads);
    }

    pub(super) fn remove(&self, load: &Arc<Load<K>>) {
        self.remove_where(load.hash, |entry| Arc::ptr_eq(entry, load));
    }
}

impl<K: Hash + Eq, V, E> Table<K, V, E> {
    /// Joins the key's load. Or else adds one, which takes the key, and which the caller must start.
    /// If the key's load is closed, gives its end to wait for.
    pub(super) fn join(&self, slot: &mut Option<K>) -> Result<Caller<'_, K, V, E>, Arc<LoadEnd>> {
        let key = slot
            .as_ref()
            .expect("a caller that has added a load joins no other");
        let caller = |load, outcome, ticket| Caller {
            table: self,
            load,
            outcome,
            ticket,
        };
        let hash = self.hasher.hash_one(key);
        let mut loads = self.loads.lock();
        let Loads { by_key, ending } = &mut *loads;
        let entry = by_key.entry(hash, |it| it.load.key == *key, |it| it.load.hash);
        if let Entry::Occupied(entry) = &entry {
            let Keyed { load, outcome } = entry.get();
            let joined = outcome
                .as_ref()
                .and_then(|it| Some((it, load.callers.join()?)));
            if let Some((outcome, ticket)) = joined {
                let caller = caller(Arc::clone(load), Arc::clone(outcome), ticket);
                drop(loads);
                if let CallerId::Load(_) = ticket {
                    caller.load.callers.task.wake();
                }
                return Ok(caller);
            }
            if load.end.can_be_awaited() {
                return Err(Arc::clone(&load.end));
            }
            *ending -= usize::from(outcome.is_none());
        }
        let (callers, ticket) = Callers::with_first();
        let load = Arc::new(Load {
            key: slot.take().expect("it was there above"),
            hash,
            callers,
            end: LoadEnd::new(),
        });
        let outcome = Arc::new(SetOnce::new());
        let keyed = Keyed {
            load: Arc::clone(&load),
            outcome: Some(Arc::clone(&outcome)),
        };
        let closed = match entry {
            Entry::Occupied(entry) => Some(mem::replace(entry.into_mut(), keyed)),
            Entry::Vacant(entry) => {
                entry.insert(keyed);
                None
            }
        };
        drop(loads);
        // A panic here would keep the new load from being started.
        drop_each(closed.inspect(|it| it.load.end.free_key()));
        Ok(caller(load, outcome, ticket))
    }

    pub(super) fn forget(&self, key: &K) {
        self.remove_where(self.hasher.hash_one(key), |load| load.key == *key);
    }
}

impl<K, V: Clone, E> Caller<'_, K, V, E> {
    /// The outcome, or `None` if the load was dropped with its runtime.
    pub(super) async fn outcome(&self) -> Option<Result<V, Error<Arc<E>>>> {
        match self.outcome.wait().await {
            LoadOutcome::Value(value) => Some(Ok(value.clone())),
            LoadOutcome::Failure(error, unseen) => {
                let first = unseen.lock().take();
                Some(Err(
                    first.map_or_else(|| error.duplicate(), LogOnDrop::deliver)
                ))
            }
            LoadOutcome::Dropped => None,
        }
    }
}

impl<K, V, E> Drop for Caller<'_, K, V, E> {
    fn drop(&mut self) {
        let callers = &self.load.callers;
        if !callers.leave(self.ticket) {
            return;
        }
        // Here and not on the load's task, so that the very next call does not join it.
        if self.table.linger.is_zero() && callers.close_if_abandoned() {
            self.table.mark_ending(&self.load);
        }
        callers.task.wake();
    }
}
