//! Where tasks that succeed leave their values without taking the group's lock.
//!
//! In a wide fan-out one thread spawns while others finish, and sharing a lock would slow each of
//! them down. A task in the mailbox has ended, but is still on the roster.
//!
//! Invariants:
//! 1. Whoever takes the group's lock, other than to spawn, first empties and shuts the mailbox.
//!    So the roster is exact for them, and stays so until they let go.
//! 2. It is opened, under that lock, for no more tasks than can end with nobody having to be told.

use std::mem::MaybeUninit;

use super::roster::Key;
use crate::shim::Mutex;
use crate::shim::atomic::{AtomicBool, Ordering};

const FIRST_CAPACITY: usize = 128;

/// Keeps what spawns write off our cache line. Alignment would too, at the price of a slower
/// allocation for every group.
type Gap = MaybeUninit<[u8; 56]>;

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

impl<T> Mailbox<T> {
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

    pub(super) fn open(&self, room: usize) {
        let mut contents = self.contents.lock();
        contents.room = room;
        contents.values.reserve(room.min(FIRST_CAPACITY));
        self.is_open.store(true, Ordering::Relaxed);
    }

    /// Passes each value to `take`, oldest first.
    pub(super) fn shut(&self, mut take: impl FnMut(Key, T)) {
        self.is_open.store(false, Ordering::Relaxed);
        let mut contents = self.contents.lock();
        contents.room = 0;
        for (key, value) in contents.values.drain(..) {
            take(key, value);
        }
    }
}
