//! The handles of tasks that have succeeded in a wide group. Dropping one frees its task's memory.
//!
//! While the spawner allocates, a free on another thread has to wait for the allocator's lock. So a
//! task leaves that to the spawner, unless the spawner does not come.

use std::mem;

use crate::shim::JoinHandle;

/// So many may wait for the spawner, or as many as are running if that is more.
const KEPT: usize = 256;

#[derive(Default)]
pub(crate) struct Unfreed(Vec<JoinHandle<()>>);

impl Unfreed {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(super) fn push(&mut self, handle: Option<JoinHandle<()>>) {
        self.0.extend(handle);
    }

    pub(super) fn free(&mut self) {
        self.0.clear();
    }

    /// Returns the handles, for the caller to drop outside the lock, if there are too many.
    #[inline]
    pub(super) fn take_if_too_many(&mut self, running: usize) -> Option<Self> {
        let most = if running == 0 { 0 } else { running.max(KEPT) };
        (self.0.len() > most).then(|| mem::take(self))
    }
}
