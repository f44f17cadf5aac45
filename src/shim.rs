//! The locks, atomics and spawning that our protocols use, in one place for a model checker to
//! replace.

use std::sync::PoisonError;
pub(crate) use std::sync::{MutexGuard, OnceLock, atomic};
pub(crate) use std::thread_local as per_thread;

pub(crate) use tokio::runtime::Handle;
pub(crate) use tokio::task::{JoinHandle, spawn, spawn_blocking};

/// A mutex without poisoning: destructors take our locks, and must not panic on them.
#[derive(Default)]
pub(crate) struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(std::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
