//! How jobs enter a pool's queue, and what becomes of those that a cancellation finds there.

use std::any::Any;
use std::panic::Location;
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use tokio::sync::{Semaphore, SemaphorePermit, oneshot};
use tracing::Span;

use super::ticket::{Dropping, Reply, SubmitError, Ticket};
use crate::base::shim::{self, Handle, Mutex};
use crate::base::{TaskId, TaskInfo, catch_and_log, drop_each, drop_on};
use crate::ctx::{Cancelled, Ctx, Listener};
use crate::engine::{Group, KeepOpen, WaitFacts};
use crate::error::Error;
use crate::fanout::workers::{Backlog, Queue};
use crate::work::WaitQueue;

pub(super) struct Job<J, T, E> {
    pub(super) input: J,
    pub(super) span: Span,
    pub(super) location: &'static Location<'static>,
    pub(super) reply: oneshot::Sender<Reply<T, E>>,
    /// It came from `run`. It takes no room while it is queued, and ends when its caller leaves.
    pub(super) belongs_to_caller: bool,
}

pub(super) type QueuedJobs<J, T, E> = WaitQueue<Job<J, T, E>>;

impl<J: Send + 'static, T: Send + 'static, E: Send + 'static> Backlog for QueuedJobs<J, T, E> {
    fn as_any(&mut self) -> &mut dyn Any {
        self
    }

    fn list(&self, _: usize) -> Box<dyn Iterator<Item = TaskInfo> + '_> {
        Box::new((self.iter()).map(|(id, job)| TaskInfo::new(id, None, job.location)))
    }
}

pub(super) struct Intake {
    /// One permit for each worker and each place in the queue. A submitted job holds one until it
    /// ends. A job from `run` takes one only as it starts, and only if one is free.
    pub(super) room: Semaphore,
    pub(super) queue: Arc<Queue>,
    /// The jobs that were still queued at a cancellation. Taken under the queue's lock.
    abandoned: Mutex<Vec<TaskInfo>>,
    abandon: fn(&Self),
    workers: Weak<Group>,
    pool: Ctx,
    /// A child of `pool`, whose own listener is the group.
    listened_to: Ctx,
    runtime: Handle,
}

