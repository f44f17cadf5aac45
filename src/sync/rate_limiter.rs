mod acquire;
mod bucket;
mod rate;

use std::fmt;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::task::coop;

use super::wait_list::Wakers;
use crate::base::shim::{Instant, Mutex};
use crate::engine::{Shown, Wait, WaitFacts};
use crate::error::AcquireError;
use acquire::AcquireTokens;
use bucket::Bucket;
use rate::Rate;

/// Limits how often something happens, while allowing short bursts.
///
/// The limiter is a token bucket. It gains tokens at a steady rate and saves up to `burst` of
/// them. Each request takes one or more tokens. When there are too few, requests wait and are
/// served in the order in which they arrived. Clones of a limiter share the same tokens.
///
/// The limiter has no background task, and its arithmetic is exact, so the rate does not drift.
///
/// For a limit per key, or for the fastest check that never waits, use the `governor` crate. Use
/// this limiter when waiting requests must be served in order, or to test on tokio's paused clock.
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
/// // The first two came at once, and the other three 100 ms apart.
/// assert_eq!(start.elapsed(), Duration::from_millis(300));
/// # }
/// ```
///
/// # Cancel safety
///
/// If you drop a waiting request, it takes no tokens, and the requests behind it move up.
///
/// # Rare cases
///
/// - **Very high rates.** tokio's timers tick once a millisecond, so a waiting request wakes a
///   little late. The limiter keeps the tokens that it gains during up to 4 ms of that delay, even
///   beyond `burst`. That is how it keeps to rates above 1,000 tokens a second.
/// - **A stalled runtime.** Tokens count as taken at the moment when a request is due, and not
///   when its task next runs. After a stall, all requests that became due during it go on together.
/// - **A request that is no longer polled.** When a request is dropped, the limiter wakes only the
///   first one in the queue to work out its new, earlier time. The next is woken when that one is
///   served, and so on. If you keep one of these futures but stop polling it, the requests behind
///   it may not be woken early. They are still served by the time that they were first due.
/// - **A clock that goes back.** This happens when two runtimes with different paused clocks take
///   turns with one limiter. The limiter counts on from the earlier time, so each switch to the
///   later clock looks like time passing, and adds tokens.
#[derive(Clone)]
#[doc(alias("TokenBucket", "Limiter", "throttle"))]
pub struct RateLimiter(Arc<Mutex<Bucket>>);

impl RateLimiter {
    /// Makes a limiter that gains one token each `period`, and saves up at most `burst` tokens.
    ///
    /// It starts with `burst` tokens. You can call this outside a runtime.
    ///
    /// # Panics
    ///
    /// Panics if `period` or `burst` is zero.
    #[track_caller]
    pub fn new(period: Duration, burst: usize) -> Self {
        Self::with_rate(Rate::with_period(period, burst))
    }

    /// Makes a limiter that gains `rate` tokens a second, and saves up at most `burst` tokens.
    ///
    /// The rate is exact even if it does not divide a second evenly. In all else this is the same
    /// as [`new`](Self::new).
    ///
    /// # Panics
    ///
    /// Panics if `rate` or `burst` is zero.
    #[track_caller]
    pub fn per_second(rate: u32, burst: usize) -> Self {
        Self::with_rate(Rate::per_second(rate, burst))
    }

    fn with_rate(rate: Rate) -> Self {
        Self(Arc::new(Mutex::new(Bucket::full(rate))))
    }

    /// Changes the limiter to gain one token each `period`, and save up at most `burst` tokens.
    ///
    /// The limiter keeps the tokens that it has, up to the new `burst`. The change itself adds
    /// none, so a larger burst has to fill at the new rate.
    ///
    /// Waiting requests keep their order and are served at the new rate. Two kinds fail at once:
    ///
    /// - A request for more than the new burst fails with [`AcquireError::ExceedsCapacity`].
    /// - A request that would now wait past its timeout fails with [`AcquireError::TimedOut`].
    ///
    /// Neither can happen to [`acquire`](Self::acquire). This call takes time in proportion to the
    /// number of waiting requests.
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::RateLimiter;
    /// use tokio::time::{Duration, Instant};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let limiter = RateLimiter::per_second(10, 5);
    /// limiter.acquire_many(5).await.unwrap();
    ///
    /// // The server has asked us to slow down.
    /// limiter.set_rate(Duration::from_secs(1), 5);
    /// let start = Instant::now();
    /// limiter.acquire().await;
    /// assert_eq!(start.elapsed(), Duration::from_secs(1));
    /// # }
    /// ```
    ///
    /// # Panics
    ///
    /// Panics if `period` or `burst` is zero.
    #[track_caller]
    pub fn set_rate(&self, period: Duration, burst: usize) {
        self.change_to(Rate::with_period(period, burst));
    }

