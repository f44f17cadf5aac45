//! The locks, atomics, spawning and clock that our protocols use. Under `--cfg taskgroup_loom` they
//! are modelled, so that `models` checks the real code.

#[cfg_attr(all(test, taskgroup_loom), path = "modelled/mod.rs")]
#[cfg_attr(not(all(test, taskgroup_loom)), path = "real.rs")]
mod parts;

use std::sync::PoisonError;

pub(crate) use parts::*;

/// Enters `runtime` unless the caller is in it already. Entering panics inside `tokio::spawn`, which
/// drops its future there if the runtime is shutting down. A thread that is ending cannot enter one.
pub(crate) fn enter(runtime: &Handle) -> Option<impl Sized> {
    match Handle::try_current() {
        Ok(current) if current.id() == runtime.id() => None,
        Err(why) if why.is_thread_local_destroyed() => None,
        _ => Some(runtime.enter()),
    }
}

/// A mutex without poisoning: destructors take our locks, and must not panic on them.
#[derive(Default)]
pub(crate) struct Mutex<T: ?Sized>(PoisoningMutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(PoisoningMutex::new(value))
    }
}

impl<T: ?Sized> Mutex<T> {
    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.0.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        self.0.try_lock().ok()
    }
}
