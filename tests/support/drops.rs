//! Values that tell when they are dropped.

use std::sync::Arc;

/// Counts the guards that have not been dropped.
#[derive(Clone, Default)]
#[allow(clippy::redundant_allocation, reason = "a clone is not a guard")]
pub(crate) struct Alive(Arc<Arc<()>>);

impl Alive {
    pub(crate) fn guard(&self) -> Arc<()> {
        Arc::clone(&*self.0)
    }

    pub(crate) fn count(&self) -> usize {
        Arc::strong_count(&*self.0) - 1
    }
}

/// Runs a closure when it is dropped.
pub(crate) struct OnDrop<F: FnOnce()>(Option<F>);

impl<F: FnOnce()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

pub(crate) fn on_drop<F: FnOnce()>(action: F) -> OnDrop<F> {
    OnDrop(Some(action))
}

/// Panics with "bang" when it is dropped.
#[derive(Debug)]
pub(crate) struct Bomb;

impl Drop for Bomb {
    fn drop(&mut self) {
        panic!("bang")
    }
}
