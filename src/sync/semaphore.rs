mod acquire;
mod counter;
mod permit;

use std::fmt;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::coop;

use crate::base::shim::Instant;
use crate::engine::{Shown, Wait, WaitFacts};
use crate::error::AcquireError;
use crate::time::{Expiry, within};
use acquire::Acquire;
use counter::PermitCounter;

pub use permit::Permit;

const MAX_PERMITS: usize = tokio::sync::Semaphore::MAX_PERMITS;

/// Limits how many tasks use something at the same time.
///
/// A semaphore has a number of permits, which is its *capacity*. A task acquires one or more of
/// them, and gives them back by dropping the [`Permit`]. When too few are free, requests wait and
/// are served in the order in which they arrived, so small requests never overtake a large one.
/// Clones of a semaphore share the same permits.
///
/// It differs from [tokio's semaphore](tokio::sync::Semaphore) in these ways:
///
/// - A request can have a timeout, which costs almost nothing.
/// - Neither a permit nor the future of a request borrows the semaphore, so both can move into a
///   spawned task or be returned from a function.
/// - A request for more than the capacity fails at once, instead of waiting for ever.
/// - The capacity can be [lowered](Self::set_capacity) while permits are held.
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use taskgroup::{AcquireError, Semaphore};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let connections = Semaphore::with_timeout(1, Duration::from_millis(50));
/// let permit = connections.acquire().await.unwrap();
/// assert_eq!(connections.acquire().await.unwrap_err(), AcquireError::TimedOut);
/// drop(permit);
/// assert!(connections.try_acquire().is_ok());
/// # }
/// ```
///
/// # Errors
///
/// A request that fails takes no permits. Its [`AcquireError`] is one of these:
///
/// - [`TimedOut`](AcquireError::TimedOut), if its timeout or deadline passed while it waited.
/// - [`NoPermits`](AcquireError::NoPermits), if it was a `try_` call and would have had to wait.
/// - [`ExceedsCapacity`](AcquireError::ExceedsCapacity), if it asked for more than the capacity,
///   or for more than `u32::MAX` permits.
/// - [`Closed`](AcquireError::Closed), if the semaphore was [closed](Self::close).
///
/// # Cancel safety
///
/// If you drop a waiting request, it loses its place in the queue. No permit is lost.
///
/// # A capacity of 0
///
/// A semaphore with a capacity of 0 is a gate: requests of any size up to `u32::MAX` wait until
/// it has permits. If you open the gate with [`add_permits`](Self::add_permits), a waiting request
/// keeps its place until enough permits have been added or it times out. If you open it with
/// [`set_capacity`](Self::set_capacity), waiting requests above the new capacity fail.
#[derive(Clone)]
pub struct Semaphore(Arc<Inner>);

struct Inner {
    counter: PermitCounter,
    default_expiry: Expiry,
}

impl Semaphore {
    /// Makes a semaphore with a capacity of `permits`, and no default timeout.
    ///
    /// # Panics
    ///
    /// Panics if `permits` is above [`tokio::sync::Semaphore::MAX_PERMITS`].
    #[track_caller]
    pub fn new(permits: usize) -> Self {
        Self::with_timeout(permits, Duration::MAX)
    }

    /// Makes a semaphore with a capacity of `permits` and a default timeout.
    ///
    /// [`acquire`](Self::acquire) and [`acquire_many`](Self::acquire_many) wait for at most
    /// `timeout`. The methods that take their own timeout or deadline ignore it.
    ///
    /// # Panics
    ///
    /// Panics if `permits` is above [`tokio::sync::Semaphore::MAX_PERMITS`].
    #[track_caller]
    pub fn with_timeout(permits: usize, timeout: Duration) -> Self {
        assert_possible(permits);
        Self(Arc::new(Inner {
            counter: PermitCounter::new(permits),
            default_expiry: Expiry::After(timeout),
        }))
    }

    /// Waits for one permit. If the semaphore has a default timeout, it waits at most that long.
    #[track_caller]
    pub fn acquire(&self) -> impl Future<Output = Result<Permit, AcquireError>> + use<> {
        self.acquire_many(1)
    }

    /// Waits for one permit, for at most `timeout`.
    #[track_caller]
    pub fn acquire_timeout(
        &self,
        timeout: Duration,
    ) -> impl Future<Output = Result<Permit, AcquireError>> + use<> {
        self.acquire_many_timeout(1, timeout)
    }

    /// Waits for one permit, until `deadline` at the latest.
    #[track_caller]
    pub fn acquire_with_deadline<D: Into<Instant>>(
        &self,
        deadline: D,
    ) -> impl Future<Output = Result<Permit, AcquireError>> + use<D> {
        self.clone()
            .acquire_within(1, Expiry::At(deadline.into()), Location::caller())
    }

    /// Takes one permit if one is free and no other request is waiting. It never waits.
    #[inline]
    pub fn try_acquire(&self) -> Result<Permit, AcquireError> {
        self.try_acquire_many(1)
    }

