//! A fixed number of workers behind a bounded queue.

mod end;
mod intake;
mod jobs;
mod ticket;

use std::fmt::{self, Debug};
use std::marker::PhantomData;
use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::sync::TryAcquireError;
use tokio::task::coop;

use super::workers::{Rules, Runner, spawn_worker};
use crate::base::shim::Handle;
use crate::engine::{Group, SendBody, Shown, Wait};
use crate::error::{BoxError, Error};
use crate::group::Builder;
use crate::report::{Counts, OwnerKind, Snapshot};
use crate::time::{Expiry, timeout};
use crate::work::{OnError, on_own_runtime_if_outside, wait_within};
use end::Workers;
use intake::Intake;

pub use ticket::{SubmitError, Ticket};

/// A fixed number of workers that take jobs from a queue of limited size.
///
/// You give the pool a handler, which turns a job of type `J` into a `Result<T, E>`. Each job that
/// you [`submit`](Self::submit) gets a [`Ticket`], which you can await for its result. If a job
/// fails, panics or times out, only its own ticket gets the error, and the worker goes on to the
/// next job. A job runs in the tracing span in which it was submitted. If a job is of no use once its
/// caller has left, pass it to [`run`](Self::run) instead.
///
/// Clones of a pool share the same workers. Dropping the last clone cancels the running and the
/// queued jobs. To finish them first, call [`shutdown`](Self::shutdown).
///
/// Use [`Builder::pool`] to give the pool a name, a parent, a deadline or a timeout for each job.
/// If you have all the jobs in a list already, [`Builder::map`] is simpler.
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
pub struct WorkerPool<J, T = (), E = BoxError>(Arc<Workers>, PoolTypes<J, T, E>);

/// Gives a pool the auto traits and the variance of the jobs and results that it shares.
type PoolTypes<J, T, E> = PhantomData<Arc<std::sync::Mutex<(J, T, E)>>>;

impl Builder {
    /// Starts a [`WorkerPool`] with these settings. The arguments are those of [`WorkerPool::new`].
    ///
    /// [`task_timeout`](Self::task_timeout) applies to each job, and counts from when a worker
    /// takes it. If the [`limit`](Self::limit) is lower than `workers`, only that many workers
    /// start. [`on_error`](Self::on_error) is ignored, because a job's failure goes to its ticket.
    ///
    /// # Panics
    ///
    /// Panics if `workers` is 0. Also panics outside a tokio runtime, unless you have [named
    /// one](Self::runtime).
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
        WorkerPool::start(self, workers, queue, &jobs::stateless(handler))
    }

    /// Does the same as [`pool`](Self::pool), for workers that each own a state. The arguments are
    /// those of [`WorkerPool::with_state`].
    ///
    /// When a worker has to call `init` for a job, that time counts towards the job's timeout.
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
        WorkerPool::start(self, workers, queue, &jobs::stateful(init, handler))
    }
}

