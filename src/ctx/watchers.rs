//! A list that many threads add to and remove from at once.
//!
//! Every request of a service joins the list of its root context, and leaves it again. So the
//! first time that two threads meet at the lock, the list gains shards, and each thread keeps to
//! one of them from then on. Without them, the benchmark "Service: `with_timeout` and `run`" takes
//! about a tenth longer on two workers.
//!
//! Invariant: `for_each` either finds an entry, or all that preceded `for_each` is visible to the
//! caller of that entry's `insert`. For this the shards are made under the first lock, and
//! `for_each` looks for them after it has taken that lock.

use std::sync::atomic::{AtomicUsize, Ordering};

use slab::Slab;

use crate::base::ShrinkIfEmpty;
use crate::base::shim::{Mutex, MutexGuard, OnceLock};

/// loom takes every lock of a walk for a step, and can model only a few.
const SHARDS: usize = if cfg!(all(test, taskgroup_loom)) {
    1
} else {
    32
};

pub(super) struct Watchers<T> {
    first: Mutex<WatcherList<T>>,
    shards: OnceLock<Box<[Shard<T>; SHARDS]>>,
}

#[repr(align(128))]
struct Shard<T>(Mutex<WatcherList<T>>);

/// Most contexts have one watcher at most, and that one needs no allocation.
struct WatcherList<T> {
    inline: Option<T>,
    rest: Slab<T>,
}

/// An entry's list and its place there, packed so that it fits an atomic. For both, 0 is the one
/// that is stored inline.
#[derive(Clone, Copy)]
pub(super) struct WatcherKey(pub(super) usize);

impl WatcherKey {
    const LISTS: usize = 2 * SHARDS;

    fn list(self) -> usize {
        self.0 % Self::LISTS
    }

    fn in_slab(self) -> Option<usize> {
        (self.0 / Self::LISTS).checked_sub(1)
    }
}

impl<T> WatcherList<T> {
    fn new() -> Mutex<Self> {
        let (inline, rest) = (None, Slab::new());
        Mutex::new(Self { inline, rest })
    }

    fn for_each(&mut self, visit: &mut impl FnMut(&mut T)) {
        let rest = self.rest.iter_mut().map(|(_, entry)| entry);
        self.inline.iter_mut().chain(rest).for_each(visit);
    }
}

/// Threads take the shards in turn.
fn shard_of_this_thread() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static SHARD: usize = THREADS.fetch_add(1, Ordering::Relaxed) % SHARDS);
    SHARD.with(|shard| *shard)
}

impl<T> Watchers<T> {
    pub(super) fn new() -> Self {
        let (first, shards) = (WatcherList::new(), OnceLock::new());
        Self { first, shards }
    }

    pub(super) fn insert(&self, entry: T) -> WatcherKey {
        let (number, mut list) = match self.shards.get() {
            Some(shards) => {
                let shard = shard_of_this_thread();
                (shard + 1, shards[shard].0.lock())
            }
            None => (
                0,
                self.first.try_lock().unwrap_or_else(|| self.add_shards()),
            ),
        };
        if list.inline.is_none() {
            list.inline = Some(entry);
            return WatcherKey(number);
        }
        if list.rest.capacity() == 0 {
            list.rest.reserve_exact(1);
        }
        WatcherKey(number + (list.rest.insert(entry) + 1) * WatcherKey::LISTS)
    }

    #[cold]
    fn add_shards(&self) -> MutexGuard<'_, WatcherList<T>> {
        let first = self.first.lock();
        let shards = || Box::new(std::array::from_fn(|_| Shard(WatcherList::new())));
        self.shards.get_or_init(shards);
        first
    }

    /// Returns the entry, for the caller to drop outside the lock.
    pub(super) fn remove(&self, key: WatcherKey) -> Option<T> {
        let mut list = match (key.list().checked_sub(1), self.shards.get()) {
            (Some(shard), Some(shards)) => shards[shard].0.lock(),
            _ => self.first.lock(),
        };
        let Some(index) = key.in_slab() else {
            return list.inline.take();
        };
        let entry = list.rest.try_remove(index);
        list.rest.shrink_if_empty();
        entry
    }

    /// Gives the guarantee of an `insert`, for something that is kept outside the list.
    pub(super) fn synchronize(&self) {
        drop(self.first.lock());
    }

    /// Calls `visit` under the locks.
    pub(super) fn for_each(&self, mut visit: impl FnMut(&mut T)) {
        self.first.lock().for_each(&mut visit);
        for shard in self.shards.get().into_iter().flat_map(|shards| &**shards) {
            shard.0.lock().for_each(&mut visit);
        }
    }
}
