//! Where plain tasks that succeed leave their values without taking the group's lock.
//!
//! In a wide fan-out one thread spawns while others finish, and sharing a lock would slow each of
//! them down. A task in the mailbox has ended, but is still listed as live. The spawner collects
//! the mail now and then. That also frees each task's memory on the thread that allocated it, which
//! allocators do much faster.
//!
//! Invariants:
//! 1. Whoever takes the group's lock, other than to spawn, first empties and shuts the mailbox.
//!    So the list of live tasks is exact for them, and stays so until they let go.
//! 2. It is opened, under that lock, for no more tasks than can end with nobody having to be told.

use std::mem::{self, MaybeUninit};

use super::live_tasks::Key;
use super::status::{Interest, Status};
use crate::shim::Mutex;
use crate::shim::atomic::{AtomicBool, Ordering};

/// A smaller group is not worth a mailbox. loom can only model a few tasks.
const USED_FROM: usize = if cfg!(all(test, taskgroup_loom)) {
    1
} else {
    8
};
/// The same once the owner is waiting, when the tasks can only get in each other's way.
const USED_IN_A_WAIT_FROM: usize = if cfg!(all(test, taskgroup_loom)) {
    1
} else {
    32
};
/// The most tasks that stay listed after their end.
const ROOM: usize = 256;
/// The number of spawns between two collections by the spawner.
const COLLECT_EVERY: usize = if cfg!(all(test, taskgroup_loom)) {
    2
} else {
    128
};

/// Keeps two fields on different cache lines. Alignment would too, at the price of a slower
/// allocation for every group.
pub(super) type Gap = MaybeUninit<[u8; 56]>;

#[repr(C)]
pub(super) struct Mailbox<T> {
    _before: Gap,
    /// Relaxed: it is written under the group's lock, and is only a hint to those without it.
    is_open: AtomicBool,
    contents: Mutex<Contents<T>>,
    _after: Gap,
}

struct Contents<T> {
    room: usize,
    values: Vec<(Key, T)>,
}

/// How many of `live` tasks can succeed before anyone has to hear of it.
#[inline]
fn room_for(status: &Status, live: usize) -> usize {
    let spawned = status.tasks.spawned();
    if spawned < USED_FROM || status.limit.is_set() {
        return 0;
    }
    match status.owner {
        Some((Interest::AnyChange, _)) => 0,
        Some(_) if spawned < USED_IN_A_WAIT_FROM => 0,
        // What a burst has left is freed by the last of its tasks.
        None if !status.tasks.is_large() && status.unfreed.is_empty() => ROOM,
        _ => live.saturating_sub(1).min(ROOM),
    }
}

impl<T> Mailbox<T> {
    #[inline]
    pub(super) fn new() -> Self {
        let (room, values) = (0, Vec::new());
        Self {
            _before: Gap::uninit(),
            is_open: AtomicBool::new(false),
            contents: Mutex::new(Contents { room, values }),
            _after: Gap::uninit(),
        }
    }

    /// Gives the value back if there is no room.
    #[inline]
    pub(super) fn post(&self, key: Key, value: T) -> Result<(), T> {
        if !self.is_open() {
            return Err(value);
        }
        let mut contents = self.contents.lock();
        if contents.room == 0 {
            return Err(value);
        }
        contents.room -= 1;
        contents.values.push((key, value));
        Ok(())
    }

    #[inline]
    pub(super) fn is_open(&self) -> bool {
        self.is_open.load(Ordering::Relaxed)
    }

    /// Opens the mailbox of a group that is not cancelled, if that is worth it.
    #[inline]
    pub(super) fn offer(&self, status: &Status) {
        let room = room_for(status, status.tasks.len());
        if room > 0 {
            let mut contents = self.contents.lock();
            contents.room = room;
            contents.values.reserve(room.min(COLLECT_EVERY));
            self.is_open.store(true, Ordering::Relaxed);
        }
    }

    /// Passes each value to `take`, oldest first.
    #[inline]
    pub(super) fn shut(&self, mut take: impl FnMut(Key, T)) {
        if self.is_open() {
            self.is_open.store(false, Ordering::Relaxed);
            let mut contents = self.contents.lock();
            contents.room = 0;
            for (key, value) in contents.values.drain(..) {
                take(key, value);
            }
        }
    }

    /// Takes the values and leaves the mailbox open, so that no task waits while they are stored.
    pub(super) fn collect(&self, status: &Status) -> Vec<(Key, T)> {
        let empty = Vec::with_capacity(COLLECT_EVERY);
        let mut contents = self.contents.lock();
        contents.room = room_for(status, status.tasks.len() - contents.values.len());
        mem::replace(&mut contents.values, empty)
    }
}

/// Whether this spawn should collect the mail, and free the tasks that have ended.
#[inline]
pub(super) fn is_collection_due(status: &Status) -> bool {
    (status.tasks.spawned() + 1) % COLLECT_EVERY == 0
}

/// Whether a task that succeeds now is one of many, whose spawner may still be at work.
#[inline]
pub(super) fn is_wide(status: &Status) -> bool {
    status.tasks.spawned() >= USED_IN_A_WAIT_FROM && !status.limit.is_set()
}
