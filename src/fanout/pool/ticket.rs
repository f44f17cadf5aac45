//! What a submission gets back.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::{fmt, io};

use tokio::sync::oneshot;

use crate::ctx::{Cancelled, Ctx};
use crate::error::{BoxError, Error, Unseen};
use crate::task::TaskInfo;

/// The result of a job in a [`WorkerPool`](crate::WorkerPool). It always resolves, with an error
/// if the pool stops first.
///
/// Dropping a ticket does not cancel its job. If the job then fails, the failure is logged.
///
/// # Examples
///
/// ```
/// use taskgroup::WorkerPool;
///
/// # #[tokio::main] async fn main() {
/// let pool = WorkerPool::new(1, 4, |text: &'static str| async move { text.parse::<u8>() });
/// let ticket = pool.submit("300").await.unwrap();
/// assert!(ticket.await.unwrap_err().task_error().is_some());
/// # }
/// ```
pub struct Ticket<T = (), E = BoxError> {
    pub(super) result: oneshot::Receiver<Result<T, Unseen<E>>>,
    pub(super) job: TaskInfo,
    pub(super) pool: Ctx,
}

impl<T, E> Future for Ticket<T, E> {
    type Output = Result<T, Error<E>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.result)
            .poll(cx)
            .map(|received| match received {
                Ok(result) => result.map_err(Unseen::deliver),
                Err(_) => {
                    // A runtime that shuts down drops a job just before the pool hears of it.
                    let cause = self.pool.cause().unwrap_or(Cancelled::RUNTIME_GONE);
                    Err(Error::stopped(cause).in_task(self.job.clone()))
                }
            })
    }
}

impl<T, E> fmt::Debug for Ticket<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticket")
            .field("job", &self.job)
            .finish_non_exhaustive()
    }
}

/// A job that a [`WorkerPool`](crate::WorkerPool) refused, handed back with the reason.
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use taskgroup::{BoxError, SubmitError, WorkerPool};
///
/// # #[tokio::main] async fn main() {
/// let pool = WorkerPool::new(1, 4, |n: u32| async move { Ok::<_, BoxError>(n) });
/// pool.shutdown(Duration::from_secs(1)).await.unwrap();
/// assert_eq!(pool.try_submit(7).unwrap_err(), SubmitError::Closed(7));
/// # }
/// ```
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SubmitError<J> {
    /// The queue is full, and the call does not wait.
    Full(J),
    /// The queue stayed full until the timeout.
    TimedOut(J),
    /// The pool is shutting down, or has been cancelled.
    Closed(J),
}

impl<J> SubmitError<J> {
    /// Takes the job back.
    pub fn into_job(self) -> J {
        match self {
            Self::Full(job) | Self::TimedOut(job) | Self::Closed(job) => job,
        }
    }
}

/// Leaves the job out, so that it need not be `Debug`.
impl<J> fmt::Debug for SubmitError<J> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Full(_) => "Full(..)",
            Self::TimedOut(_) => "TimedOut(..)",
            Self::Closed(_) => "Closed(..)",
        })
    }
}

impl<J> fmt::Display for SubmitError<J> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Full(_) => "the pool's queue is full",
            Self::TimedOut(_) => "timed out waiting for room in the pool's queue",
            Self::Closed(_) => "the pool is closed",
        })
    }
}

impl<J> std::error::Error for SubmitError<J> {}

/// The job stays inside, where `io::Error::downcast` can reach it.
impl<J: Send + Sync + 'static> From<SubmitError<J>> for io::Error {
    fn from(error: SubmitError<J>) -> Self {
        match error {
            SubmitError::TimedOut(_) => Self::new(io::ErrorKind::TimedOut, error),
            _ => Self::other(error),
        }
    }
}
