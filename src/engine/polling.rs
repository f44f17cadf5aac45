//! Which tasks are on a thread right now. Each thread publishes its own, so that a poll writes to
//! no memory that another thread uses.
//!
//! Relaxed throughout: what is read here is only shown, and is out of date at once in any case.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::sync::{Mutex, MutexGuard, PoisonError};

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
    /// Its thread has ended, so a new one may use it. It changes under the lock of `THREADS`.
    is_free: AtomicBool,
}

/// They are never freed, so a poll needs no reference count.
static THREADS: Mutex<Vec<&'static Thread>> = Mutex::new(Vec::new());

per_thread! {
    static THIS_THREAD: Cell<Option<&'static Thread>> = const { Cell::new(None) };
}

per_thread! {
    static FREE_AT_EXIT: FreeAtExit = const { FreeAtExit };
}

struct FreeAtExit;

impl Drop for FreeAtExit {
    fn drop(&mut self) {
        if let Ok(Some(thread)) = THIS_THREAD.try_with(Cell::take) {
            let _threads = lock(&THREADS);
            thread.is_free.store(true, Relaxed);
        }
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn address(group: &Group) -> usize {
    std::ptr::from_ref(group).addr()
}

impl Thread {
    /// `None` on a thread that is ending.
    fn this() -> Option<&'static Self> {
        THIS_THREAD
            .try_with(Cell::get)
            .ok()?
            .or_else(Self::register)
    }

    #[cold]
    fn register() -> Option<&'static Self> {
        FREE_AT_EXIT.try_with(|_| {}).ok()?;
        let mut threads = lock(&THREADS);
        let free = threads.iter().find(|it| it.is_free.swap(false, Relaxed));
        let thread = free.copied().unwrap_or_else(|| {
            let new = &*Box::leak(Box::default());
            threads.push(new);
            new
        });
        THIS_THREAD.try_with(|this| this.set(Some(thread))).ok()?;
        Some(thread)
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
    thread: &'static Thread,
    enclosing: TaskAddress,
}

impl PollingTask {
    pub(crate) fn begin(group: &Group, key: TaskKey) -> Option<Self> {
        let thread = Thread::this()?;
        let enclosing = thread.get();
        if enclosing.0 != 0 {
            thread.nest(enclosing);
        }
        thread.set((address(group), key));
        Some(Self { thread, enclosing })
    }

    /// The keys of the tasks of `group` that the caller is inside.
    pub(crate) fn keys_in(group: *const Group) -> Vec<TaskKey> {
        let mut keys = Vec::new();
        if let Some(thread) = Thread::this() {
            let mut add =
                |(its, key): TaskAddress| keys.extend((its == group.addr()).then_some(key));
            add(thread.get());
            if thread.has_nested.load(Relaxed) {
                lock(&thread.enclosing).iter().copied().for_each(add);
            }
        }
        keys
    }
}

impl Drop for PollingTask {
    fn drop(&mut self) {
        self.thread.set(self.enclosing);
        if self.enclosing.0 != 0 {
            self.thread.unnest();
        }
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
                nesting.extend(thread.has_nested.load(Relaxed).then_some(*thread));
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
