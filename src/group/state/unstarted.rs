//! Tasks that have been accepted and have not begun to run.

use tokio::task::coop;

use crate::shim::Handle;

/// Dropping it ends the task as stopped, which runs the destructor of the user's future.
pub(crate) struct Unstarted {
    /// The task's turn may come on a thread with no runtime.
    runtime: Handle,
    start: Box<dyn FnOnce(&Handle) + Send>,
}

impl Unstarted {
    pub(crate) fn new(runtime: Handle, start: impl FnOnce(&Handle) + Send + 'static) -> Self {
        let start = Box::new(start);
        Self { runtime, start }
    }

    pub(super) fn start(self) {
        (self.start)(&self.runtime);
    }

    /// Drops the tasks on their runtimes. Whoever cancels them may hold a lock that their
    /// destructors take, or may be tokio's time driver.
    pub(super) fn drop_on_their_runtimes(tasks: impl IntoIterator<Item = Self>) {
        let mut tasks = tasks.into_iter().peekable();
        while let Some(Self { runtime, start }) = tasks.next() {
            let mut batch = vec![start];
            while let Some(next) = tasks.next_if(|next| next.runtime.id() == runtime.id()) {
                batch.push(next.start);
            }
            runtime.spawn(async move {
                for task in batch {
                    drop(task);
                    coop::consume_budget().await;
                }
            });
        }
    }
}
