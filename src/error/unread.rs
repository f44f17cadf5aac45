//! The event for failures under `others` that nobody has looked at.

use std::fmt::Debug;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{Error, quietly};

/// Logs when it is dropped, unless the failures have been read.
pub(super) struct UnreadFailures {
    count: usize,
    first: String,
    is_read: AtomicBool,
}

impl Drop for UnreadFailures {
    fn drop(&mut self) {
        if !*self.is_read.get_mut() {
            let (count, error) = (self.count, &self.first);
            quietly(|| tracing::warn!(count, error, "other failures were never read"));
        }
    }
}

impl<E> Error<E> {
    pub(super) fn mark_others_read(&self) {
        if let Some(unread) = &self.0.unread {
            unread.is_read.store(true, Ordering::Relaxed);
        }
    }
}

impl<E: Debug> Error<E> {
    /// Makes this error log its other failures if it is dropped before they are read or printed.
    /// This formats them, so call it last, and outside our locks.
    pub(crate) fn warning_of_unread_others(mut self) -> Self {
        let mut failures = self.0.others.iter().filter(|it| !it.is_only_a_stop());
        if let Some(first) = failures.next() {
            quietly(|| {
                self.0.unread = Some(UnreadFailures {
                    count: 1 + failures.count(),
                    first: first.event_text(),
                    is_read: AtomicBool::new(false),
                });
            });
        }
        self
    }
}
