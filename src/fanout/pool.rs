//! A fixed number of workers behind a bounded queue.

mod abandoned;
mod queue;
mod ticket;
mod worker;
mod workers;

use std::fmt::{self, Debug};
use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::sync::TryAcquireError;
use tokio::task::coop;

pub use ticket::{SubmitError, Ticket};

use crate::error::{BoxError, Error};
use crate::group::Builder;
use crate::shim::Handle;
use crate::time::{Expiry, timeout};
use crate::work::{OnError, on_own_runtime_if_outside, wait_within};
use queue::Queue;
use worker::{Handler, Stateful, Stateless, Worker};
use workers::Workers;

/// A fixed number of workers that take jobs of type `J` from a bounded queue.
///
/// Each job gets a [`Ticket`] for its result. A job that fails, panics or times out fails its own
/// ticket, and the pool keeps its strength. A job runs in the tracing span of its submission.
/// [`Builder::pool`] adds a name, a parent, a deadline and a timeout for each job.
///
/// Clones are the same pool. Dropping the last one cancels it; [`shutdown`](Self::shutdown)
/// finishes the queued jobs first.
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use taskgroup::{BoxError, WorkerPool};
///
/// async fn square(n: u64) -> Result<u64, BoxError> { Ok(n * n) }
///
/// # #[tokio::main] async fn main() -> Result<(), BoxError> {
/// let pool = WorkerPool::new(4, 16, square);
/// let ticket = pool.submit(12).await?;
/// assert_eq!(ticket.await?, 144);
/// pool.shutdown(Duration::from_secs(5)).await?;
/// # Ok(()) }
/// ```
#[must_use = "dropping the last handle cancels the pool"]
pub struct WorkerPool<J, T = (), E = BoxError>(Arc<Workers<J, T, E>>);

impl Builder {
    /// Starts a [`WorkerPool`] with these settings, as [`WorkerPool::new`] does.
    ///
    /// [`task_timeout`](Self::task_timeout) applies to each job, from when a worker takes it.
    /// A [`limit`](Self::limit) caps `workers`. [`on_error`](Self::on_error) is ignored.
    ///
    /// # Panics
    ///
    /// If `workers` is 0, or there is no runtime.
    #[track_caller]
    pub fn pool<J, T, E, F>(
        self,
        workers: usize,
        queue: usize,
        handler: impl Fn(J) -> F + Send + Sync + 'static,
    ) -> WorkerPool<J, T, E>
    where
        J: Send + 'static,
        T: Send + 'static,
        E: Debug + Send + 'static,
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        WorkerPool::start(self, workers, queue, Stateless(handler))
    }

    /// Like [`pool`](Self::pool), for workers that each own a state, as in
    /// [`WorkerPool::with_state`]. Making the state counts towards a job's timeout.
    #[track_caller]
    pub fn pool_with_state<J, T, E, S, F>(
        self,
        workers: usize,
        queue: usize,
        init: impl Fn() -> F + Send + Sync + 'static,
        handler: impl for<'a> Fn(&'a mut S, J) -> BoxFuture<'a, Result<T, E>> + Send + Sync + 'static,
    ) -> WorkerPool<J, T, E>
    where
        J: Send + 'static,
        T: Send + 'static,
        E: Debug + Send + 'static,
        S: Send + 'static,
        F: Future<Output = Result<S, E>> + Send + 'static,
    {
        WorkerPool::start(self, workers, queue, Stateful { init, handler })
    }
}

