//! The limit: who holds a slot, and who gets the next one.

use std::future::poll_fn;
use std::mem;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use tokio::task::coop;

use super::admit::Unstarted;
use super::live_tasks::{Phase, TaskKey, TaskKind};
use super::running::PieceId;
use super::state::{Group, GroupState};
use super::waits::{Shown, Wait, WaitFacts};
use crate::base::{TaskId, catch_and_log};
use crate::ctx::Cancelled;
use crate::work::WaitQueue;

/// A freed slot goes straight to its next holder, so none is free while anyone waits. Queued tasks
/// come before reservers, which is what makes `reserve` back-pressure. Once the group is
/// cancelled, the counts mean nothing.
pub(crate) struct Limit {
    slots: usize,
    /// It is above `slots` for a while after the limit has been lowered.
    held: usize,
    /// Those of `held` that are for a task that has not been spawned yet.
    reserved: usize,
    queue: WaitQueue<(TaskKey, Unstarted)>,
    /// By ticket. A reserver whose ticket is gone has been given a slot.
    reservers: WaitQueue<Waker>,
    next_ticket: usize,
}

/// Whoever is to be told about a slot, once the lock is released.
pub(crate) enum NextInLine {
    Task(Unstarted),
    Reserver(Waker),
}

impl NextInLine {
    pub(super) fn tell(self) {
        catch_and_log(|| match self {
            Self::Task(task) => task.start(),
            Self::Reserver(waker) => waker.wake(),
        });
    }
}

impl Limit {
    pub(crate) fn new(slots: Option<usize>, newest_first_after: Option<Duration>) -> Self {
        Self {
            slots: slots.unwrap_or(usize::MAX),
            held: 0,
            reserved: 0,
            queue: WaitQueue::new(newest_first_after),
            reservers: WaitQueue::new(None),
            next_ticket: 0,
        }
    }

    pub(super) fn try_take(&mut self) -> bool {
        let is_free = self.held < self.slots;
        self.held += usize::from(is_free);
        is_free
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
        ticket: &mut Option<usize>,
        waker: &mut Option<Waker>,
    ) -> Poll<()> {
        match *ticket {
            None if self.try_reserve() => return Poll::Ready(()),
            None => {
                self.next_ticket += 1;
                let waker = waker.take().expect("the caller has brought one");
                self.reservers.push(*ticket.insert(self.next_ticket), waker);
            }
            Some(ticket) => match self.reservers.get_mut(ticket).zip(waker.as_mut()) {
                Some((stored, waker)) => mem::swap(stored, waker),
                None => return Poll::Ready(()),
            },
        }
        Poll::Pending
    }

    /// Returns the reserver's waker, unless it has been given a slot.
    pub(super) fn leave_line(&mut self, ticket: usize) -> Option<Waker> {
        self.reservers.remove(ticket)
    }

    /// Ends a reservation. Its slot is still held, for a task or for `release`.
    pub(super) fn unreserve(&mut self) {
        self.reserved -= 1;
    }

    pub(super) fn reserved(&self) -> usize {
        self.reserved
    }

    pub(super) fn dequeue(&mut self, id: TaskId) -> Option<Unstarted> {
        self.queue.remove(id.index()).map(|(_, task)| task)
    }

    /// Takes everyone who waits, at a cancellation.
    pub(super) fn evict(
        &mut self,
    ) -> (
        impl Iterator<Item = Unstarted> + use<>,
        impl Iterator<Item = Waker> + use<>,
    ) {
        let queued = self.queue.take_all();
        (queued.map(|(_, task)| task), self.reservers.take_all())
    }
}

/// A slot held for a task to come, or a place in line for one. It keeps the group's wait from
/// returning until it is used or dropped, or the group is cancelled.
pub(crate) struct Reservation {
    /// `None` once it is used.
    group: Option<Arc<Group>>,
    ticket: Option<usize>,
}

impl Reservation {
    pub(crate) fn try_new(group: Arc<Group>) -> Option<Self> {
        group.ctx.expire_if_too_late_to_start();
        let mut state = group.lock();
        let is_reserved = !group.is_cancelled() && state.limit.try_reserve();
        drop(state);
        is_reserved.then(|| Self {
            group: Some(group),
            ticket: None,
        })
    }