impl<J: Send + 'static, T: Send + 'static, E: Debug + Send + 'static> WorkerPool<J, T, E> {
    /// Starts a pool of `workers` tasks, which call `handler` for each job.
    ///
    /// Up to `queue` jobs can wait for a worker. If `queue` is 0, a job is accepted only when a
    /// worker is free.
    ///
    /// # Panics
    ///
    /// Panics if `workers` is 0, or outside a tokio runtime.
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

    /// Does the same as [`new`](Self::new), for workers that each own a state, such as a
    /// connection.
    ///
    /// `init` makes the state, and `handler` borrows it for each job. Because of that borrow, the
    /// handler has to return its future in a `Box::pin`.
    ///
    /// A worker calls `init` when it takes its first job. If a job panics, times out or is dropped
    /// by its [caller](Self::run), the state may be half changed, so the worker calls `init` again
    /// for its next job. If `init` fails, the job that needed it fails with that error.
    ///
    /// A job that returns `Err` leaves the state as it is. If the state can break, as a connection
    /// can, [let the job replace it](crate::guide::recipes#replacing-a-workers-broken-connection).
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
    fn start(builder: Builder, workers: usize, queue: usize, new_worker: NewWorker<'_>) -> Self {
        let workers = start(builder, workers, queue, Intake::new::<J, T, E>, new_worker);
        Self(Arc::new(workers), PhantomData)
    }

    /// Runs `job` on one of the workers, and returns its result. Use this where a caller waits for
    /// the result and may give up, as a request handler does.
    ///
    /// The job belongs to this call, so no worker spends time on a job whose caller has left. It
    /// needs no room in the queue, because each queued job has a caller who is waiting. With
    /// [`newest_first_after`](Builder::newest_first_after), the pool then keeps answering in time
    /// under any load. While such jobs keep the workers busy, the queue may accept up to one more
    /// [submitted](Self::submit) job for each worker.
    ///
    /// Do not call this from one of the pool's own jobs. Every worker can end up waiting for a job
    /// that only a worker can run, which is a deadlock.
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::{BoxError, WorkerPool, timeout};
    /// use tokio::time::{Duration, sleep};
    ///
    /// async fn render(seconds: u64) -> Result<u64, BoxError> {
    ///     sleep(Duration::from_secs(seconds)).await;
    ///     Ok(seconds)
    /// }
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), BoxError> {
    /// let pool = WorkerPool::new(1, 0, render);
    /// // This caller gives up, which frees the only worker.
    /// assert!(timeout(Duration::from_secs(1), pool.run(3600)).await.is_err());
    /// assert_eq!(pool.run(2).await?, 2);
    /// assert_eq!((pool.counts().stopped, pool.counts().succeeded), (1, 1));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Returns the job's failure, as a [`Ticket`] does. If the pool is shutting down or has been
    /// cancelled, it drops the job and fails as [`Cancelled`](crate::ErrorKind::Cancelled).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future takes a queued job out of the queue, and makes the worker drop a running
    /// one. The job counts as stopped, and not as failed. A worker with a
    /// [state](Self::with_state) makes a new one after a job that was dropped half way.
    #[track_caller]
    pub fn run(&self, job: J) -> impl Future<Output = Result<T, Error<E>>> {
        self.0.intake.run(job, Location::caller())
    }

    /// Returns how many jobs are running or queued, and how the others have ended.
    pub fn counts(&self) -> Counts {
        self.0.group.counts()
    }

    /// Returns the running and the queued jobs, and all that runs inside them, as
    /// [`TaskGroup::snapshot`](crate::TaskGroup::snapshot) does for a group.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::of_group(&self.0.group)
    }

    /// Waits until the queue has room, adds `job`, and returns the [`Ticket`] for its result.
    /// Callers that have to wait are served in order.
    ///
    /// Do not call this from one of the pool's own jobs. If the pool is full, every worker can end
    /// up waiting for room that only a worker can make, which is a deadlock. From a job, use
    /// [`try_submit`](Self::try_submit). For work that adds more work, use a group's
    /// [`Spawner`](crate::Spawner), which never waits.
    ///
    /// # Errors
    ///
    /// Returns the job in [`SubmitError::Closed`] if the pool is shutting down or has been
    /// cancelled.
    ///
    /// # Cancel safety
    ///
    /// If you drop the future while it waits, the job is dropped and never runs. To stop waiting
    /// and get the job back, use [`submit_timeout`](Self::submit_timeout).
    #[track_caller]
    pub fn submit(&self, job: J) -> impl Future<Output = Result<Ticket<T, E>, SubmitError<J>>> {
        self.submit_timeout(job, Duration::MAX)
    }

    /// Does the same as [`submit`](Self::submit), but waits for room for at most `duration`. After
    /// that, it returns the job in [`SubmitError::TimedOut`].
    #[track_caller]
    pub fn submit_timeout(
        &self,
        job: J,
        duration: Duration,
    ) -> impl Future<Output = Result<Ticket<T, E>, SubmitError<J>>> {
        let location = Location::caller();
        let intake = &self.0.intake;
        async move {
            // Free room needs no place in line. While anyone waits, none is free.
            if coop::has_budget_remaining() {
                if let Ok(room) = intake.room.try_acquire() {
                    coop::consume_budget().await;
                    return intake.push(job, Some(room), location);
                }
            }
            let wait = || Wait::with_facts("room in a pool", location, intake);
            let room = timeout(duration, Shown::new(intake.room.acquire(), wait));
            match on_own_runtime_if_outside(&self.0.group.settings, room).await {
                Ok(Ok(room)) => intake.push(job, Some(room), location),
                Ok(Err(_)) => Err(SubmitError::Closed(job)),
                Err(_) => Err(SubmitError::TimedOut(job)),
            }
        }
    }

    /// Does the same as [`submit`](Self::submit), but never waits. If there is no room, it returns
    /// the job in [`SubmitError::Full`].
    #[track_caller]
    pub fn try_submit(&self, job: J) -> Result<Ticket<T, E>, SubmitError<J>> {
        let intake = &self.0.intake;
        match intake.room.try_acquire() {
            Ok(room) => intake.push(job, Some(room), Location::caller()),
            Err(TryAcquireError::NoPermits) if !self.0.ctx().is_cancelled() => {
                Err(SubmitError::Full(job))
            }
            Err(_) => Err(SubmitError::Closed(job)),
        }
    }

    /// Closes the pool to new jobs, and waits until the running and the queued jobs have finished
    /// and the workers have ended. After `duration`, it cancels the jobs that are left.
    ///
    /// You may call this more than once, from any clone. Every call returns the same result.
    ///
    /// # Errors
    ///
    /// Fails if a timeout, a deadline or a cancellation dropped any job, and [`Error::unfinished`]
    /// lists those jobs. It also fails if a worker could not be stopped. A job's own failure goes
    /// to its ticket, and is not an error here.
    ///
    /// If the destructor of a queued job blocks, this gives up 100 ms after `duration`, and lists
    /// that job as unfinished.
    ///
    /// # Cancel safety
    ///
    /// If you drop the future after its first poll, the pool stays closed, and goes on with the
    /// jobs that it has.
    pub async fn shutdown(&self, duration: Duration) -> Result<(), Error<E>> {
        self.0.intake.close();
        let (ctx, settings) = (self.0.ctx(), &self.0.group.settings);
        let (expiry, jobs) = (Expiry::After(duration), || self.0.intake.len());
        let mut ended = pin!(self.0.ended());
        if (wait_within(ctx, settings, expiry, ended.as_mut(), jobs).await).is_none() {
            ended.await;
        }
        self.0.result()
    }
}

