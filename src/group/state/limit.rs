//! The limit: who holds a slot, and who gets the next one.

use std::collections::BTreeMap;
use std::mem;
use std::task::{Poll, Waker};

use super::live_tasks::TaskKey;
use super::unstarted::Unstarted;
use crate::task::TaskId;

const UNLIMITED: usize = usize::MAX;

/// A freed slot goes straight to its next holder, so `free` is 0 while anyone waits. Queued tasks
/// come before reservers, which is what makes `reserve` back-pressure. Once the group is
/// cancelled, the counts mean nothing.
pub(crate) struct Limit {
    free: usize,
    /// Slots that are held for a task that has not been spawned yet.
    reserved: usize,
    queue: BTreeMap<TaskId, (TaskKey, Unstarted)>,
    /// By ticket. A reserver whose ticket is gone has been given a slot.
    reservers: BTreeMap<u64, Waker>,
    next_ticket: u64,
}

/// Whoever is to be told about a slot, once the lock is released.
pub(crate) enum NextInLine {
    Task(TaskKey, Unstarted),
    Reserver(Waker),
}

impl NextInLine {
    pub(super) fn tell(self) {
        match self {
            Self::Task(_, task) => task.start(),
            Self::Reserver(waker) => waker.wake(),
        }
    }
}

impl Limit {
    pub(super) fn new(limit: Option<usize>) -> Self {
        Self {
            free: limit.unwrap_or(UNLIMITED),
            reserved: 0,
            queue: BTreeMap::new(),
            reservers: BTreeMap::new(),
            next_ticket: 0,
        }
    }

    pub(super) fn try_take(&mut self) -> bool {
        match self.free {
            0 => return false,
            UNLIMITED => {}
            _ => self.free -= 1,
        }
        true
    }

    pub(super) fn try_reserve(&mut self) -> bool {
        let taken = self.try_take();
        self.reserved += usize::from(taken);
        taken
    }

    /// Reserves a slot or waits in line for one. Swaps `waker` with the stored one, for the caller
    /// to drop outside the lock.
    pub(super) fn poll_reserve(
        &mut self,
        ticket: &mut Option<u64>,
        waker: &mut Option<Waker>,
    ) -> Poll<()> {
        let ticket = match *ticket {
            None if self.try_reserve() => return Poll::Ready(()),
            Some(ticket) if !self.reservers.contains_key(&ticket) => return Poll::Ready(()),
            Some(ticket) => ticket,
            None => {
                self.next_ticket += 1;
                *ticket.insert(self.next_ticket)
            }
        };
        *waker = waker
            .take()
            .and_then(|waker| self.reservers.insert(ticket, waker));
        Poll::Pending
    }

    /// Returns the reserver's waker, unless it has been given a slot.
    pub(super) fn leave_line(&mut self, ticket: u64) -> Option<Waker> {
        self.reservers.remove(&ticket)
    }

    /// Ends a reservation. Its slot is still held, for a task or for `release`.
    pub(super) fn unreserve(&mut self) {
        self.reserved -= 1;
    }

    pub(super) fn any_reserved(&self) -> bool {
        self.reserved > 0
    }

    pub(super) fn enqueue(&mut self, id: TaskId, key: TaskKey, task: Unstarted) {
        self.queue.insert(id, (key, task));
    }

    pub(super) fn dequeue(&mut self, id: TaskId) -> Option<Unstarted> {
        self.queue.remove(&id).map(|(_, task)| task)
    }

    pub(super) fn release(&mut self) -> Option<NextInLine> {
        if self.free == UNLIMITED {
            return None;
        }
        if let Some((_, (key, task))) = self.queue.pop_first() {
            return Some(NextInLine::Task(key, task));
        }
        if let Some((_, waker)) = self.reservers.pop_first() {
            self.reserved += 1;
            return Some(NextInLine::Reserver(waker));
        }
        self.free += 1;
        None
    }

    /// Takes everyone who waits, at a cancellation.
    pub(super) fn evict(
        &mut self,
    ) -> (
        impl Iterator<Item = Unstarted> + use<>,
        BTreeMap<u64, Waker>,
    ) {
        let queued = mem::take(&mut self.queue).into_values();
        (queued.map(|(_, task)| task), mem::take(&mut self.reservers))
    }
}
