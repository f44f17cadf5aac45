//! The queue of a group's tasks or reservers, or of a pool's jobs, and the order in which they leave it.
//!
//! Invariants:
//! 1. The ids ascend, so an entry is found by a binary search.
//! 2. An entry that is removed from the middle leaves a gap. The first and the last entry are never
//!    gaps, and at most half of the entries are.

use std::collections::VecDeque;
use std::time::Duration;

use crate::base::KEPT_CAPACITY;
use crate::base::shim::Instant;

pub(crate) struct WaitQueue<T> {
    entries: VecDeque<Entry<T>>,
    gaps: usize,
    newest_first_after: Option<Duration>,
}

struct Entry<T> {
    id: usize,
    /// Only a queue that can turn to newest first reads the clock.
    since: Option<Instant>,
    work: Option<T>,
}

impl<T> WaitQueue<T> {
    pub(crate) const fn new(newest_first_after: Option<Duration>) -> Self {
        Self {
            entries: VecDeque::new(),
            gaps: 0,
            newest_first_after,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// `id` is above all those before it.
    pub(crate) fn push(&mut self, id: usize, work: T) {
        let (since, work) = (self.newest_first_after.map(|_| Instant::now()), Some(work));
        self.entries.push_back(Entry { id, since, work });
    }

    /// The work whose turn it is: the oldest, or the newest if the oldest has waited too long.
    pub(crate) fn pop(&mut self) -> Option<(usize, T)> {
        let oldest = self.entries.front()?.since.zip(self.newest_first_after);
        let entry = match oldest {
            Some((since, wait)) if Instant::now().saturating_duration_since(since) > wait => {
                self.entries.pop_back()
            }
            _ => self.entries.pop_front(),
        }?;
        self.tidy();
        Some((entry.id, entry.work?))
    }

    fn find(&mut self, id: usize) -> Option<&mut Option<T>> {
        let position = self.entries.binary_search_by_key(&id, |it| it.id).ok()?;
        Some(&mut self.entries[position].work)
    }

    pub(crate) fn get_mut(&mut self, id: usize) -> Option<&mut T> {
        self.find(id)?.as_mut()
    }

    pub(crate) fn remove(&mut self, id: usize) -> Option<T> {
        let work = self.find(id)?.take()?;
        self.gaps += 1;
        self.tidy();
        Some(work)
    }

    /// Oldest first.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (usize, &T)> {
        (self.entries.iter()).filter_map(|it| Some((it.id, it.work.as_ref()?)))
    }

    /// Oldest first.
    pub(crate) fn take_all(&mut self) -> impl Iterator<Item = T> + use<T> {
        self.gaps = 0;
        (std::mem::take(&mut self.entries).into_iter()).filter_map(|it| it.work)
    }

    /// Restores invariant 2, and gives a burst's memory back.
    fn tidy(&mut self) {
        let is_gap = |entry: Option<&Entry<T>>| entry.is_some_and(|it| it.work.is_none());
        while self.gaps > 0 {
            if is_gap(self.entries.front()) {
                self.entries.pop_front();
            } else if is_gap(self.entries.back()) {
                self.entries.pop_back();
            } else {
                break;
            }
            self.gaps -= 1;
        }
        if self.gaps > self.entries.len() / 2 {
            self.entries.retain(|it| it.work.is_some());
            self.gaps = 0;
        }
        if self.entries.capacity() > KEPT_CAPACITY.max(4 * self.entries.len()) {
            self.entries.shrink_to(2 * self.entries.len());
        }
    }
}
