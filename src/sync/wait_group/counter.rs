//! A wait group's count of members, and those who wait for it to fall.
//!
//! Invariants:
//! 1. A change that could release a waiter happens under the `waiters` lock. The `WATCH_*` flags
//!    say which changes those are, and are only set or cleared under that lock.
//! 2. A waiter is released by being taken out of the map, so a later rise of the count cannot
//!    undo it.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use crate::base::shim::Mutex;
use crate::base::shim::atomic::{AtomicUsize, Ordering};
use crate::sync::wait_list::Wakers;

const DRAINING: usize = 0b001;
/// Someone waits for the count to reach zero.
const WATCH_ZERO: usize = 0b010;
/// Someone waits for a higher threshold.
const WATCH_EVERY: usize = 0b100;
/// One member, in the bits above the flags.
const MEMBER: usize = 0b1000;

#[derive(Default)]
pub(super) struct MemberCounter {
    /// Every change is a Release and every read an Acquire, so a waiter sees the members' work.
    state: AtomicUsize,
    waiters: Mutex<Waiters>,
}

#[derive(Default)]
struct Waiters {
    /// By the count to get below, then by ticket.
    map: BTreeMap<(usize, u64), GroupWaiter>,
    next_ticket: u64,
    /// How many of them drain the group as it reaches zero.
    drainers: usize,
}

struct GroupWaiter {
    waker: Waker,
    drains: bool,
}

impl MemberCounter {
    pub(super) fn len(&self) -> usize {
        self.state.load(Ordering::Acquire) / MEMBER
    }

    pub(super) fn is_draining(&self) -> bool {
        self.state.load(Ordering::Acquire) & DRAINING != 0
    }

    pub(super) fn drain(&self) {
        self.state.fetch_or(DRAINING, Ordering::AcqRel);
    }

    /// Counts one more member, unless the group is draining.
    #[inline]
    pub(super) fn try_add(&self) -> bool {
        self.update(|state| (state & DRAINING == 0).then(|| state + MEMBER))
            .is_ok()
    }

    /// Waits for fewer than `below` members. If it `drains`, it does so in that same step.
    pub(super) fn wait(&self, below: usize, drains: bool) -> CountFalls<'_> {
        CountFalls {
            counter: self,
            below,
            drains,
            ticket: None,
        }
    }

    fn update(&self, change: impl FnMut(usize) -> Option<usize>) -> Result<usize, usize> {
        self.state
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, change)
    }

    #[inline]
    pub(super) fn leave(&self) {
        let unwatched = |state: usize| {
            let reaches_zero = state & WATCH_ZERO != 0 && state / MEMBER == 1;
            (state & WATCH_EVERY == 0 && !reaches_zero).then(|| state - MEMBER)
        };
        if self.update(unwatched).is_err() {
            self.leave_watched();
        }
    }

    fn leave_watched(&self) {
        let mut waiters = self.waiters.lock();
        let drain = if waiters.drainers > 0 { DRAINING } else { 0 };
        let leave =
            |state: usize| Some((state - MEMBER) | if state / MEMBER == 1 { drain } else { 0 });
        let (Ok(before) | Err(before)) = self.update(leave);
        let count = before / MEMBER - 1;

        // By threshold and then in order of arrival, from the lowest that the count is below.
        let mut wakeups = Wakers::default();
        while let Some((&key, _)) = waiters.map.range((count + 1, 0)..).next() {
            wakeups.push(waiters.remove(key));
        }
        self.refresh_flags(&waiters);
        drop(waiters);
        wakeups.wake();
    }

    /// Clears the flags that no waiter needs any more.
    fn refresh_flags(&self, waiters: &Waiters) {
        let unneeded = match waiters.map.last_key_value() {
            None => WATCH_ZERO | WATCH_EVERY,
            Some(((1, _), _)) => WATCH_EVERY,
            Some(_) => return,
        };
        self.state.fetch_and(!unneeded, Ordering::AcqRel);
    }
}

impl Waiters {
    fn remove(&mut self, key: (usize, u64)) -> Option<Waker> {
        let waiter = self.map.remove(&key)?;
        self.drainers -= usize::from(waiter.drains);
        Some(waiter.waker)
    }
}

pub(super) struct CountFalls<'a> {
    counter: &'a MemberCounter,
    below: usize,
    drains: bool,
    ticket: Option<u64>,
}

impl Future for CountFalls<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self {
            counter,
            below,
            drains,
            ticket,
        } = *self;
        let mut waker = cx.waker().clone();
        let mut waiters = counter.waiters.lock();
        if let Some(ticket) = ticket {
            let Some(waiter) = waiters.map.get_mut(&(below, ticket)) else {
                self.ticket = None;
                return Poll::Ready(());
            };
            std::mem::swap(&mut waiter.waker, &mut waker);
            return Poll::Pending;
        }

        let watch = if below == 1 {
            WATCH_ZERO
        } else {
            WATCH_ZERO | WATCH_EVERY
        };
        let drain = if drains { DRAINING } else { 0 };
        let (Ok(state) | Err(state)) = counter
            .update(|state| Some(state | if state / MEMBER < below { drain } else { watch }));
        if state / MEMBER < below {
            return Poll::Ready(());
        }
        waiters.next_ticket += 1;
        waiters.drainers += usize::from(drains);
        let ticket = *self.ticket.insert(waiters.next_ticket);
        waiters
            .map
            .insert((below, ticket), GroupWaiter { waker, drains });
        Poll::Pending
    }
}

impl Drop for CountFalls<'_> {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            let mut waiters = self.counter.waiters.lock();
            let _waker = waiters.remove((self.below, ticket));
            self.counter.refresh_flags(&waiters);
            drop(waiters);
        }
    }
}
