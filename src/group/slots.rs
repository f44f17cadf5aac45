//! The limit: who holds a slot, and who gets the next one.

use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::mem;
use std::sync::Arc;
use std::task::{Poll, Waker};

use tokio::task::coop;

use super::family::Group;
use crate::capacity::ShrinkIfEmpty;
use crate::ctx::Cancelled;

/// Starts a queued task. Dropping it ends the task as stopped.
pub(super) type Queued = Box<dyn FnOnce() + Send>;

/// A `free` that is never written, so that threads can share its cache line.
const UNLIMITED: usize = usize::MAX;

/// A freed slot goes straight to its next holder, so `free` is 0 while anyone waits. Queued tasks
/// come before reservers, which is what makes `reserve` back-pressure. Once the group is
/// cancelled, the counts mean nothing.
pub(super) struct Slots {
    free: usize,
    /// Slots that are held for a task that has not been spawned yet.
    reserved: usize,
    queue: VecDeque<Queued>,
    /// By ticket. A reserver whose ticket is gone has been given a slot.
    reservers: BTreeMap<u64, Waker>,
    next_ticket: u64,
}

/// Whoever is to be told about a slot, once the lock is released.
pub(super) enum Heir {
    Task(Queued),
    Reserver(Waker),
}

impl Slots {
    pub(super) fn new(limit: Option<usize>) -> Self {
        Self {
            free: limit.unwrap_or(UNLIMITED),
            reserved: 0,
            queue: VecDeque::new(),
            reservers: BTreeMap::new(),
            next_ticket: 0,
        }
    }

    #[inline]
    pub(super) fn is_limited(&self) -> bool {
        self.free != UNLIMITED
    }

    #[inline]
    pub(super) fn try_take(&mut self) -> bool {
        match self.free {
            0 => return false,
            UNLIMITED => {}
            _ => self.free -= 1,
        }
        true
    }

    fn try_reserve(&mut self) -> bool {
        let taken = self.try_take();
        self.reserved += usize::from(taken);
        taken
    }

    /// Ends a reservation. Its slot is still held, for a task or for `release`.
    pub(super) fn unreserve(&mut self) {
        self.reserved -= 1;
    }

    pub(super) fn any_reserved(&self) -> bool {
        self.reserved > 0
    }

    pub(super) fn enqueue(&mut self, task: Queued) {
        self.queue.push_back(task);
    }

    #[inline]
    pub(super) fn release(&mut self) -> Option<Heir> {
        if !self.is_limited() {
            return None;
        }
        if let Some(task) = self.queue.pop_front() {
            self.queue.shrink_if_empty();
            return Some(Heir::Task(task));
        }
        if let Some((_, waker)) = self.reservers.pop_first() {
            self.reserved += 1;
            return Some(Heir::Reserver(waker));
        }
        self.free += 1;
        None
    }

    /// Takes everyone who waits, at a cancellation.
    pub(super) fn evict(&mut self) -> (VecDeque<Queued>, BTreeMap<u64, Waker>) {
        (mem::take(&mut self.queue), mem::take(&mut self.reservers))
    }
}

/// A slot held for a task to come, or a place in line for one. It keeps the group's wait from
/// returning until it is used or dropped, or the group is cancelled.
pub(crate) struct Reservation {
    /// `None` once it is used.
    group: Option<Arc<dyn Group>>,
    ticket: Option<u64>,
}

impl Reservation {
    pub(super) fn try_new(group: Arc<dyn Group>) -> Option<Self> {
        let mut reserved = false;
        group.with_roster(&mut |roster| {
            reserved = group.ctx().marked().is_none() && roster.slots.try_reserve();
        });
        reserved.then(|| Self {
            group: Some(group),
            ticket: None,
        })
    }

    pub(super) async fn new(group: Arc<dyn Group>) -> Result<Self, Cancelled> {
        // Without this, a producer that always finds a slot would never let its tasks run.
        coop::consume_budget().await;
        let mut claim = Self {
            group: None,
            ticket: None,
        };
        poll_fn(|cx| {
            let mut waker = Some(cx.waker().clone());
            let mut poll = Poll::Pending;
            group.with_roster(&mut |roster| {
                poll = match group.ctx().marked() {
                    Some(cause) => Poll::Ready(Err(cause.clone())),
                    None => {
                        claim.group.get_or_insert_with(|| Arc::clone(&group));
                        claim.poll_slot(&mut roster.slots, &mut waker).map(Ok)
                    }
                };
            });
            poll
        })
        .await?;
        Ok(claim)
    }

    /// Swaps `waker` with the stored one, for the caller to drop outside the lock.
    fn poll_slot(&mut self, slots: &mut Slots, waker: &mut Option<Waker>) -> Poll<()> {
        let ticket = match self.ticket {
            None if slots.try_reserve() => return Poll::Ready(()),
            Some(ticket) if !slots.reservers.contains_key(&ticket) => return Poll::Ready(()),
            Some(ticket) => ticket,
            None => {
                slots.next_ticket += 1;
                *self.ticket.insert(slots.next_ticket)
            }
        };
        *waker = waker
            .take()
            .and_then(|waker| slots.reservers.insert(ticket, waker));
        Poll::Pending
    }

    /// Passes the slot to a task. The caller holds the group's lock, and another handle to it.
    pub(super) fn redeem(mut self, slots: &mut Slots) {
        self.group = None;
        slots.unreserve();
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let Some(group) = self.group.take() else {
            return;
        };
        let mut _waker = None;
        group.update(&mut |roster| {
            let slots = &mut roster.slots;
            _waker = self
                .ticket
                .and_then(|ticket| slots.reservers.remove(&ticket));
            if _waker.is_some() || group.ctx().marked().is_some() {
                return None;
            }
            slots.unreserve();
            slots.release()
        });
    }
}
