//! Dropping the jobs that were still queued when their pool was cancelled.

use std::sync::{Arc, Weak};

use crate::base::shim::{self, Handle, Mutex};
use crate::base::{ConsoleName, drop_each};
use crate::engine::KeepOpen;

/// The pool's wait lasts until this has been dropped.
pub(super) struct Abandoned<J> {
    jobs: Vec<J>,
    _progress: Arc<()>,
    keep_open: KeepOpen,
}

/// Says whether some abandoned jobs have yet to be dropped.
#[derive(Clone, Default)]
pub(super) struct Dropping(Weak<()>);

impl Dropping {
    pub(super) fn is_done(&self) -> bool {
        self.0.strong_count() == 0
    }
}

impl<J: Send + 'static> Abandoned<J> {
    /// The canceller may hold a lock that the jobs' destructors take, or be tokio's time driver.
    pub(super) fn drop_on(runtime: &Handle, jobs: Vec<J>, keep_open: KeepOpen) -> Dropping {
        let progress = Arc::new(());
        let dropping = Dropping(Arc::downgrade(&progress));
        let abandoned = Arc::new(Mutex::new(Some(Self {
            jobs,
            _progress: progress,
            keep_open,
        })));
        let drop_them = move || {
            let taken = abandoned.lock().take();
            drop(taken);
        };
        let name = || ConsoleName::of("taskgroup drops queued jobs");
        // Seen from outside, a current-thread runtime may be idle or blocked. Its blocking pool is
        // not, though it may be full, so whichever of the two comes first does the work.
        if shim::is_current_thread(runtime) && shim::current_thread_runtime() != Some(runtime.id())
        {
            name().spawn_blocking(runtime, drop_them.clone());
        }
        name().spawn(Some(runtime), async move { drop_them() });
        dropping
    }
}

impl<J> Drop for Abandoned<J> {
    fn drop(&mut self) {
        self.keep_open.dropping(|| drop_each(self.jobs.drain(..)));
    }
}
