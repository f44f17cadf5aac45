use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use tokio::sync::{SemaphorePermit, TryAcquireError};
use tokio::task::coop;
use tokio::time::Instant;

use super::AcquireError;
use crate::time::{Expiry, within};

const MAX_PERMITS: usize = tokio::sync::Semaphore::MAX_PERMITS;

/// A weighted semaphore with timeouts: first come, first served.
///
/// It is tokio's semaphore, with timeouts that cost almost nothing, `'static` permits, and an
/// error instead of an endless wait for a request above the capacity. The capacity is the
/// permits it was made with plus those added since, and one request can take at most `u32::MAX`.
/// A semaphore with no capacity is a gate: requests wait for [`add_permits`](Self::add_permits).
/// One that joined the line then keeps its place until enough has been added, or it times out.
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
/// # Cancel safety
///
/// Dropping a waiting request loses its place in line, and no permit.
#[derive(Clone)]
pub struct Semaphore(Arc<Inner>);

struct Inner {
    permits: tokio::sync::Semaphore,
    /// Relaxed throughout: it guards no data, and grows before the permits that it counts do.
    capacity: AtomicUsize,
    default_expiry: Expiry,
}

impl Semaphore {
    /// Makes a semaphore whose [`acquire`](Self::acquire) waits for as long as it takes.
    ///
    /// # Panics
    ///
    /// If `permits` is above [`tokio::sync::Semaphore::MAX_PERMITS`].
    #[track_caller]
    pub fn new(permits: usize) -> Self {
        Self::with_timeout(permits, Duration::MAX)
    }

    /// Like [`new`](Self::new), with a timeout for [`acquire`](Self::acquire) and
    /// [`acquire_many`](Self::acquire_many).
    #[track_caller]
    pub fn with_timeout(permits: usize, timeout: Duration) -> Self {
        assert!(
            permits <= MAX_PERMITS,
            "too many permits: pass at most {MAX_PERMITS}"
        );
        Self(Arc::new(Inner {
            permits: tokio::sync::Semaphore::new(permits),
            capacity: AtomicUsize::new(permits),
            default_expiry: Expiry::After(timeout),
        }))
    }

    /// Waits for one permit, within the default timeout if there is one.
    pub fn acquire(&self) -> impl Future<Output = Result<Permit, AcquireError>> {
        self.acquire_many(1)
    }

    /// Waits for one permit, for at most `timeout`.
    pub fn acquire_timeout(
        &self,
        timeout: Duration,
    ) -> impl Future<Output = Result<Permit, AcquireError>> {
        self.acquire_many_timeout(1, timeout)
    }

    /// Waits for one permit, until `deadline`.
    pub fn acquire_with_deadline(
        &self,
        deadline: impl Into<Instant>,
    ) -> impl Future<Output = Result<Permit, AcquireError>> {
        self.acquire_within(1, Expiry::At(deadline.into()))
    }

    /// Takes one permit if that needs no waiting.
    #[inline]
    pub fn try_acquire(&self) -> Result<Permit, AcquireError> {
        self.try_acquire_many(1)
    }

    /// Waits for `permits` at once, within the default timeout if there is one.
    pub fn acquire_many(
        &self,
        permits: usize,
    ) -> impl Future<Output = Result<Permit, AcquireError>> {
        self.acquire_within(permits, self.0.default_expiry)
    }

    /// Waits for `permits` at once, for at most `timeout`.
    pub fn acquire_many_timeout(
        &self,
        permits: usize,
        timeout: Duration,
    ) -> impl Future<Output = Result<Permit, AcquireError>> {
        self.acquire_within(permits, Expiry::After(timeout))
    }

    /// Takes `permits` at once if that needs no waiting.
    #[inline]
    pub fn try_acquire_many(&self, permits: usize) -> Result<Permit, AcquireError> {
        match self.0.permits.try_acquire_many(self.check(permits)?) {
            Ok(taken) => Ok(self.own(taken)),
            Err(TryAcquireError::NoPermits) => Err(AcquireError::NoPermits),
            Err(TryAcquireError::Closed) => Err(AcquireError::Closed),
        }
    }

    /// The permits that are neither held nor set aside for a waiting request.
    pub fn available_permits(&self) -> usize {
        self.0.permits.available_permits()
    }

    /// Adds permits, and raises the capacity by as many.
    ///
    /// # Panics
    ///
    /// If the capacity would pass [`tokio::sync::Semaphore::MAX_PERMITS`].
    #[track_caller]
    pub fn add_permits(&self, permits: usize) {
        let grow = |capacity: usize| {
            capacity
                .checked_add(permits)
                .filter(|&sum| sum <= MAX_PERMITS)
        };
        if let Err(capacity) =
            self.0
                .capacity
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, grow)
        {
            panic!("too many permits: add at most {}", MAX_PERMITS - capacity);
        }
        self.0.permits.add_permits(permits);
    }

    /// Fails every waiting and future request with [`AcquireError::Closed`]. Permits that are
    /// held stay valid.
    pub fn close(&self) {
        self.0.permits.close();
    }

    #[inline]
    async fn acquire_within(&self, permits: usize, expiry: Expiry) -> Result<Permit, AcquireError> {
        let permits = self.check(permits)?;
        // Free permits need no place in line. While anyone waits, none is free.
        if coop::has_budget_remaining() {
            if let Ok(taken) = self.0.permits.try_acquire_many(permits) {
                coop::consume_budget().await;
                return Ok(self.own(taken));
            }
        }
        match within(expiry, self.0.permits.acquire_many(permits)).await {
            Ok(Ok(taken)) => Ok(self.own(taken)),
            Ok(Err(_)) => Err(AcquireError::Closed),
            Err(_) => Err(AcquireError::TimedOut),
        }
    }

    /// Turns down a request that could only hold up those behind it.
    #[inline]
    fn check(&self, requested: usize) -> Result<u32, AcquireError> {
        let capacity = match self.0.capacity.load(Ordering::Relaxed) {
            0 => MAX_PERMITS,
            capacity => capacity,
        };
        let capacity = u32::try_from(capacity).unwrap_or(u32::MAX);
        match u32::try_from(requested) {
            Ok(requested) if requested <= capacity => Ok(requested),
            _ if self.0.permits.is_closed() => Err(AcquireError::Closed),
            _ => Err(AcquireError::ExceedsCapacity {
                requested,
                capacity: capacity as usize,
            }),
        }
    }

    #[inline]
    fn own(&self, taken: SemaphorePermit<'_>) -> Permit {
        let permits = taken.num_permits();
        taken.forget();
        let semaphore = self.clone();
        Permit { semaphore, permits }
    }
}

impl fmt::Debug for Semaphore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Semaphore")
            .field("available", &self.available_permits())
            .field("capacity", &self.0.capacity)
            .finish_non_exhaustive()
    }
}

/// Permits from a [`Semaphore`]. Dropping this gives them back.
///
/// # Examples
///
/// ```
/// let semaphore = taskgroup::Semaphore::new(3);
/// let permit = semaphore.try_acquire_many(2).unwrap();
/// assert_eq!(semaphore.available_permits(), 1);
/// std::thread::spawn(move || drop(permit)).join().unwrap();
/// assert_eq!(semaphore.available_permits(), 3);
/// ```
#[derive(Debug)]
#[must_use = "dropping a permit releases it"]
pub struct Permit {
    semaphore: Semaphore,
    permits: usize,
}

impl Drop for Permit {
    #[inline]
    fn drop(&mut self) {
        self.semaphore.0.permits.add_permits(self.permits);
    }
}