type NewWorker<'a> = &'a dyn Fn(&Arc<Intake>, Runner) -> SendBody;

#[track_caller]
fn start(
    mut builder: Builder,
    workers: usize,
    queue: usize,
    new_intake: fn(&Arc<Group>, usize, Option<Duration>, Handle) -> Arc<Intake>,
    new_worker: NewWorker<'_>,
) -> Workers {
    assert!(
        workers > 0,
        "a pool of 0 workers would never run a job: pass at least 1"
    );
    let workers = workers.min(builder.limit.take().unwrap_or(usize::MAX));
    let rules = Rules {
        job_timeout: builder.settings.task_timeout.take(),
        failures_are_results: true,
        jobs_have_callers: true,
    };
    let runtime = match builder.settings.runtime.clone() {
        Some(runtime) => runtime,
        None => Handle::current(),
    };
    let newest_first_after = builder.newest_first_after.take();
    let builder = builder.on_error(OnError::Continue);
    let group = builder.build_as(OwnerKind::Pool, Location::caller());
    let intake = new_intake(
        &group,
        workers.saturating_add(queue),
        newest_first_after,
        runtime,
    );
    let numbers = intake.queue.lock().add_workers(workers, workers);
    for number in numbers {
        spawn_worker(&group, &intake.queue, number, rules, &|runner| {
            new_worker(&intake, runner)
        });
    }
    Workers::new(group, intake)
}

impl<J, T, E> Clone for WorkerPool<J, T, E> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0), PhantomData)
    }
}

impl<J, T, E> Debug for WorkerPool<J, T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WorkerPool")
            .field("room", &self.0.intake.room.available_permits())
            .field("ctx", self.0.ctx())
            .finish_non_exhaustive()
    }
}
