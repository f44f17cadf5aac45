//! The failures of a whole service, in the order in which they happened.

use std::fmt::Debug;

use crate::base::TaskInfo;
use crate::base::shim::Mutex;
use crate::ctx::{Cancelled, Ctx};
use crate::error::{Error, LogOnDrop};

/// A service can outlive any number of failures under `OnError::Continue`. Past this many, they
/// are logged instead of kept, until the stop begins.
const MOST_KEPT_WHILE_RUNNING: usize = 100;

pub(super) struct Failures<E> {
    pub(super) stopping: Ctx,
    /// `None` once `run` has ended.
    kept: Mutex<Option<Vec<LogOnDrop<E>>>>,
}

impl<E> Failures<E> {
    pub(super) fn new() -> Self {
        Self {
            stopping: Ctx::new(),
            kept: Mutex::new(Some(Vec::new())),
        }
    }

    /// Takes the failures, which log themselves if they are dropped.
    pub(super) fn close(&self) -> Vec<LogOnDrop<E>> {
        self.kept.lock().take().unwrap_or_default()
    }
}

impl<E: Debug> Failures<E> {
    /// Stores a failure, if `is_new` says so under the lock. If it `begins_the_stop`, the cause is
    /// set under that lock too, so that no reaction to the stop can come before it in the list.
    pub(super) fn keep_if(
        &self,
        is_new: impl FnOnce() -> bool,
        error: Error<E>,
        begins_the_stop: bool,
    ) {
        let cause = begins_the_stop.then(|| match error.task() {
            Some(task) => Cancelled::by_failure_of(task.clone()),
            None => Cancelled::because("a stage missed its deadline".into()),
        });
        let mut kept = self.kept.lock();
        if !is_new() {
            return;
        }
        if let Some(cause) = &cause {
            self.stopping.set_cause(cause);
        }
        let is_stopping = self.stopping.stored_cause().is_some();
        let mut error = Some(LogOnDrop::new(error));
        match &mut *kept {
            Some(kept) if is_stopping || kept.len() < MOST_KEPT_WHILE_RUNNING => {
                kept.extend(error.take());
            }
            _ => {}
        }
        drop(kept);
        // This logs it, if it was not kept.
        drop(error);
        if begins_the_stop {
            self.stopping.propagate();
        }
    }

    /// Closes the list, and makes one error of it.
    pub(super) fn result(&self, still_running: Vec<TaskInfo>) -> Result<(), Error<E>> {
        let mut failures = self.close().into_iter().map(LogOnDrop::deliver);
        let timed_out = || Error::missed_deadline(still_running.clone());
        let first = failures.next();
        match first.or_else(|| (!still_running.is_empty()).then(timed_out)) {
            Some(first) => Err(first
                .followed_by(failures)
                .with_still_running(still_running)
                .warning_of_unread_others()),
            None => Ok(()),
        }
    }
}
