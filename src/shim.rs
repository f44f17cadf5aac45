//! The locks, atomics and spawning that our protocols use, so that loom can stand in for them.

use std::sync::PoisonError;

#[cfg(all(test, taskgroup_loom))]
use crate::models::runtime as backend;

#[cfg(not(all(test, taskgroup_loom)))]
mod backend {
    pub(crate) use std::sync::{Mutex, MutexGuard, OnceLock, atomic};
    pub(crate) use std::thread_local as per_thread;
    pub(crate) use tokio::runtime::Handle;
    pub(crate) use tokio::task::{JoinHandle, spawn, spawn_blocking};
}

pub(crate) use backend::{
    Handle, JoinHandle, MutexGuard, OnceLock, atomic, per_thread, spawn, spawn_blocking,
};

/// A mutex without poisoning: destructors take our locks, and must not panic on them.
#[derive(Default)]
pub(crate) struct Mutex<T>(backend::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(backend::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
