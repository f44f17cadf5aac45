pub(super) use std::sync::Mutex as PoisoningMutex;
pub(crate) use std::sync::{MutexGuard, OnceLock, atomic};
pub(crate) use std::thread_local as per_thread;

pub(crate) use futures::task::AtomicWaker;
pub(crate) use tokio::runtime::{Handle, Id as RuntimeId};
pub(crate) use tokio::task::JoinHandle;
#[cfg(not(all(tokio_unstable, feature = "tokio-console")))]
pub(crate) use tokio::task::spawn_local;
pub(crate) use tokio::time::{Instant, Sleep, sleep_until};

/// The runtime around the caller, if it only runs while some thread calls `block_on`.
pub(crate) fn current_thread_runtime() -> Option<RuntimeId> {
    let runtime = Handle::try_current().ok()?;
    is_current_thread(&runtime).then(|| runtime.id())
}

pub(crate) fn is_current_thread(runtime: &Handle) -> bool {
    runtime.runtime_flavor() == tokio::runtime::RuntimeFlavor::CurrentThread
}

/// Declares a thread-local that holds a `&Cell` of its type, for the length of a call to `set`.
macro_rules! lent_per_thread {
    (static $name:ident: $type:ty;) => {
        scoped_tls::scoped_thread_local!(static $name: std::cell::Cell<$type>);
    };
}
pub(crate) use lent_per_thread;
