//! The event for failures under `others` that nobody has looked at.
//!
//! `Error<E>` cannot have a destructor, which would forbid an `E` that borrows to dangle. So the
//! event is prepared beforehand, and a field that knows nothing of `E` logs it.

use std::fmt::Debug;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::inquiry::Detail;
use super::parts::DebugPart;
use super::{Error, ErrorKind, Origin, Record, log, quietly};

pub(super) struct UnreadFailures {
    count: usize,
    /// How many of them, from the first on, have been read. Relaxed: it guards no other data.
    read: AtomicUsize,
    /// Two, because the first can be read on its own, as the source of a timeout.
    first_two: Vec<(Origin, ErrorKind, String)>,
}

impl UnreadFailures {
    fn among(others: &[DebugPart<'_>]) -> Option<Box<Self>> {
        let failures = || others.iter().filter(|other| other.record.stop().is_none());
        let mut first_two = Vec::new();
        for failure in failures().take(2) {
            let (record, mut text) = (failure.record, String::new());
            quietly(|| text = failure.describe(Detail::Summary).summary);
            first_two.push((record.origin.clone(), record.kind(), text));
        }
        (!first_two.is_empty()).then(|| {
            Box::new(Self {
                count: failures().count(),
                read: AtomicUsize::new(0),
                first_two,
            })
        })
    }
}

impl Drop for UnreadFailures {
    fn drop(&mut self) {
        let read = *self.read.get_mut();
        if let Some((origin, kind, text)) = self.first_two.get(read) {
            log::unread(origin, *kind, text, self.count - read);
        }
    }
}

impl Record {
    /// Notes that the first `count` failures among the others have been read.
    pub(super) fn mark_read(&self, count: usize) {
        if let Some(unread) = &self.unread {
            unread.read.fetch_max(count, Ordering::Relaxed);
        }
    }

    pub(super) fn mark_all_read(&self) {
        self.mark_read(usize::MAX);
    }

    /// Calls the event off. Returns whether it was due.
    pub(super) fn forget_unread(&mut self) -> bool {
        self.unread
            .take()
            .is_some_and(|unread| unread.read.swap(usize::MAX, Ordering::Relaxed) < unread.count)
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
