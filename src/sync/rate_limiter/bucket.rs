//! A token bucket with a queue. It is told the time, and wakes nobody itself.
//!
//! Amounts are in units chosen so that both a token and a nanosecond are a whole number of them,
//! which keeps any rate exact.
//!
//! Each waiter sleeps until its own turn, and whoever looks at the bucket serves all whose turn
//! has come, so a waiter that is not being polled delays no turn. A waiter that leaves brings
//! the later turns forward: each new head of the queue is then woken to work its turn out again.

use std::collections::BTreeMap;
use std::task::Waker;
use std::time::Duration;

use tokio::time::Instant;

/// tokio's timers fire a tick or two late. For this long after a waiter is served, the tokens
/// that came in while it overslept may overfill the bucket, so that high rates hold.
const TIMER_SLACK: Duration = Duration::from_millis(4);

pub(super) struct Bucket {
    units_per_nano: u32,
    capacity: u128,
    level: u128,
    /// When `level` was last right. `None` until first use, so that `new` reads no clock.
    updated: Option<Instant>,
    /// Room above the capacity, and when it lapses.
    slack: Option<(u128, Instant)>,
    /// By ticket. A waiter whose ticket is gone has been served.
    queue: BTreeMap<u64, Waiter>,
    queued: u128,
    next_ticket: u64,
    /// Tickets below this were in the queue when someone left it, so may sleep too long.
    stale_below: u64,
}

struct Waiter {
    cost: u128,
    /// Taken when the waiter is woken to look again.
    waker: Option<Waker>,
}

/// Wakers to wake once the lock is released. The first needs no allocation.
#[derive(Default)]
pub(super) struct Wakeups(Option<Waker>, Vec<Waker>);

impl Wakeups {
    fn push(&mut self, waker: Option<Waker>) {
        match self.0 {
            None => self.0 = waker,
            Some(_) => self.1.extend(waker),
        }
    }

    #[inline]
    pub(super) fn wake(self) {
        if let Some(first) = self.0 {
            first.wake();
            self.1.into_iter().for_each(Waker::wake);
        }
    }
}

impl Bucket {
    pub(super) fn full(units_per_nano: u32, capacity: u128) -> Self {
        Self {
            units_per_nano,
            capacity,
            level: capacity,
            updated: None,
            slack: None,
            queue: BTreeMap::new(),
            queued: 0,
            next_ticket: 0,
            stale_below: 0,
        }
    }

    /// Adds what has come in by `now`, and serves the waiters that it covers.
    #[inline]
    pub(super) fn refill(&mut self, now: Instant, wakeups: &mut Wakeups) {
        // If the clock went back, as between two paused runtimes, this counts on from `now`.
        let then = self.updated.replace(now).unwrap_or(now);
        let gained = self.units_in(now.saturating_duration_since(then));
        self.level = self.level.saturating_add(gained);
        if !self.queue.is_empty() {
            self.serve(now, wakeups);
        }
        self.slack.take_if(|(_, until)| now < then || now > *until);
        self.spill();
    }

    /// This cannot overflow: a duration has fewer than 2^94 nanoseconds.
    #[inline]
    fn units_in(&self, duration: Duration) -> u128 {
        duration.as_nanos() * u128::from(self.units_per_nano)
    }

    #[inline]
    fn spill(&mut self) {
        self.level = self
            .level
            .min(self.capacity + self.slack.map_or(0, |(slack, _)| slack));
    }

    fn serve(&mut self, now: Instant, wakeups: &mut Wakeups) {
        while let Some(mut head) = self.queue.first_entry() {
            if head.get().cost > self.level {
                if *head.key() < self.stale_below {
                    wakeups.push(head.get_mut().waker.take());
                }
                return;
            }
            let waiter = head.remove();
            self.level -= waiter.cost;
            self.queued = self.queued.saturating_sub(waiter.cost);
            let overslept = self.level.min(self.units_in(TIMER_SLACK));
            self.slack = Some((overslept, now + TIMER_SLACK));
            wakeups.push(waiter.waker);
        }
    }

    #[inline]
    pub(super) fn try_take(&mut self, cost: u128) -> bool {
        let available = cost == 0 || (self.queue.is_empty() && cost <= self.level);
        if available {
            self.level -= cost;
        }
        available
    }

    /// How long a new request would wait.
    pub(super) fn wait_for(&self, cost: u128) -> Duration {
        self.time_to_reach(self.queued.saturating_add(cost))
    }

    fn time_to_reach(&self, level: u128) -> Duration {
        let nanos = level
            .saturating_sub(self.level)
            .div_ceil(self.units_per_nano.into());
        u64::try_from(nanos).map_or(Duration::MAX, Duration::from_nanos)
    }

    /// Queues a request, and returns its ticket.
    pub(super) fn enqueue(&mut self, cost: u128) -> u64 {
        let ticket = self.next_ticket;
        self.next_ticket += 1;
        self.queued = self.queued.saturating_add(cost);
        self.queue.insert(ticket, Waiter { cost, waker: None });
        ticket
    }

    /// A waiter's waker, or `None` if it has been served.
    pub(super) fn waker_of(&mut self, ticket: u64) -> Option<&mut Option<Waker>> {
        self.queue.get_mut(&ticket).map(|waiter| &mut waiter.waker)
    }

    pub(super) fn is_head(&self, ticket: u64) -> bool {
        self.queue.keys().next() == Some(&ticket)
    }

    /// How long a waiter has left. This walks the queue ahead of it.
    pub(super) fn wait_of(&self, ticket: u64) -> Duration {
        let costs = self.queue.range(..=ticket).map(|(_, waiter)| waiter.cost);
        self.time_to_reach(costs.fold(0, u128::saturating_add))
    }

    /// Takes back a waiter's place, or its tokens if it was served. Returns its waker to drop.
    pub(super) fn withdraw(
        &mut self,
        ticket: u64,
        cost: u128,
        now: Instant,
        wakeups: &mut Wakeups,
    ) -> Option<Waker> {
        let waiter = self.queue.remove(&ticket);
        if waiter.is_some() {
            self.queued = self.queued.saturating_sub(cost);
        } else {
            self.level = self.level.saturating_add(cost);
            self.spill();
        }
        self.stale_below = self.next_ticket;
        self.refill(now, wakeups);
        waiter?.waker
    }
}
