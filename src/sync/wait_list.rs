//! A first-in, first-out queue of requests, which any of them can leave in constant time.
//!
//! A request that is answered leaves the queue. Its entry keeps the answer until its owner
//! removes it, so a key stays valid for as long as its owner needs it.

use std::task::Waker;
use std::{iter, mem};

use slab::Slab;

use super::AcquireError;
use super::wakeups::Wakeups;
use crate::capacity::ShrinkIfEmpty;

pub(super) type Answer = Result<(), AcquireError>;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct Key(usize);

pub(super) struct WaitList<R> {
    entries: Slab<Entry<R>>,
    front: Option<Key>,
    back: Option<Key>,
}

struct Entry<R> {
    request: R,
    /// `None` for as long as the request is in the queue.
    answer: Option<Answer>,
    waker: Option<Waker>,
    ahead: Option<Key>,
    behind: Option<Key>,
}

impl<R> WaitList<R> {
    pub(super) fn new() -> Self {
        Self {
            entries: Slab::new(),
            front: None,
            back: None,
        }
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.front.is_none()
    }

    pub(super) fn front(&self) -> Option<Key> {
        self.front
    }

    /// The request after one that is in the queue.
    pub(super) fn behind(&self, key: Key) -> Option<Key> {
        self.entries[key.0].behind
    }

    /// A request that is in the queue, and then all those ahead of it.
    pub(super) fn up_to(&self, key: Key) -> impl Iterator<Item = &R> {
        iter::successors(Some(key), |key| self.entries[key.0].ahead)
            .map(|key| &self.entries[key.0].request)
    }

    pub(super) fn request(&mut self, key: Key) -> &mut R {
        &mut self.entries[key.0].request
    }

    pub(super) fn push(&mut self, request: R, waker: Option<Waker>) -> Key {
        let key = Key(self.entries.insert(Entry {
            request,
            answer: None,
            waker,
            ahead: self.back,
            behind: None,
        }));
        match self.back.replace(key) {
            Some(ahead) => self.entries[ahead.0].behind = Some(key),
            None => self.front = Some(key),
        }
        key
    }

    /// Returns the old waker, which the caller wakes or drops outside its lock.
    pub(super) fn replace_waker(&mut self, key: Key, waker: Option<Waker>) -> Option<Waker> {
        mem::replace(&mut self.entries[key.0].waker, waker)
    }

    /// Takes a request out of the queue, and wakes its owner.
    pub(super) fn answer(&mut self, key: Key, answer: Answer, wakeups: &mut Wakeups) {
        self.unlink(key);
        let entry = &mut self.entries[key.0];
        entry.answer = Some(answer);
        wakeups.push(entry.waker.take());
    }

    /// Removes a request if it has been answered. Its key is then no longer valid.
    pub(super) fn take_answer(&mut self, key: Key) -> Option<Answer> {
        self.entries[key.0]
            .answer
            .inspect(|_| drop(self.remove(key)))
    }

    /// Removes any request. Returns its answer, and its waker to drop outside the caller's lock.
    pub(super) fn remove(&mut self, key: Key) -> (Option<Answer>, Option<Waker>) {
        if self.entries[key.0].answer.is_none() {
            self.unlink(key);
        }
        let entry = self.entries.remove(key.0);
        self.entries.shrink_if_empty();
        (entry.answer, entry.waker)
    }

    fn unlink(&mut self, key: Key) {
        let Entry { ahead, behind, .. } = self.entries[key.0];
        match ahead {
            Some(ahead) => self.entries[ahead.0].behind = behind,
            None => self.front = behind,
        }
        match behind {
            Some(behind) => self.entries[behind.0].ahead = ahead,
            None => self.back = ahead,
        }
    }
}
