//! The handles by which a cancellation aborts a group's plain tasks.
//!
//! They have a lock of their own, which finishing tasks seldom touch. Sweeping them from the
//! spawning thread also frees each task's cell where it was allocated, which allocators do much
//! faster.

use std::mem;

use crate::ctx::Ctx;
use crate::shim::{JoinHandle, Mutex};

const FIRST_SWEEP: usize = 128;

#[derive(Default)]
pub(super) struct Handles(Mutex<List>);

#[derive(Default)]
struct List {
    handles: Vec<JoinHandle<()>>,
    /// Finished tasks are swept out whenever the list has doubled from this.
    left_by_last_sweep: usize,
}

impl List {
    #[inline]
    fn next_sweep_at(&self) -> usize {
        FIRST_SWEEP.max(2 * self.left_by_last_sweep)
    }

    /// A finished task has dropped its future. The only user code that this can run is the
    /// destructor of a hook, of a runtime that has gone and that the task was the last to hold.
    fn sweep(&mut self) {
        self.handles.retain(|handle| !handle.is_finished());
        self.left_by_last_sweep = self.handles.len();
    }
}

impl Handles {
    #[inline]
    pub(super) fn keep(&self, handle: JoinHandle<()>, group: &Ctx) {
        let mut list = self.0.lock();
        if group.marked().is_some() {
            // The canceller may have come and gone without finding this handle.
            drop(list);
            return handle.abort();
        }
        if list.handles.len() >= list.next_sweep_at() {
            list.sweep();
        }
        list.handles.push(handle);
    }

    pub(super) fn sweep(&self) {
        self.0.lock().sweep();
    }

    /// Frees what a burst has left, in case no spawn is coming to do so. While spawns do come,
    /// their own sweeps keep the list too short for this.
    pub(super) fn sweep_if_ebbed(&self, unfinished: usize) {
        let mut list = self.0.lock();
        if list.handles.len() > FIRST_SWEEP.max(4 * unfinished) {
            list.sweep();
            let kept = list.next_sweep_at();
            list.handles.shrink_to(kept);
        }
    }

    /// The group's cause must be set first, so that `keep` catches what this misses.
    pub(super) fn abort_all(&self) {
        let handles = mem::take(&mut self.0.lock().handles);
        for handle in handles {
            if !handle.is_finished() {
                handle.abort();
            }
        }
    }
}