    /// Changes the limiter to gain `rate` tokens a second, and save up at most `burst` tokens.
    ///
    /// The rate is exact even if it does not divide a second evenly. In all else this is the same
    /// as [`set_rate`](Self::set_rate).
    ///
    /// # Panics
    ///
    /// Panics if `rate` or `burst` is zero.
    #[track_caller]
    pub fn set_per_second(&self, rate: u32, burst: usize) {
        self.change_to(Rate::per_second(rate, burst));
    }

    fn change_to(&self, rate: Rate) {
        self.locked(|bucket, now, wakeups| bucket.set_rate(rate, now, wakeups));
    }

    /// Waits for one token.
    #[track_caller]
    pub fn acquire(&self) -> impl Future<Output = ()> {
        let acquired = self.acquire_many(1);
        acquired.map(|it| it.expect("one token is within any burst, and there is no timeout"))
    }

    /// Waits for one token, for at most `timeout`.
    ///
    /// # Errors
    ///
    /// Returns [`AcquireError::TimedOut`] if the wait would be longer than `timeout`. The limiter
    /// knows that in advance, so the call fails without waiting, and takes no token. It also
    /// fails if [`set_rate`](Self::set_rate) later makes the wait too long.
    #[track_caller]
    pub fn acquire_timeout(
        &self,
        timeout: Duration,
    ) -> impl Future<Output = Result<(), AcquireError>> {
        self.acquire_many_timeout(1, timeout)
    }

    /// Takes one token if it can do so without waiting.
    ///
    /// # Errors
    ///
    /// Returns [`AcquireError::NoPermits`] if there is no token, or other requests are waiting.
    #[inline]
    pub fn try_acquire(&self) -> Result<(), AcquireError> {
        self.try_acquire_many(1)
    }

    /// Waits until it can take `tokens` tokens together.
    ///
    /// # Errors
    ///
    /// Returns [`AcquireError::ExceedsCapacity`] without waiting if `tokens` is more than the
    /// burst. It also does so if [`set_rate`](Self::set_rate) later makes the burst too small.
    #[track_caller]
    pub fn acquire_many(&self, tokens: usize) -> impl Future<Output = Result<(), AcquireError>> {
        self.acquire_many_timeout(tokens, Duration::MAX)
    }

    /// Waits until it can take `tokens` tokens together, for at most `timeout`.
    ///
    /// # Errors
    ///
    /// Returns the errors of both [`acquire_many`](Self::acquire_many) and
    /// [`acquire_timeout`](Self::acquire_timeout).
    #[track_caller]
    pub fn acquire_many_timeout(
        &self,
        tokens: usize,
        timeout: Duration,
    ) -> impl Future<Output = Result<(), AcquireError>> {
        self.acquire_within(tokens, timeout, Location::caller())
    }

    async fn acquire_within(
        &self,
        tokens: usize,
        timeout: Duration,
        location: &'static Location<'static>,
    ) -> Result<(), AcquireError> {
        coop::consume_budget().await;
        let mut queued = None;
        self.locked(|bucket, now, wakeups| {
            bucket.refill(now, wakeups);
            match bucket.try_take(tokens) {
                Err(AcquireError::NoPermits) => {
                    let key = bucket.enqueue(tokens, timeout, now)?;
                    queued = Some(AcquireTokens::new(self, key, tokens));
                    Ok(())
                }
                answer => answer,
            }
        })?;
        let wait = || Wait::with_facts("a rate limiter", location, &self.0);
        match queued {
            Some(acquire) => Shown::new(acquire, wait).await,
            None => Ok(()),
        }
    }

    /// Takes `tokens` tokens if it can do so without waiting.
    ///
    /// # Errors
    ///
    /// Returns [`AcquireError::ExceedsCapacity`] if `tokens` is more than the burst. Returns
    /// [`AcquireError::NoPermits`] if there are too few tokens, or other requests are waiting.
    #[inline]
    pub fn try_acquire_many(&self, tokens: usize) -> Result<(), AcquireError> {
        self.locked(|bucket, now, wakeups| {
            bucket.refill(now, wakeups);
            bucket.try_take(tokens)
        })
    }

    /// Runs `action` under the lock. The clock is read there too, so threads see it in order.
    fn locked<R>(&self, action: impl FnOnce(&mut Bucket, Instant, &mut Wakers) -> R) -> R {
        let mut wakeups = Wakers::default();
        let mut bucket = self.0.lock();
        let result = action(&mut bucket, Instant::now(), &mut wakeups);
        drop(bucket);
        wakeups.wake();
        result
    }
}

impl WaitFacts for Mutex<Bucket> {
    fn facts(&self) -> String {
        self.lock().rate().to_string()
    }
}

impl fmt::Debug for RateLimiter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let burst = self.0.lock().rate().burst;
        f.debug_struct("RateLimiter")
            .field("burst", &burst)
            .finish_non_exhaustive()
    }
}
