//! The event for failures under `others` that nobody has looked at.
//!
//! `Error<E>` cannot have a destructor, which would forbid an `E` that borrows to dangle. So the
//! event is prepared beforehand, and a field that knows nothing of `E` logs it.

use std::cell::Cell;
use std::fmt::Debug;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::inquiry::{Detail, with_value};
use super::parts::DebugPart;
use super::{Error, ErrorKind, Origin, Record, log};
use crate::base::catch_and_log;

thread_local! {
    static IS_COPYING: Cell<bool> = const { Cell::new(false) };
}

/// Runs `code`, which makes text that nobody may ever see. A source that it prints stays unread.
pub(super) fn copying<R>(code: impl FnOnce() -> R) -> R {
    with_value(|is_copying| IS_COPYING.replace(is_copying), true, code).0
}

/// How many failures, from the first on, have been read. Relaxed: it guards no other data.
#[derive(Clone, Default)]
pub(super) struct ReadCount(Arc<AtomicUsize>);

impl ReadCount {
    /// The first failure is being printed as the source of a timeout.
    pub(super) fn note_printed_source(&self) {
        if !IS_COPYING.get() {
            self.0.fetch_max(1, Ordering::Relaxed);
        }
    }

    /// Returns how many had been read.
    fn mark_all(&self) -> usize {
        self.0.swap(usize::MAX, Ordering::Relaxed)
    }
}

pub(super) struct UnreadFailures {
    count: usize,
    read: ReadCount,
    /// Two, because the first can be read on its own, as the source of a timeout.
    first_two: Vec<(Origin, ErrorKind, String)>,
}

impl UnreadFailures {
    fn among(others: &[DebugPart<'_>]) -> Option<Box<Self>> {
        let failures = || others.iter().filter(|other| other.record.stop().is_none());
        let mut first_two = Vec::new();
        for failure in failures().take(2) {
            let (record, mut text) = (failure.record, String::new());
            catch_and_log(|| text = failure.describe(Detail::Summary).summary);
            first_two.push((record.origin.clone(), record.kind(), text));
        }
        (!first_two.is_empty()).then(|| {
            Box::new(Self {
                count: failures().count(),
                read: ReadCount::default(),
                first_two,
            })
        })
    }
}

impl Drop for UnreadFailures {
    fn drop(&mut self) {
        let read = self.read.mark_all();
        if let Some((origin, kind, text)) = self.first_two.get(read) {
            log::unread(origin, *kind, text, self.count - read);
        }
    }
}

impl Record {
    pub(super) fn read_count(&self) -> Option<ReadCount> {
        Some(self.unread.as_ref()?.read.clone())
    }

    pub(super) fn mark_all_read(&self) {
        if let Some(unread) = &self.unread {
            unread.read.mark_all();
        }
    }

    /// Calls the event off. Returns whether it was due.
    pub(super) fn forget_unread(&mut self) -> bool {
        self.unread
            .take()
            .is_some_and(|unread| unread.read.mark_all() < unread.count)
    }
}

impl<E: Debug> Error<E> {
    /// Makes this error log its other failures if it is dropped before they are read or printed.
    /// This formats them, so call it last, and outside our locks.
    pub(crate) fn warning_of_unread_others(mut self) -> Self {
        self.0.record.forget_unread();
        let unread = UnreadFailures::among(&self.debug_parts()[1..]);
        self.0.record.unread = unread;
        self
    }
}
