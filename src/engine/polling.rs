//! Which tasks are on a thread right now. Each thread publishes its own, so that a poll writes to
//! no memory that another thread uses.
//!
//! Relaxed throughout: what is read here is only shown, and is out of date at once in any case.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::live_tasks::TaskKey;
use super::state::Group;
use crate::base::shim::per_thread;

/// A group's address, or 0 for none, and the task's key there.
type TaskAddress = (usize, TaskKey);

#[derive(Default)]
struct Thread {
    group: AtomicUsize,
    key: AtomicU32,
    /// The tasks whose polls enclose that one, as a server's task encloses a request.
    enclosing: Mutex<Vec<TaskAddress>>,
    /// Spares a reader the lock of each thread that has never had any.
    has_nested: AtomicBool,
}

/// A thread that has ended polls nothing, and is removed when the next one is added.
static THREADS: Mutex<Vec<Arc<Thread>>> = Mutex::new(Vec::new());

per_thread! {
    static THIS_THREAD: std::cell::OnceCell<Arc<Thread>> = const { std::cell::OnceCell::new() };
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn address(group: &Group) -> usize {
    std::ptr::from_ref(group).addr()
}

impl Thread {
    #[cold]
    fn register() -> Arc<Self> {
        let (thread, mut threads) = (Arc::default(), lock(&THREADS));
        threads.retain(|thread| Arc::strong_count(thread) > 1);
        threads.push(Arc::clone(&thread));
        thread
    }

    #[cold]
    fn nest(&self, enclosing: TaskAddress) {
        self.has_nested.store(true, Relaxed);
        lock(&self.enclosing).push(enclosing);
    }

    #[cold]
    fn unnest(&self) {
        lock(&self.enclosing).pop();
    }

    /// Does nothing on a thread that is ending.
    #[inline]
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
    pub(crate) fn begin(group: &Group, key: TaskKey) -> Self {
        let mut enclosing = (0, 0);
        Thread::with_this(|thread| {
            enclosing = thread.get();
            if enclosing.0 != 0 {
                thread.nest(enclosing);
            }
            thread.set((address(group), key));
        });
        Self { enclosing }
    }

    /// The keys of the tasks of `group` that the caller is inside.
    pub(crate) fn keys_in(group: *const Group) -> Vec<TaskKey> {
        let mut keys = Vec::new();
        Thread::with_this(|thread| {
            let mut add =
                |(its, key): TaskAddress| keys.extend((its == group.addr()).then_some(key));
            add(thread.get());
            if thread.has_nested.load(Relaxed) {
                lock(&thread.enclosing).iter().copied().for_each(add);
            }
        });
        keys
    }
}

impl Drop for PollingTask {
    fn drop(&mut self) {
        Thread::with_this(|thread| {
            thread.set(self.enclosing);
            if self.enclosing.0 != 0 {
                thread.unnest();
            }
        });
    }
}

/// The tasks that were on a thread at one time, sorted.
#[derive(Default)]
pub(crate) struct PollingTasks(Vec<TaskAddress>);

impl PollingTasks {
    pub(crate) fn read() -> Self {
        let (mut tasks, mut nesting) = (Vec::new(), Vec::new());
        for thread in lock(&THREADS).iter() {
            let task = thread.get();
            if task.0 != 0 {
                tasks.push(task);
                nesting.extend(thread.has_nested.load(Relaxed).then(|| Arc::clone(thread)));
            }
        }
        for thread in nesting {
            tasks.extend_from_slice(&lock(&thread.enclosing));
        }
        tasks.sort_unstable();
        Self(tasks)
    }

    pub(crate) fn contains(&self, group: &Group, key: TaskKey) -> bool {
        self.0.binary_search(&(address(group), key)).is_ok()
    }

    /// Some of the keys may have passed to other tasks, or be unused.
    pub(crate) fn of(&self, group: &Group) -> impl Iterator<Item = TaskKey> {
        let group = address(group);
        let rest = &self.0[self.0.partition_point(|task| task.0 < group)..];
        (rest.iter()).map_while(move |&(its, key)| (its == group).then_some(key))
    }
}
