//! A token bucket with a queue. It is told the time, and wakes nobody itself.
//!
//! Each waiter sleeps until its tokens are due, and whoever looks at the bucket serves all whose
//! time has come, so a waiter that is not being polled delays nobody. When a waiter leaves, those
//! behind it are due earlier: each is woken to work out its time as it reaches the front.

use std::mem;
use std::task::Waker;
use std::time::Duration;

use super::rate::Rate;
use crate::base::shim::Instant;
use crate::error::AcquireError;
use crate::sync::wait_list::{Answer, WaitKey, WaitList, Wakers};
use crate::time::{deadline_after, earlier};

/// tokio's timers fire a tick or two late. For this long after a waiter is served, the tokens
/// that came in while it overslept may overfill the bucket, so that high rates hold.
const TIMER_SLACK: Duration = Duration::from_millis(4);

pub(super) struct Bucket {
    rate: Rate,
    /// In the rate's units.
    level: u128,
    /// When `level` was last right. `None` until first use, so that `new` reads no clock.
    updated: Option<Instant>,
    /// Room above the capacity, and when it lapses.
    slack: Option<(u128, Instant)>,
    pub(super) queue: WaitList<RateWaiter>,
    queued_tokens: u128,
    /// How many waiters have left without their tokens.
    withdrawals: u64,
}

pub(super) struct RateWaiter {
    tokens: usize,
    /// The latest that it will be served. `None` is never.
    due: Option<Instant>,
    /// The end of its timeout.
    deadline: Option<Instant>,
    /// The bucket's count when it joined. If that has risen since, it may sleep too long.
    withdrawals: u64,
}

impl Bucket {
    pub(super) fn full(rate: Rate) -> Self {
        Self {
            rate,
            level: rate.capacity(),
            updated: None,
            slack: None,
            queue: WaitList::new(),
            queued_tokens: 0,
            withdrawals: 0,
        }
    }

    pub(super) fn rate(&self) -> Rate {
        self.rate
    }

    /// Adds what has come in by `now`, and serves the waiters that it covers.
    #[inline]
    pub(super) fn refill(&mut self, now: Instant, wakeups: &mut Wakers) {
        // If the clock went back, as between two paused runtimes, this counts on from `now`.
        let then = self.updated.replace(now).unwrap_or(now);
        let gained = self.rate.units_in(now.saturating_duration_since(then));
        self.level = self.level.saturating_add(gained);
        if !self.queue.is_empty() {
            self.serve(now, wakeups);
        }
        self.slack.take_if(|(_, until)| now < then || now > *until);
        self.discard_excess();
    }

    #[inline]
    fn discard_excess(&mut self) {
        let slack = self.slack.map_or(0, |(slack, _)| slack);
        self.level = self.level.min(self.rate.capacity() + slack);
    }

    fn serve(&mut self, now: Instant, wakeups: &mut Wakers) {
        while let Some(key) = self.queue.front() {
            let waiter = self.queue.request(key);
            let tokens = waiter.tokens as u128;
            let Some(left) = self.level.checked_sub(self.rate.units_of(tokens)) else {
                if waiter.withdrawals != self.withdrawals {
                    wakeups.push(self.queue.take_waker(key));
                }
                return;
            };
            self.level = left;
            self.queued_tokens -= tokens;
            let overslept = left.min(self.rate.units_in(TIMER_SLACK));
            self.slack = Some((overslept, now + TIMER_SLACK));
            self.queue.answer(key, Ok(()), wakeups);
        }
    }

    #[inline]
    fn check(&self, requested: usize) -> Answer {
        let capacity = self.rate.burst;
        if requested > capacity {
            return Err(AcquireError::ExceedsCapacity {
                requested,
                capacity,
            });
        }
        Ok(())
    }

    #[inline]
    pub(super) fn try_take(&mut self, tokens: usize) -> Answer {
        self.check(tokens)?;
        let cost = self.rate.units_of(tokens as u128);
        if cost > self.level || (cost > 0 && !self.queue.is_empty()) {
            return Err(AcquireError::NoPermits);
        }
        self.level -= cost;
        Ok(())
    }

