//! The handles of a wide group's ended tasks. Dropping one frees tokio's memory for its task.
//!
//! While the spawner allocates, a free on another thread has to wait for the allocator's lock. So a
//! task leaves that to the spawner, unless the spawner does not come. The handles are always dropped
//! outside the group's lock.

use std::mem;

use crate::shim::JoinHandle;

/// A group that has spawned fewer tasks frees each one as it ends.
const WIDE: usize = 32;
/// The spawner frees this many at a time.
const BATCH: usize = 64;
/// So many may wait for the spawner, or as many as are running if that is more.
const KEPT: usize = 256;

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