    /// Waits until it can take `permits` permits together. If the semaphore has a default
    /// timeout, it waits at most that long.
    #[track_caller]
    pub fn acquire_many(
        &self,
        permits: usize,
    ) -> impl Future<Output = Result<Permit, AcquireError>> + use<> {
        self.clone()
            .acquire_within(permits, self.0.default_expiry, Location::caller())
    }

    /// Waits until it can take `permits` permits together, for at most `timeout`.
    #[track_caller]
    pub fn acquire_many_timeout(
        &self,
        permits: usize,
        timeout: Duration,
    ) -> impl Future<Output = Result<Permit, AcquireError>> + use<> {
        self.clone()
            .acquire_within(permits, Expiry::After(timeout), Location::caller())
    }

    /// Takes `permits` permits if that many are free and no other request is waiting. It never
    /// waits.
    #[inline]
    pub fn try_acquire_many(&self, permits: usize) -> Result<Permit, AcquireError> {
        let counter = &self.0.counter;
        if !counter.take_without_lock(permits) {
            counter.locked(|state, _| state.try_take(permits))?;
        }
        Ok(Permit::new(self.clone(), permits))
    }

    /// Returns the number of permits that are neither held nor set aside for a waiting request.
    pub fn available_permits(&self) -> usize {
        self.0.counter.available()
    }

    /// Returns the capacity, which counts both the free permits and those that are held.
    ///
    /// [`set_capacity`](Self::set_capacity), [`add_permits`](Self::add_permits) and
    /// [`Permit::forget`] change it. After it is lowered, more permits may be held for a while.
    pub fn capacity(&self) -> usize {
        self.0.counter.locked(|state, _| state.capacity)
    }

    /// Raises or lowers the capacity.
    ///
    /// Permits that are held stay valid. If more are held than the new capacity allows, the
    /// semaphore takes the excess back as it is returned, and serves no request until then.
    ///
    /// A waiting request for more than the new capacity fails with
    /// [`AcquireError::ExceedsCapacity`], so that it does not hold up the requests behind it.
    /// The exception is a capacity of 0, which [keeps all requests waiting](Self#a-capacity-of-0).
    ///
    /// # Examples
    ///
    /// ```
    /// let connections = taskgroup::Semaphore::new(10);
    /// let busy = connections.try_acquire_many(6).unwrap();
    /// connections.set_capacity(4);
    /// assert_eq!(connections.available_permits(), 0);
    /// drop(busy);
    /// assert_eq!(connections.available_permits(), 4);
    /// ```
    ///
    /// # Panics
    ///
    /// Panics if `capacity` is above [`tokio::sync::Semaphore::MAX_PERMITS`].
    #[track_caller]
    pub fn set_capacity(&self, capacity: usize) {
        assert_possible(capacity);
        self.0.counter.locked(|state, wakeups| {
            state.capacity = capacity;
            state.recheck_queue(wakeups);
        });
    }

    /// Raises the capacity by `permits`.
    ///
    /// # Panics
    ///
    /// Panics if the capacity would go above [`tokio::sync::Semaphore::MAX_PERMITS`].
    #[track_caller]
    pub fn add_permits(&self, permits: usize) {
        let room = self.0.counter.locked(|state, _| {
            let room = MAX_PERMITS - state.capacity;
            if permits <= room {
                state.capacity += permits;
            }
            room
        });
        assert!(permits <= room, "too many permits: add at most {room}");
    }

    /// Closes the semaphore. All waiting and later requests fail with [`AcquireError::Closed`].
    /// Permits that are held stay valid.
    pub fn close(&self) {
        self.0.counter.locked(|state, wakeups| {
            state.closed = true;
            state.recheck_queue(wakeups);
        });
    }

    /// Returns whether [`close`](Self::close) has been called.
    pub fn is_closed(&self) -> bool {
        self.0.counter.locked(|state, _| state.closed)
    }

    /// The permit takes over this handle, so a request that succeeds clones the semaphore once.
    #[inline]
    async fn acquire_within(
        self,
        permits: usize,
        expiry: Expiry,
        location: &'static Location<'static>,
    ) -> Result<Permit, AcquireError> {
        let wait = || Wait::with_facts("a semaphore", location, &self.0);
        let acquire = Shown::new(Acquire::new(&self.0.counter, permits), wait);
        let answer = within(expiry, acquire).await;
        let refusal = match answer {
            Ok(Ok(())) => return Ok(Permit::new(self, permits)),
            Ok(Err(refusal)) => refusal,
            Err(_) => return Err(AcquireError::TimedOut),
        };
        // So that a loop of refused requests lets other tasks run.
        coop::consume_budget().await;
        Err(refusal)
    }
}

impl WaitFacts for Inner {
    fn facts(&self) -> String {
        let (free, capacity) = self
            .counter
            .locked(|state, _| (state.unheld(), state.capacity));
        format!("{free} of {capacity} free")
    }
}

#[track_caller]
fn assert_possible(capacity: usize) {
    assert!(
        capacity <= MAX_PERMITS,
        "too many permits: pass at most {MAX_PERMITS}"
    );
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semaphore")
            .field("available", &self.available_permits())
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}
