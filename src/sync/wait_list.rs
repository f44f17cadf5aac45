//! A first-in, first-out queue of requests, which any of them can leave in constant time.
//!
//! A request that is answered leaves the queue. A refusal is kept until its owner takes it, so a
//! request of which nothing is left has been granted.

use std::collections::BTreeMap;
use std::task::Waker;
use std::{iter, mem};

use slab::Slab;

use crate::base::{ShrinkIfEmpty, wake_each};
use crate::error::AcquireError;

pub(super) type Answer = Result<(), AcquireError>;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct WaitKey {
    index: usize,
    /// The request's place in the order of arrival. Unlike `index`, it is never used again.
    pub(super) ticket: u64,
}

pub(super) struct WaitList<R> {
    entries: Slab<Entry<R>>,
    front: Option<usize>,
    back: Option<usize>,
    next_ticket: u64,
    /// By ticket.
    refusals: BTreeMap<u64, AcquireError>,
}

struct Entry<R> {
    request: R,
    ticket: u64,
    waker: Option<Waker>,
    ahead: Option<usize>,
    behind: Option<usize>,
}

/// Only `take_answer`, `take_waker` and `remove` accept a key that has left the queue.
impl<R> WaitList<R> {
    pub(super) fn new() -> Self {
        Self {
            entries: Slab::new(),
            front: None,
            back: None,
            next_ticket: 0,
            refusals: BTreeMap::new(),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.front.is_none()
    }

    pub(super) fn front(&self) -> Option<WaitKey> {
        self.front.map(|index| self.key_at(index))
    }

    pub(super) fn behind(&self, key: WaitKey) -> Option<WaitKey> {
        self.entries[key.index]
            .behind
            .map(|index| self.key_at(index))
    }

    /// A request, and then all those ahead of it.
    pub(super) fn up_to(&self, key: WaitKey) -> impl Iterator<Item = &R> {
        iter::successors(Some(key.index), |&index| self.entries[index].ahead)
            .map(|index| &self.entries[index].request)
    }

    pub(super) fn request(&mut self, key: WaitKey) -> &mut R {
        &mut self.entries[key.index].request
    }

    /// Every request with a lower ticket has been granted, unless its owner knows otherwise.
    pub(super) fn granted_below(&self) -> u64 {
        let waiting = self.front().map_or(self.next_ticket, |front| front.ticket);
        let refused = self.refusals.first_key_value();
        refused.map_or(waiting, |(&refused, _)| refused.min(waiting))
    }

    pub(super) fn push(&mut self, request: R, waker: Option<Waker>) -> WaitKey {
        let ticket = self.next_ticket;
        self.next_ticket += 1;
        let index = self.entries.insert(Entry {
            request,
            ticket,
            waker,
            ahead: self.back,
            behind: None,
        });
        match self.back.replace(index) {
            Some(ahead) => self.entries[ahead].behind = Some(index),
            None => self.front = Some(index),
        }
        WaitKey { index, ticket }
    }

    /// Returns the old waker, which the caller drops outside its lock.
    pub(super) fn replace_waker(&mut self, key: WaitKey, waker: Option<Waker>) -> Option<Waker> {
        mem::replace(&mut self.entries[key.index].waker, waker)
    }

    pub(super) fn take_waker(&mut self, key: WaitKey) -> Option<Waker> {
        self.is_queued(key).then(|| self.replace_waker(key, None))?
    }

    /// Takes a request out of the queue, and wakes its owner.
    pub(super) fn answer(&mut self, key: WaitKey, answer: Answer, wakeups: &mut Wakers) {
        wakeups.push(self.unlink(key));
        if let Err(refusal) = answer {
            self.refusals.insert(key.ticket, refusal);
        }
    }

    /// `None` while the request is in the queue. Once it has an answer, do not ask again.
    pub(super) fn take_answer(&mut self, key: WaitKey) -> Option<Answer> {
        (!self.is_queued(key)).then(|| self.refusals.remove(&key.ticket).map_or(Ok(()), Err))
    }

    /// Forgets a request. Returns its answer, or else its waker to drop outside the caller's lock.
    pub(super) fn remove(&mut self, key: WaitKey) -> (Option<Answer>, Option<Waker>) {
        match self.take_answer(key) {
            None => (None, self.unlink(key)),
            answer => (answer, None),
        }
    }

    fn key_at(&self, index: usize) -> WaitKey {
        let ticket = self.entries[index].ticket;
        WaitKey { index, ticket }
    }

    fn is_queued(&self, key: WaitKey) -> bool {
        let entry = self.entries.get(key.index);
        entry.is_some_and(|entry| entry.ticket == key.ticket)
    }

    fn unlink(&mut self, key: WaitKey) -> Option<Waker> {
        let Entry {
            waker,
            ahead,
            behind,
            ..
        } = self.entries.remove(key.index);
        match ahead {
            Some(ahead) => self.entries[ahead].behind = behind,
            None => self.front = behind,
        }
        match behind {
            Some(behind) => self.entries[behind].ahead = ahead,
            None => self.back = ahead,
        }
        self.entries.shrink_if_empty();
        waker
    }
}

/// Wakers to wake, in order, once a lock is released. The first needs no allocation.
#[derive(Default)]
pub(super) struct Wakers {
    first: Option<Waker>,
    rest: Vec<Waker>,
}

impl Wakers {
    pub(super) fn push(&mut self, waker: Option<Waker>) {
        match self.first {
            None => self.first = waker,
            Some(_) => self.rest.extend(waker),
        }
    }

    #[inline]
    pub(super) fn wake(self) {
        if let Some(first) = self.first {
            wake_each(std::iter::once(first).chain(self.rest));
        }
    }
}
