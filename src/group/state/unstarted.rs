//! Tasks that have been accepted and have not begun to run.

use std::iter;
use std::sync::Arc;

use tokio::task::coop;

use crate::console::ConsoleName;
use crate::shim::{self, Handle, Mutex};

type StartFn = Box<dyn FnOnce(Option<&Handle>) + Send>;

/// Dropping it ends the task as stopped, which runs the destructor of the user's future.
pub(crate) struct Unstarted {
    /// The task's turn may come on a thread with no runtime. `None` is for a task that needs none,
    /// and whose future is kept elsewhere.
    runtime: Option<Handle>,
    /// It is yet to be sent to the blocking pool, which works even if nobody drives the runtime.
    pub(super) is_for_blocking_pool: bool,
    start: StartFn,
}

impl Unstarted {
    pub(crate) fn new(
        runtime: Option<Handle>,
        start: impl FnOnce(Option<&Handle>) + Send + 'static,
    ) -> Self {
        Self {
            runtime,
            is_for_blocking_pool: false,
            start: Box::new(start),
        }
    }

    pub(super) fn start(self) {
        (self.start)(self.runtime.as_ref());
    }

    /// Drops the tasks on their runtimes. Whoever cancels them may hold a lock that their
    /// destructors take, or may be tokio's time driver.
    pub(super) fn drop_on_their_runtimes(tasks: impl IntoIterator<Item = Self>) {
        let mut tasks = tasks.into_iter().peekable();
        while let Some(first) = tasks.next() {
            let Some(runtime) = first.runtime.clone() else {
                continue;
            };
            let shares_it =
                |next: &Self| next.runtime.as_ref().map(Handle::id) == Some(runtime.id());
            let rest = iter::from_fn(|| tasks.next_if(shares_it));
            let batch = Vec::from_iter(iter::once(first).chain(rest));
            let any_blocking = batch.iter().any(|task| task.is_for_blocking_pool);
            let batch = Arc::new(Mutex::new(batch.into_iter()));
            let next = move || batch.lock().next();
            let name = || ConsoleName::of("taskgroup drops queued tasks");
            // The runtime may be idle and its blocking pool may be full, so both take part.
            if any_blocking && shim::is_current_thread(&runtime) {
                let tasks = iter::from_fn(next.clone());
                name().spawn_blocking(&runtime, move || tasks.for_each(drop));
            }
            name().spawn(Some(&runtime), async move {
                while let Some(task) = next() {
                    drop(task);
                    coop::consume_budget().await;
                }
            });
        }
    }
}
