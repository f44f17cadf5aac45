use std::{fmt, io};

/// The reason why a [`Semaphore`](crate::Semaphore) or a [`RateLimiter`](crate::RateLimiter)
/// refused a request.
///
/// # Examples
///
/// ```
/// use taskgroup::{AcquireError, Semaphore};
///
/// let error = Semaphore::new(2).try_acquire_many(3).unwrap_err();
/// assert_eq!(error, AcquireError::ExceedsCapacity { requested: 3, capacity: 2 });
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AcquireError {
    /// The timeout or deadline passed. A rate limiter also returns this early, as soon as it
    /// knows that the wait would be longer than the timeout.
    TimedOut,
    /// A `try_` call would have had to wait.
    NoPermits,
    /// The request is for more than the semaphore's capacity or the rate limiter's burst, so
    /// waiting would not help.
    ExceedsCapacity {
        /// The number of permits or tokens that were requested.
        requested: usize,
        /// The largest number that one request can get.
        capacity: usize,
    },
    /// The semaphore is closed.
    Closed,
}

impl fmt::Display for AcquireError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::TimedOut => f.write_str("timed out waiting for a permit"),
            Self::NoPermits => f.write_str("not enough permits are available"),
            Self::ExceedsCapacity {
                requested,
                capacity,
            } => {
                write!(
                    f,
                    "{requested} permits were requested, but the capacity is {capacity}"
                )
            }
            Self::Closed => f.write_str("the semaphore is closed"),
        }
    }
}

impl std::error::Error for AcquireError {}

impl From<AcquireError> for io::Error {
    fn from(error: AcquireError) -> Self {
        let kind = match error {
            AcquireError::TimedOut => io::ErrorKind::TimedOut,
            AcquireError::ExceedsCapacity { .. } => io::ErrorKind::InvalidInput,
            AcquireError::NoPermits | AcquireError::Closed => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}