impl Intake {
    pub(super) fn new<J: Send + 'static, T: Send + 'static, E: Send + 'static>(
        group: &Arc<Group>,
        room: usize,
        newest_first_after: Option<Duration>,
        runtime: Handle,
    ) -> Arc<Self> {
        let queue = Queue::of(group, QueuedJobs::<J, T, E>::new(newest_first_after), 0);
        Self::with_queue(queue, Self::abandon::<J, T, E>, group, room, runtime)
    }

    fn with_queue(
        queue: Arc<Queue>,
        abandon: fn(&Self),
        group: &Arc<Group>,
        room: usize,
        runtime: Handle,
    ) -> Arc<Self> {
        let keep_open = KeepOpen::new(Arc::clone(group));
        queue.lock().keep_open = Some(keep_open);
        let make = |listened_to| Self {
            room: Semaphore::new(room.min(Semaphore::MAX_PERMITS)),
            queue,
            abandoned: Mutex::default(),
            abandon,
            workers: Arc::downgrade(group),
            pool: group.ctx.clone(),
            listened_to,
            runtime,
        };
        let intake =
            Ctx::with_listener(Some(group.ctx.clone()), None, make, |its| &its.listened_to);
        if group.is_cancelled() {
            intake.cancelled();
        }
        intake
    }

    /// Queues a job, or gives it back if the queue is closed. With no `room`, it belongs to its caller.
    pub(super) fn push<J: 'static, T: 'static, E: 'static>(
        &self,
        input: J,
        room: Option<SemaphorePermit<'_>>,
        location: &'static Location<'static>,
    ) -> Result<Ticket<T, E>, SubmitError<J>> {
        let (reply, result) = oneshot::channel();
        let span = Span::current();
        let mut state = self.queue.lock();
        if state.is_closed || self.pool.stored_cause().is_some() {
            drop(state);
            return Err(SubmitError::Closed(input));
        }
        let job = TaskInfo::new(state.added, None, location);
        let queued = Job {
            input,
            span,
            location,
            reply,
            belongs_to_caller: room.is_none(),
        };
        state
            .backlog::<QueuedJobs<J, T, E>>()
            .push(job.id().index(), queued);
        state.added += 1;
        let worker = state.take_idle_worker();
        drop(state);
        room.into_iter().for_each(SemaphorePermit::forget);
        worker.into_iter().for_each(Waker::wake);
        Ok(Ticket::new(result, job, self.workers.clone()))
    }

    /// Drops a job if it is still queued.
    fn withdraw<J: 'static, T: 'static, E: 'static>(&self, id: TaskId) {
        let mut state = self.queue.lock();
        let Some(job) = state.backlog::<QueuedJobs<J, T, E>>().remove(id.index()) else {
            return;
        };
        (state.taken, state.withdrawn) = (state.taken + 1, state.withdrawn + 1);
        let _released = state.release_if_drained();
        drop(state);
        let _entered = job.span.enter();
        catch_and_log(|| drop(job.input));
    }

    /// Queues a job that belongs to the caller, and waits for its result.
    pub(super) async fn run<J: 'static, T: 'static, E: 'static>(
        &self,
        input: J,
        location: &'static Location<'static>,
    ) -> Result<T, Error<E>> {
        let Ok(ticket) = self.push(input, None, location) else {
            return Err(self.closed());
        };
        let mut withdrawal = WithdrawOnDrop {
            intake: self,
            job: Some(ticket.id()),
            withdraw: Self::withdraw::<J, T, E>,
        };
        let result = ticket.await;
        withdrawal.job = None;
        result
    }

    /// The error for a job that came too late, and so has missed no deadline.
    fn closed<E>(&self) -> Error<E> {
        let cause = self.pool.stored_cause().filter(|it| !it.is_timeout());
        let closed = || Cancelled::because("the pool is closed".into());
        let error = Error::stopped(cause.cloned().unwrap_or_else(closed));
        (self.workers.upgrade().into_iter()).fold(error, |error, group| group.locate(error))
    }

    /// Fails the tickets of the queued jobs, and leaves dropping those to the runtime.
    fn abandon<J: Send + 'static, T: 'static, E: 'static>(&self) {
        let mut state = self.queue.lock();
        self.abandoned.lock().extend(state.queued_jobs());
        state.taken = state.added;
        let jobs = Vec::from_iter(state.backlog::<QueuedJobs<J, T, E>>().take_all());
        let keep_open = state.keep_open.take();
        drop(state);
        let Some(keep_open) = keep_open.filter(|_| !jobs.is_empty()) else {
            return;
        };
        let split = |job: Job<J, T, E>| ((job.input, job.span), job.reply);
        let (inputs, replies): (Vec<_>, Vec<_>) = jobs.into_iter().map(split).unzip();
        let dropping = self.drop_on_runtime(Box::new(move || drop_each(inputs)), keep_open);
        for reply in replies {
            _ = reply.send(Reply::Stopped(self.cause(), dropping.clone()));
        }
    }

    fn drop_on_runtime(&self, drop_jobs: DropJobs, keep_open: KeepOpen) -> Dropping {
        let (dropping, _progress) = Dropping::begin();
        let jobs = AbandonedJobs {
            drop_jobs: Some(drop_jobs),
            _progress,
            keep_open,
        };
        let is_elsewhere = shim::current_thread_runtime() != Some(self.runtime.id());
        drop_on(&self.runtime, "jobs", vec![jobs], is_elsewhere);
        dropping
    }

    /// Why a job was dropped. A runtime that shuts down drops one just before the pool hears of it.
    pub(super) fn cause(&self) -> Cancelled {
        (self.pool.stored_cause().cloned()).unwrap_or(Cancelled::RUNTIME_GONE)
    }

    /// The number of jobs that were accepted and have no result, whether queued, running or dropped.
    pub(super) fn len(&self) -> usize {
        let state = self.queue.lock();
        state.added - state.finished()
    }

    /// The jobs that `len` counts.
    pub(super) fn unfinished(&self) -> Vec<TaskInfo> {
        let state = self.queue.lock();
        let mut jobs = self.abandoned.lock().clone();
        jobs.extend(state.in_hand().chain(state.queued_jobs()));
        drop(state);
        jobs.sort_by_key(TaskInfo::id);
        jobs
    }

    /// Refuses new jobs. The workers finish the rest, and then end.
    pub(super) fn close(&self) {
        self.queue.close();
        self.room.close();
    }
}

impl WaitFacts for Intake {
    fn facts(&self) -> String {
        let state = self.queue.lock();
        format!(
            "{} running, {} queued",
            state.in_hand().count(),
            state.queued()
        )
    }
}

impl Listener for Intake {
    fn cancelled(&self) {
        self.close();
        (self.abandon)(self);
    }
}

/// A worker that has taken the job sees for itself that the ticket has gone.
struct WithdrawOnDrop<'a> {
    intake: &'a Intake,
    job: Option<TaskId>,
    withdraw: fn(&Intake, TaskId),
}

impl Drop for WithdrawOnDrop<'_> {
    fn drop(&mut self) {
        self.job.inspect(|&id| (self.withdraw)(self.intake, id));
    }
}

type DropJobs = Box<dyn FnOnce() + Send>;

/// The jobs that were still queued at a cancellation. The pool's wait lasts until this is dropped.
struct AbandonedJobs {
    drop_jobs: Option<DropJobs>,
    _progress: Arc<()>,
    keep_open: KeepOpen,
}

impl Drop for AbandonedJobs {
    fn drop(&mut self) {
        if let Some(drop_jobs) = self.drop_jobs.take() {
            self.keep_open.dropping(drop_jobs);
        }
    }
}
