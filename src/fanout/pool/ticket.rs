//! What a submission gets back.

use std::pin::{Pin, pin};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};
use std::{fmt, io};

use tokio::sync::oneshot;
use tokio::sync::oneshot::error::RecvError;

use crate::base::{TaskId, TaskInfo};
use crate::ctx::Cancelled;
use crate::engine::{Group, Wait, WaitRecord};
use crate::error::{BoxError, Error, ErrorKind, Interrupted, LogOnDrop};

/// A future for the result of a job in a [`WorkerPool`](crate::WorkerPool).
///
/// If the pool stops before the job has finished, the ticket gives an error, so it never waits for
/// a job that will not run.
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
///
/// # Panics
///
/// Panics if it is polled by its own job, which would wait for ever.
pub struct Ticket<T = (), E = BoxError> {
    reply: oneshot::Receiver<Reply<T, E>>,
    job: TaskInfo,
    workers: Weak<Group>,
    /// The cause, while the ticket yields once.
    stopped: Option<Cancelled>,
    wait: WaitRecord,
}

pub(super) enum Reply<T, E> {
    Value(T),
    Failure(LogOnDrop<E>),
    Stopped(Cancelled, Dropping),
}

/// Says whether the jobs that a cancellation found in the queue have yet to be dropped.
#[derive(Clone, Default)]
pub(super) struct Dropping(Weak<()>);

impl Dropping {
    /// It is done once the second value has been dropped.
    pub(super) fn begin() -> (Self, Arc<()>) {
        let progress = Arc::new(());
        (Self(Arc::downgrade(&progress)), progress)
    }

    fn is_done(&self) -> bool {
        self.0.strong_count() == 0
    }
}

impl<T, E> Ticket<T, E> {
    pub(super) fn new(
        reply: oneshot::Receiver<Reply<T, E>>,
        job: TaskInfo,
        workers: Weak<Group>,
    ) -> Self {
        let stopped = None;
        Self {
            reply,
            job,
            workers,
            stopped,
            wait: WaitRecord::default(),
        }
    }

    pub(super) fn id(&self) -> TaskId {
        self.job.id()
    }

    fn poll_reply(&mut self, cx: &mut Context<'_>) -> Poll<Result<Reply<T, E>, RecvError>> {
        let polled = Pin::new(&mut self.reply).poll(cx);
        if polled.is_pending() {
            refuse_own_ticket(&self.workers, &self.job);
        }
        self.wait.follow(polled, || Wait::Job(self.job.clone()))
    }
}

fn refuse_own_ticket(workers: &Weak<Group>, job: &TaskInfo) {
    assert!(
        !workers
            .upgrade()
            .is_some_and(|it| it.is_polling_here(job.id())),
        "a job awaited its own `Ticket`, which resolves only when the job has ended: \
         await it from outside the job"
    );
}

impl<T, E> Future for Ticket<T, E> {
    type Output = Result<T, Error<E>>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let cause = match self.stopped.take() {
            Some(cause) => cause,
            None => match ready!(self.poll_reply(cx)) {
                Ok(Reply::Value(value)) => return Poll::Ready(Ok(value)),
                Ok(Reply::Failure(error)) => return Poll::Ready(Err(error.deliver())),
                Ok(Reply::Stopped(cause, dropping)) if dropping.is_done() => cause,
                // A runtime on this thread gets a turn to drop the job. One that is stalled cannot
                // hold the ticket up.
                Ok(Reply::Stopped(cause, _)) => {
                    self.stopped = Some(cause);
                    _ = pin!(tokio::task::yield_now()).poll(cx);
                    return Poll::Pending;
                }
                Err(_) => Cancelled::RUNTIME_GONE,
            },
        };
        Poll::Ready(Err(Error::stopped(cause).in_task(self.job.clone())))
    }
}

impl<T, E> fmt::Debug for Ticket<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticket")
            .field("job", &self.job)
            .finish_non_exhaustive()
    }
}

/// The reason why a [`WorkerPool`](crate::WorkerPool) refused a job. It holds the job, so that you
/// can [take it back](Self::into_job).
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
    /// The queue was full at a call to [`try_submit`](crate::WorkerPool::try_submit).
    Full(J),
    /// The queue stayed full until the timeout.
    TimedOut(J),
    /// The pool is shutting down, or has been cancelled.
    Closed(J),
}

impl<J> SubmitError<J> {
    /// Returns the job that was refused.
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

/// Drops the job, and keeps the message.
impl<J> From<SubmitError<J>> for Interrupted {
    fn from(error: SubmitError<J>) -> Self {
        let kind = match error {
            SubmitError::TimedOut(_) => ErrorKind::TimedOut,
            SubmitError::Full(_) | SubmitError::Closed(_) => ErrorKind::Failed,
        };
        Self::refused(kind, &error)
    }
}
