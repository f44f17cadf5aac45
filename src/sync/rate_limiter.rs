mod bucket;

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::task::coop;
use tokio::time::Instant;

use super::AcquireError;
use crate::shim::Mutex;
use crate::time::{Timer, deadline_after};
use bucket::{Bucket, Wakeups};

/// A steady rate with bursts: a token bucket, first come, first served.
///
/// It has no background task, and its arithmetic is exact, so the rate does not drift. A rate
/// above tokio's 1 ms timer tick holds too: tokens that come in while a waiter oversleeps, for up
/// to 4 ms, are kept even if they overfill the bucket.
///
/// A waiter's tokens count as taken when its turn comes, not when it next runs. After the runtime
/// has stalled, all the waiters whose turns have passed go on together. If the clock goes back,
/// the limiter counts on from there, so one that two runtimes with different paused clocks use
/// in turn refills at each leap forward.
///
/// For a limit per key, or for the fastest check that never waits, use the `governor` crate. This
/// one queues its waiters fairly, and follows tokio's paused clock.
///
/// # Examples
///
/// ```
/// use taskgroup::RateLimiter;
/// use tokio::time::{Duration, Instant};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let limiter = RateLimiter::new(Duration::from_millis(100), 2);
/// let start = Instant::now();
/// for _ in 0..5 {
///     limiter.acquire().await;
/// }
/// assert_eq!(start.elapsed(), Duration::from_millis(300));
/// # }
/// ```
///
/// # Cancel safety
///
/// A waiter that is dropped takes nothing, and those behind it move up. They learn of that from
/// the front, so behind a waiter that is kept but not polled, they may keep the turns they had.
#[derive(Clone)]
#[doc(alias("TokenBucket", "Limiter", "throttle"))]
pub struct RateLimiter(Arc<Inner>);

struct Inner {
    burst: usize,
    units_per_token: u64,
    bucket: Mutex<Bucket>,
}

impl RateLimiter {
    /// Makes a limiter that gains one token each `period` and holds at most `burst`. It starts
    /// full. This needs no runtime.
    ///
    /// # Panics
    ///
    /// If `period` or `burst` is zero.
    #[track_caller]
    pub fn new(period: Duration, burst: usize) -> Self {
        assert!(
            !period.is_zero(),
            "a period of zero is no limit: pass a longer one"
        );
        // The cap is centuries, which already means never, and keeps the products in range.
        let nanos = period.as_nanos().min(u128::from(u64::MAX / 2)) as u64;
        Self::with_units(1, nanos, burst)
    }

    /// Like [`new`](Self::new), with `rate` tokens a second. The rate is exact even if it does
    /// not divide a second evenly.
    ///
    /// # Panics
    ///
    /// If `rate` or `burst` is zero.
    #[track_caller]
    pub fn per_second(rate: u32, burst: usize) -> Self {
        assert!(rate > 0, "a rate of 0 would never refill: pass at least 1");
        Self::with_units(rate, 1_000_000_000, burst)
    }

    #[track_caller]
    fn with_units(units_per_nano: u32, units_per_token: u64, burst: usize) -> Self {
        assert!(
            burst > 0,
            "a burst of 0 would never hold a token: pass at least 1"
        );
        let capacity = u128::from(units_per_token) * burst as u128;
        let bucket = Mutex::new(Bucket::full(units_per_nano, capacity));
        Self(Arc::new(Inner {
            burst,
            units_per_token,
            bucket,
        }))
    }

    /// Waits for one token.
    pub async fn acquire(&self) {
        self.acquire_many(1)
            .await
            .expect("one token is within any burst, and there is no timeout");
    }

    /// Waits for one token, for at most `timeout`.
    ///
    /// # Errors
    ///
    /// [`AcquireError::TimedOut`], at once and taking nothing, if the wait would be longer.
    pub async fn acquire_timeout(&self, timeout: Duration) -> Result<(), AcquireError> {
        self.acquire_many_timeout(1, timeout).await
    }

    /// Takes one token if that needs no waiting.
    ///
    /// # Errors
    ///
    /// [`AcquireError::NoPermits`] if there is none, or others are waiting.
    #[inline]
    pub fn try_acquire(&self) -> Result<(), AcquireError> {
        self.try_acquire_many(1)
    }

