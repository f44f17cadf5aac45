pub(super) use std::sync::Mutex as PoisoningMutex;
pub(crate) use std::sync::{MutexGuard, OnceLock, atomic};
pub(crate) use std::thread_local as per_thread;

pub(crate) use futures::task::AtomicWaker;
pub(crate) use tokio::runtime::Handle;
pub(crate) use tokio::task::{JoinHandle, spawn, spawn_blocking};