    fn time_to_cover(&self, tokens: u128) -> Duration {
        let missing = self.rate.units_of(tokens).saturating_sub(self.level);
        self.rate.time_to_gain(missing)
    }

    /// Queues a request, unless it would wait for longer than `timeout`.
    pub(super) fn enqueue(
        &mut self,
        tokens: usize,
        timeout: Duration,
        now: Instant,
    ) -> Result<WaitKey, AcquireError> {
        let wait = self.time_to_cover(self.queued_tokens + tokens as u128);
        if wait > timeout {
            return Err(AcquireError::TimedOut);
        }
        self.queued_tokens += tokens as u128;
        let waiter = RateWaiter {
            tokens,
            due: deadline_after(now, wait),
            deadline: deadline_after(now, timeout),
            withdrawals: self.withdrawals,
        };
        Ok(self.queue.push(waiter, None))
    }

    /// When a waiter that is still in the queue has to look again. `None` is never.
    pub(super) fn due(&mut self, key: WaitKey, now: Instant) -> Option<Instant> {
        // Unserved past its time only if another runtime's clock has rebased the bucket.
        let is_overdue = self.queue.request(key).due.is_some_and(|due| due <= now);
        if is_overdue || self.queue.front() == Some(key) {
            let tokens = self.queue.up_to(key).map(|waiter| waiter.tokens as u128);
            self.queue.request(key).due = deadline_after(now, self.time_to_cover(tokens.sum()));
        }
        self.queue.request(key).due
    }

    /// Takes back a waiter's place, or its tokens if it was served. Returns its waker to drop.
    pub(super) fn withdraw(
        &mut self,
        key: WaitKey,
        tokens: usize,
        now: Instant,
        wakeups: &mut Wakers,
    ) -> Option<Waker> {
        let tokens = tokens as u128;
        let (answer, waker) = self.queue.remove(key);
        match answer {
            None => self.queued_tokens -= tokens,
            Some(Ok(())) => {
                self.level = self.level.saturating_add(self.rate.units_of(tokens));
                self.discard_excess();
            }
            Some(Err(_)) => return waker,
        }
        self.withdrawals += 1;
        self.refill(now, wakeups);
        waker
    }

    /// Changes the rate from `now` on, and judges each waiter again as `enqueue` would.
    pub(super) fn set_rate(&mut self, rate: Rate, now: Instant, wakeups: &mut Wakers) {
        self.refill(now, wakeups);
        let old = mem::replace(&mut self.rate, rate);
        self.level = rate.convert(self.level, old).min(rate.capacity());
        self.slack = None;

        self.queued_tokens = 0;
        let mut next = self.queue.front();
        while let Some(key) = next {
            next = self.queue.behind(key);
            if let Err(refusal) = self.reschedule(key, now, wakeups) {
                self.queue.answer(key, Err(refusal), wakeups);
            }
        }
        self.serve(now, wakeups);
    }

    /// Puts a waiter's tokens back into `queued_tokens`, which covers only those ahead of it.
    fn reschedule(&mut self, key: WaitKey, now: Instant, wakeups: &mut Wakers) -> Answer {
        let RateWaiter {
            tokens, deadline, ..
        } = *self.queue.request(key);
        self.check(tokens)?;
        let wait = self.time_to_cover(self.queued_tokens + tokens as u128);
        if deadline.is_some_and(|deadline| wait > deadline.saturating_duration_since(now)) {
            return Err(AcquireError::TimedOut);
        }
        self.queued_tokens += tokens as u128;
        let due = deadline_after(now, wait);
        let old = mem::replace(&mut self.queue.request(key).due, due);
        // A waiter that is now due later finds that out when its timer fires.
        if earlier(old, due) != old {
            wakeups.push(self.queue.take_waker(key));
        }
        Ok(())
    }
}
