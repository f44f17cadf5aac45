//! Which tasks are on a thread right now. Each thread publishes its own, so that a poll writes to
//! no memory that another thread uses.
//!
//! Relaxed throughout: what is read here is only shown, and is out of date at once in any case.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use crate::group::{Group, Key};
use crate::shim::per_thread;

/// A group's address, or 0 for none, and the task's key there.
type TaskAddress = (usize, Key);

#[derive(Default)]
struct Thread {
    group: AtomicUsize,
    key: AtomicU32,
    /// The tasks whose polls enclose that one, as a server's task encloses a request.
    enclosing: Mutex<Vec<TaskAddress>>,
}

static THREADS: Mutex<Vec<Weak<Thread>>> = Mutex::new(Vec::new());

per_thread! {
    static THIS_THREAD: std::cell::OnceCell<Arc<Thread>> = const { std::cell::OnceCell::new() };
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Thread {
    #[cold]
    fn register() -> Arc<Self> {
        let (thread, mut threads) = (Arc::default(), lock(&THREADS));
        threads.retain(|thread| thread.strong_count() > 0);
        threads.push(Arc::downgrade(&thread));
        thread
    }

    /// Does nothing on a thread that is ending.
    fn with_this(visit: impl FnOnce(&Self)) {
        _ = THIS_THREAD.try_with(|thread| visit(thread.get_or_init(Self::register)));
    }

    fn get(&self) -> TaskAddress {
        (self.group.load(Relaxed), self.key.load(Relaxed))
    }

    fn set(&self, (group, key): TaskAddress) {
        self.key.store(key, Relaxed);
        self.group.store(group, Relaxed);
    }
}

/// Says that a task's code is on this thread, until it is dropped.
pub(crate) struct PollingTask {
    enclosing: TaskAddress,
}

impl PollingTask {
    pub(crate) fn begin(group: &Group, key: Key) -> Self {
        let mut enclosing = (0, 0);
        Thread::with_this(|thread| {
            enclosing = thread.get();
            if enclosing.0 != 0 {
                lock(&thread.enclosing).push(enclosing);
            }
            thread.set((std::ptr::from_ref(group).addr(), key));
        });
        Self { enclosing }
    }
}

impl Drop for PollingTask {
    fn drop(&mut self) {
        Thread::with_this(|thread| {
            thread.set(self.enclosing);
            if self.enclosing.0 != 0 {
                lock(&thread.enclosing).pop();
            }
        });
    }
}