    /// `location` is the user's call, if snapshots are to show the wait.
    pub(crate) async fn new(
        group: Arc<Group>,
        location: Option<&'static Location<'static>>,
    ) -> Result<Self, Cancelled> {
        // Without this, a producer that always finds a slot would never let its tasks run.
        coop::consume_budget().await;
        let mut claim = Self {
            group: None,
            ticket: None,
        };
        let reserve = poll_fn(|cx| {
            group.ctx.expire_if_too_late_to_start();
            let mut waker = Some(cx.waker().clone());
            let mut state = group.lock();
            if let Some(cause) = group.ctx.stored_cause() {
                return Poll::Ready(Err(cause.clone()));
            }
            claim.group.get_or_insert_with(|| Arc::clone(&group));
            state
                .limit
                .poll_reserve(&mut claim.ticket, &mut waker)
                .map(Ok)
        });
        match location {
            Some(at) => Shown::new(reserve, || Wait::with_facts("a slot", at, &group)).await,
            None => reserve.await,
        }?;
        Ok(claim)
    }

    /// Passes the slot to a task. The caller holds the group's lock, and another handle to it.
    pub(super) fn pass_to_task(mut self, limit: &mut Limit) {
        self.group = None;
        limit.unreserve();
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let Some(group) = self.group.take() else {
            return;
        };
        let (mut waker, mut next) = (None, None);
        let wakeups = group.change(|state| {
            waker = self
                .ticket
                .and_then(|ticket| state.limit.leave_line(ticket));
            if waker.is_none() && !group.is_cancelled() {
                state.limit.unreserve();
                next = state.release_slot();
            }
        });
        next.into_iter().for_each(NextInLine::tell);
        wakeups.deliver();
    }
}

/// Keeps the group's wait from returning, even after a cancellation, for clean-up that is not a
/// task's. A wait with a deadline gives up on it as it does on a task.
pub(crate) struct KeepOpen(Arc<Group>);

impl KeepOpen {
    pub(crate) fn new(group: Arc<Group>) -> Self {
        group.lock().kept_open += 1;
        Self(group)
    }

    /// Runs destructors as if they were those of one of the group's tasks.
    pub(crate) fn dropping(&self, code: impl FnOnce()) {
        self.0.dropping(PieceId::OWNER, code);
    }
}

impl Drop for KeepOpen {
    fn drop(&mut self) {
        let wakeups = self.0.change(|state| {
            state.kept_open -= 1;
        });
        wakeups.deliver();
    }
}

impl Group {
    pub(crate) fn set_limit(&self, slots: usize) {
        let mut state = self.lock();
        state.limit.slots = slots;
        let next = || (!self.is_cancelled()).then(|| state.pass_on_slot())?;
        let given_slots = Vec::from_iter(std::iter::from_fn(next));
        drop(state);
        given_slots.into_iter().for_each(NextInLine::tell);
    }
}

impl WaitFacts for Group {
    fn facts(&self) -> String {
        let state = self.lock();
        let Limit {
            slots,
            held,
            reserved,
            ..
        } = state.limit;
        let queued = state.tasks.counts().queued;
        format!("{held} of {slots} taken, {reserved} reserved and unused, {queued} queued")
    }
}

impl GroupState {
    pub(super) fn enqueue(&mut self, key: TaskKey, task: Unstarted) {
        self.tasks
            .update(key, |its| its.phase = Phase::WaitsForSlot);
        self.limit
            .queue
            .push(self.tasks.id(key).index(), (key, task));
    }

    /// Frees a slot, or returns whoever is to be told that it is theirs.
    #[inline]
    pub(super) fn release_slot(&mut self) -> Option<NextInLine> {
        let Limit {
            held,
            queue,
            reservers,
            ..
        } = &mut self.limit;
        *held -= 1;
        (!queue.is_empty() || !reservers.is_empty()).then(|| self.pass_on_slot())?
    }

    /// Gives a free slot to whoever is next, if there are both.
    fn pass_on_slot(&mut self) -> Option<NextInLine> {
        let limit = &mut self.limit;
        if limit.held >= limit.slots {
            return None;
        }
        let Some((_, (key, task))) = limit.queue.pop() else {
            let (_, waker) = limit.reservers.pop()?;
            (limit.held, limit.reserved) = (limit.held + 1, limit.reserved + 1);
            return Some(NextInLine::Reserver(waker));
        };
        limit.held += 1;
        self.tasks.update(key, |its| {
            its.phase = match its.kind {
                TaskKind::Blocking => Phase::WaitsForThread,
                _ => Phase::Running,
            }
        });
        Some(NextInLine::Task(task))
    }
}