impl<J: Send + 'static, T: Send + 'static, E: Debug + Send + 'static> WorkerPool<J, T, E> {
    /// Starts `workers` tasks that run `handler`, with room for `queue` more jobs to wait. With
    /// a queue of 0, a job is accepted only when a worker is free.
    ///
    /// # Panics
    ///
    /// If `workers` is 0, or outside a tokio runtime.
    #[track_caller]
    pub fn new<F>(
        workers: usize,
        queue: usize,
        handler: impl Fn(J) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        Builder::default().pool(workers, queue, handler)
    }

    /// Like [`new`](Self::new), for workers that each own a state, such as a connection.
    ///
    /// A worker calls `init` for its first job, and again after a job panics or times out, since
    /// that may leave the state half changed. If `init` fails, so does that job.
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::{BoxError, WorkerPool};
    ///
    /// async fn connect() -> Result<Vec<u32>, BoxError> { Ok(Vec::new()) }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let pool = WorkerPool::with_state(1, 8, connect, |sent, message| {
    ///     Box::pin(async move {
    ///         sent.push(message);
    ///         Ok(sent.len())
    ///     })
    /// });
    /// pool.submit(10).await?;
    /// assert_eq!(pool.submit(20).await?.await?, 2);
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn with_state<S: Send + 'static, F>(
        workers: usize,
        queue: usize,
        init: impl Fn() -> F + Send + Sync + 'static,
        handler: impl for<'a> Fn(&'a mut S, J) -> BoxFuture<'a, Result<T, E>> + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<S, E>> + Send + 'static,
    {
        Builder::default().pool_with_state(workers, queue, init, handler)
    }

    #[track_caller]
    fn start(
        mut builder: Builder,
        workers: usize,
        queue: usize,
        handler: impl Handler<J, T, E>,
    ) -> Self {
        assert!(
            workers > 0,
            "a pool of 0 workers would never run a job: pass at least 1"
        );
        let workers = workers.min(builder.limit.take().unwrap_or(usize::MAX));
        let job_timeout = builder.settings.task_timeout.take();
        let pool_name = builder.settings.name.clone();
        let runtime = match builder.settings.runtime.clone() {
            Some(runtime) => runtime,
            None => Handle::current(),
        };
        let group = builder.on_error(OnError::Continue).build();
        let queue = Queue::new(workers, queue, group.ctx(), group.hold(), runtime);
        group.name_tasks_by(queue.clone());
        let handler = Arc::new(handler);
        for number in 0..workers {
            let worker = Worker {
                number,
                queue: Arc::clone(&queue),
                handler: Arc::clone(&handler),
                pool_name: pool_name.clone(),
                job_timeout,
            };
            // In no span: each job has that of its submission, or none.
            group.spawn_worker(Location::caller(), false, worker.run());
        }
        Self(Arc::new(Workers::new(group, queue)))
    }

    /// Waits for room, first come, first served, and queues `job`.
    ///
    /// Do not call this from one of the pool's own jobs. If the pool is full, every worker can end
    /// up waiting for room that only a worker can make, and none ever will. From a job, use
    /// [`try_submit`](Self::try_submit). For work that adds more work, use a
    /// [`Spawner`](crate::Spawner), whose spawns never wait.
    ///
    /// # Errors
    ///
    /// [`SubmitError::Closed`] if the pool is shutting down or has been cancelled.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future drops the job unqueued. To get it back instead, use
    /// [`submit_timeout`](Self::submit_timeout).
    #[track_caller]
    pub fn submit(&self, job: J) -> impl Future<Output = Result<Ticket<T, E>, SubmitError<J>>> {
        self.submit_timeout(job, Duration::MAX)
    }

    /// Like [`submit`](Self::submit), but fails with [`SubmitError::TimedOut`] after `duration`.
    #[track_caller]
    pub fn submit_timeout(
        &self,
        job: J,
        duration: Duration,
    ) -> impl Future<Output = Result<Ticket<T, E>, SubmitError<J>>> {
        let location = Location::caller();
        let queue = &self.0.queue;
        async move {
            // Free room needs no place in line. While anyone waits, none is free.
            if coop::has_budget_remaining() {
                if let Ok(room) = queue.room.try_acquire() {
                    coop::consume_budget().await;
                    return queue.push(job, room, location);
                }
            }
            let room = timeout(duration, queue.room.acquire());
            match on_own_runtime_if_outside(self.0.group.settings(), room).await {
                Ok(Ok(room)) => queue.push(job, room, location),
                Ok(Err(_)) => Err(SubmitError::Closed(job)),
                Err(_) => Err(SubmitError::TimedOut(job)),
            }
        }
    }

    /// Like [`submit`](Self::submit), but fails with [`SubmitError::Full`] instead of waiting.
    #[track_caller]
    pub fn try_submit(&self, job: J) -> Result<Ticket<T, E>, SubmitError<J>> {
        let queue = &self.0.queue;
        match queue.room.try_acquire() {
            Ok(room) => queue.push(job, room, Location::caller()),
            Err(TryAcquireError::NoPermits) if !self.0.ctx().is_cancelled() => {
                Err(SubmitError::Full(job))
            }
            Err(_) => Err(SubmitError::Closed(job)),
        }
    }

    /// Refuses new jobs, finishes the queued ones, and waits until the workers have ended. After
    /// `duration` it cancels what is left. Every call returns the same result.
    ///
    /// # Errors
    ///
    /// If a deadline or a cancellation dropped any job, which [`Error::unfinished`] then lists,
    /// or a worker could not be stopped. A job's own failure goes to its ticket alone.
    ///
    /// # Cancel safety
    ///
    /// If the future is dropped after its first poll, the pool stays closed and goes on with its
    /// queue.
    pub async fn shutdown(&self, duration: Duration) -> Result<(), Error<E>> {
        self.0.queue.close();
        let (ctx, settings) = (self.0.ctx(), self.0.group.settings());
        let (expiry, jobs) = (Expiry::After(duration), || self.0.queue.len());
        let mut ended = pin!(self.0.ended());
        if (wait_within(ctx, settings, expiry, ended.as_mut(), jobs).await).is_none() {
            ended.await;
        }
        self.0.result()
    }
}

impl<J, T, E> Clone for WorkerPool<J, T, E> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<J, T, E> Debug for WorkerPool<J, T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WorkerPool")
            .field("room", &self.0.queue.room.available_permits())
            .field("ctx", self.0.ctx())
            .finish_non_exhaustive()
    }
}