    /// Waits for `tokens` at once.
    ///
    /// # Errors
    ///
    /// [`AcquireError::ExceedsCapacity`], at once, if that is more than the burst.
    pub async fn acquire_many(&self, tokens: usize) -> Result<(), AcquireError> {
        self.acquire_many_timeout(tokens, Duration::MAX).await
    }

    /// [`acquire_many`](Self::acquire_many) with the timeout of
    /// [`acquire_timeout`](Self::acquire_timeout).
    pub async fn acquire_many_timeout(
        &self,
        tokens: usize,
        timeout: Duration,
    ) -> Result<(), AcquireError> {
        coop::consume_budget().await;
        let cost = self.0.cost(tokens)?;
        let queued = self.0.with_bucket(|bucket, now| {
            if bucket.try_take(cost) {
                return Ok(None);
            }
            match bucket.wait_for(cost) {
                wait if wait > timeout => Err(AcquireError::TimedOut),
                wait => Ok(Some(Turn {
                    limiter: &self.0,
                    ticket: Some(bucket.enqueue(cost)),
                    cost,
                    due: deadline_after(now, wait),
                    timer: Timer::new(),
                })),
            }
        })?;
        if let Some(turn) = queued {
            turn.await;
        }
        Ok(())
    }

    /// Takes `tokens` at once if that needs no waiting.
    ///
    /// # Errors
    ///
    /// As for [`try_acquire`](Self::try_acquire) and [`acquire_many`](Self::acquire_many).
    #[inline]
    pub fn try_acquire_many(&self, tokens: usize) -> Result<(), AcquireError> {
        let cost = self.0.cost(tokens)?;
        let taken = self.0.with_bucket(|bucket, _| bucket.try_take(cost));
        taken.then_some(()).ok_or(AcquireError::NoPermits)
    }
}

impl Inner {
    #[inline]
    fn cost(&self, requested: usize) -> Result<u128, AcquireError> {
        let capacity = self.burst;
        if requested > capacity {
            return Err(AcquireError::ExceedsCapacity {
                requested,
                capacity,
            });
        }
        Ok(u128::from(self.units_per_token) * requested as u128)
    }

    /// Runs `action` under the lock. The clock is read there too, so threads see it in order.
    #[inline]
    fn locked<R>(&self, action: impl FnOnce(&mut Bucket, Instant, &mut Wakeups) -> R) -> R {
        let mut wakeups = Wakeups::default();
        let mut bucket = self.bucket.lock();
        let result = action(&mut bucket, Instant::now(), &mut wakeups);
        drop(bucket);
        wakeups.wake();
        result
    }

    /// Runs `action` on the bucket, brought up to date.
    #[inline]
    fn with_bucket<R>(&self, action: impl FnOnce(&mut Bucket, Instant) -> R) -> R {
        self.locked(|bucket, now, wakeups| {
            bucket.refill(now, wakeups);
            action(bucket, now)
        })
    }
}

/// A place in the queue.
struct Turn<'a> {
    limiter: &'a Inner,
    /// `None` once the tokens are the caller's.
    ticket: Option<u64>,
    cost: u128,
    /// The latest that the turn can come. `None` is never.
    due: Option<Instant>,
    timer: Timer,
}

impl Future for Turn<'_> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.get_mut();
        while let Some(ticket) = this.ticket {
            let waker = cx.waker().clone();
            let _wakers = this.limiter.locked(|bucket, now, wakeups| {
                // Out of the way first, so that the refill does not wake us.
                let old = bucket.waker_of(ticket).and_then(Option::take);
                bucket.refill(now, wakeups);
                let Some(slot) = bucket.waker_of(ticket) else {
                    this.ticket = None;
                    return (old, Some(waker));
                };
                *slot = Some(waker);
                // Unserved past its time only if another runtime's clock has rebased the bucket.
                if bucket.is_head(ticket) || this.due.is_some_and(|due| due <= now) {
                    this.due = deadline_after(now, bucket.wait_of(ticket));
                }
                (old, None)
            });
            match (this.ticket, this.due) {
                (None, _) => {}
                (Some(_), Some(due)) => ready!(this.timer.poll_until(due, cx)),
                (Some(_), None) => return Poll::Pending,
            }
        }
        Poll::Ready(())
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            let cost = self.cost;
            self.limiter
                .locked(|bucket, now, wakeups| bucket.withdraw(ticket, cost, now, wakeups));
        }
    }
}

impl fmt::Debug for RateLimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateLimiter")
            .field("burst", &self.0.burst)
            .finish_non_exhaustive()
    }
}
