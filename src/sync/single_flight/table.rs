//! The running loads by key, and a caller's hold on one.
//!
//! A closed load's key is taken out of the table before its outcome is set, unless the key has
//! passed to another load.

use std::hash::{BuildHasher, Hash, RandomState};
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use tokio::sync::SetOnce;

use super::callers::{Callers, Ticket};
use crate::capacity::ShrinkIfEmpty;
use crate::error::{Error, Unseen, drop_each};
use crate::shim::Mutex;

pub(super) struct Table<K, V, E> {
    loads: Mutex<HashTable<Arc<Load<K, V, E>>>>,
    hasher: RandomState,
    pub(super) linger: Duration,
}

/// A load owns its key, which is hashed once, outside the lock.
pub(super) struct Load<K, V, E> {
    key: K,
    hash: u64,
    pub(super) callers: Arc<Callers>,
    pub(super) outcome: SetOnce<LoadOutcome<V, E>>,
}

pub(super) enum LoadOutcome<V, E> {
    Value(V),
    /// A copy to copy from, and the original, which is logged unless some caller takes it.
    Failure(Error<Arc<E>>, Mutex<Option<Unseen<Arc<E>>>>),
    /// The load was dropped: by its callers leaving, or with its runtime.
    Dropped,
}

/// One call that waits for a load. Dropping it leaves the load.
pub(super) struct Caller<'a, K, V, E> {
    table: &'a Table<K, V, E>,
    pub(super) load: Arc<Load<K, V, E>>,
    ticket: Ticket,
}

impl<K, V, E> Table<K, V, E> {
    pub(super) fn new(linger: Duration) -> Self {
        Self {
            loads: Mutex::default(),
            hasher: RandomState::new(),
            linger,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.loads.lock().len()
    }

    /// Takes out the load that `is_it` picks, and drops it after the lock.
    fn remove_where(&self, hash: u64, is_it: impl Fn(&Arc<Load<K, V, E>>) -> bool) {
        let mut loads = self.loads.lock();
        let _removed = loads
            .find_entry(hash, is_it)
            .ok()
            .map(|entry| entry.remove().0);
        loads.shrink_if_empty();
        drop(loads);
    }

    pub(super) fn remove(&self, load: &Arc<Load<K, V, E>>) {
        self.remove_where(load.hash, |entry| Arc::ptr_eq(entry, load));
    }
}

impl<K: Hash + Eq, V, E> Table<K, V, E> {
    /// Joins the key's load. Or else adds one, which takes the key, and which the caller must start.
    pub(super) fn join(&self, slot: &mut Option<K>) -> Caller<'_, K, V, E> {
        let key = slot
            .as_ref()
            .expect("a caller that has added a load joins no other");
        let caller = |load, ticket| Caller {
            table: self,
            load,
            ticket,
        };
        let hash = self.hasher.hash_one(key);
        let mut loads = self.loads.lock();
        let entry = loads.entry(hash, |load| load.key == *key, |load| load.hash);
        if let Entry::Occupied(entry) = &entry {
            if let Some(ticket) = entry.get().callers.join() {
                let caller = caller(Arc::clone(entry.get()), ticket);
                drop(loads);
                if let Ticket::Load(_) = ticket {
                    caller.load.callers.task.wake();
                }
                return caller;
            }
        }
        let (callers, ticket) = Callers::with_first();
        let load = Arc::new(Load {
            key: slot.take().expect("it was there above"),
            hash,
            callers,
            outcome: SetOnce::new(),
        });
        let closed = match entry {
            Entry::Occupied(entry) => Some(mem::replace(entry.into_mut(), Arc::clone(&load))),
            Entry::Vacant(entry) => {
                entry.insert(Arc::clone(&load));
                None
            }
        };
        drop(loads);
        // A panic here would keep the new load from being started.
        drop_each(closed);
        caller(load, ticket)
    }

    pub(super) fn forget(&self, key: &K) {
        self.remove_where(self.hasher.hash_one(key), |load| load.key == *key);
    }
}

impl<K, V: Clone, E> Caller<'_, K, V, E> {
    /// The outcome, or `None` if the load was dropped with its runtime.
    pub(super) async fn outcome(&self) -> Option<Result<V, Error<Arc<E>>>> {
        match self.load.outcome.wait().await {
            LoadOutcome::Value(value) => Some(Ok(value.clone())),
            LoadOutcome::Failure(error, unseen) => {
                let first = unseen.lock().take();
                Some(Err(first.map_or_else(|| error.duplicate(), Unseen::deliver)))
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
        // Here and not on the load's task, so that the very next call starts a new load.
        if self.table.linger.is_zero() && callers.close_if_abandoned() {
            self.table.remove(&self.load);
        }
        callers.task.wake();
    }
}
