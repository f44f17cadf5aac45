//! A pool's jobs, from their submission to their end.

use std::collections::VecDeque;
use std::mem;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use tokio::sync::{Semaphore, SemaphorePermit, oneshot};
use tracing::Span;

use super::abandoned::Abandoned;
use super::ticket::{Reply, SubmitError, Ticket};
use crate::ctx::{Cancelled, Ctx, Listener};
use crate::group::{Hold, WorkOf};
use crate::shim::{Handle, Mutex};
use crate::task::{TaskId, TaskInfo};

pub(super) struct Job<J, T, E> {
    pub(super) input: J,
    pub(super) info: TaskInfo,
    pub(super) span: Span,
    pub(super) reply: oneshot::Sender<Reply<T, E>>,
}

/// Not a tokio channel: that has one receiver, and a worker that hogs its thread would keep the
/// queued jobs, and so their tickets, from hearing of a cancellation.
pub(super) struct Queue<J, T, E> {
    /// One permit for each worker and each place in the queue. A job holds one until it ends.
    pub(super) room: Semaphore,
    state: Mutex<State<J, T, E>>,
    pub(super) pool: Ctx,
    /// A child of `pool`, whose own listener is the group.
    listened_to: Ctx,
    runtime: Handle,
}

struct State<J, T, E> {
    jobs: VecDeque<Job<J, T, E>>,
    workers: Vec<WorkerSlot>,
    /// The workers whose slots have a waker.
    idle: Vec<usize>,
    /// Jobs that were still queued at a cancellation.
    abandoned: Vec<TaskInfo>,
    submitted: usize,
    unfinished: usize,
    is_closed: bool,
    /// Keeps the pool from ending while there are, or may yet be, queued jobs.
    hold: Option<Hold>,
}

#[derive(Default)]
struct WorkerSlot {
    /// The job in hand. It stays there if the worker is stopped.
    job: Option<TaskInfo>,
    waker: Option<Waker>,
}

impl<J: Send + 'static, T: Send + 'static, E: Send + 'static> Queue<J, T, E> {
    pub(super) fn new(
        workers: usize,
        queue: usize,
        pool: &Ctx,
        hold: Hold,
        runtime: Handle,
    ) -> Arc<Self> {
        let make = |listened_to| Self {
            room: Semaphore::new(workers.saturating_add(queue).min(Semaphore::MAX_PERMITS)),
            state: Mutex::new(State {
                jobs: VecDeque::new(),
                workers: Vec::from_iter((0..workers).map(|_| WorkerSlot::default())),
                idle: Vec::new(),
                abandoned: Vec::new(),
                submitted: 0,
                unfinished: 0,
                is_closed: false,
                hold: Some(hold),
            }),
            pool: pool.clone(),
            listened_to,
            runtime,
        };
        let queue = Ctx::with_listener(Some(pool.clone()), None, make, |queue| &queue.listened_to);
        if pool.marked().is_some() {
            queue.cancelled();
        }
        queue
    }
}

impl<J: Send + 'static, T: Send + 'static, E: Send + 'static> Listener for Queue<J, T, E> {
    /// Closes, fails the tickets of the queued jobs, and leaves dropping those to the runtime.
    fn cancelled(&self) {
        self.close();
        let mut state = self.state.lock();
        let (jobs, hold) = (mem::take(&mut state.jobs), state.hold.take());
        let infos = jobs.iter().map(|job| job.info.clone());
        state.abandoned.extend(infos);
        drop(state);
        let Some(hold) = hold.filter(|_| !jobs.is_empty()) else {
            return;
        };
        let split = |job: Job<J, T, E>| ((job.input, job.span), job.reply);
        let (inputs, replies): (_, Vec<_>) = jobs.into_iter().map(split).unzip();
        let dropping = Abandoned::drop_on(&self.runtime, inputs, hold);
        for reply in replies {
            _ = reply.send(Reply::Stopped(self.cause(), dropping.clone()));
        }
    }
}

impl<J: Send, T: Send, E: Send> WorkOf for Queue<J, T, E> {
    fn work_of(&self, worker: TaskId) -> Option<TaskInfo> {
        self.state.lock().workers.get(worker.index())?.job.clone()
    }
}

impl<J, T, E> Queue<J, T, E> {
    /// Why a job was dropped. A runtime that shuts down drops one just before the pool hears of it.
    pub(super) fn cause(&self) -> Cancelled {
        (self.pool.marked().cloned()).unwrap_or(Cancelled::RUNTIME_GONE)
    }

    /// Queues a job, or gives it back if the queue is closed.
    pub(super) fn push(
        &self,
        input: J,
        room: SemaphorePermit<'_>,
        location: &'static Location<'static>,
    ) -> Result<Ticket<T, E>, SubmitError<J>> {
        let (reply, result) = oneshot::channel();
        let span = Span::current();
        let mut state = self.state.lock();
        if state.is_closed || self.pool.marked().is_some() {
            drop(state);
            return Err(SubmitError::Closed(input));
        }
        let job = TaskInfo::new(state.submitted, None, location);
        state.submitted += 1;
        state.unfinished += 1;
        state.jobs.push_back(Job {
            input,
            info: job.clone(),
            span,
            reply,
        });
        let idle = state.idle.pop();
        let waker = idle.and_then(|worker| state.workers[worker].waker.take());
        drop(state);
        room.forget();
        waker.into_iter().for_each(Waker::wake);
        Ok(Ticket::new(result, job))
    }

    /// The worker's next job, or `None` once the queue is closed and empty.
    pub(super) fn poll_job(&self, worker: usize, cx: &Context<'_>) -> Poll<Option<Job<J, T, E>>> {
        let mut waker = None;
        loop {
            let mut state = self.state.lock();
            if state.workers[worker].waker.is_some() {
                // A stale timer woke it, and it still counts as idle.
                return Poll::Pending;
            }
            let job = state.jobs.pop_front();
            if job.is_some() || state.is_closed {
                state.workers[worker].job = job.as_ref().map(|job| job.info.clone());
                let _released = state.release_hold();
                drop(state);
                return Poll::Ready(job);
            }
            if waker.is_some() {
                state.workers[worker].waker = waker;
                state.idle.push(worker);
                return Poll::Pending;
            }
            drop(state);
            waker = Some(cx.waker().clone());
        }
    }

    pub(super) fn finish(&self, worker: usize) {
        let mut state = self.state.lock();
        state.workers[worker].job = None;
        state.unfinished -= 1;
        drop(state);
        self.room.add_permits(1);
    }

    /// The number of jobs that were accepted and have no result, whether queued, running or dropped.
    pub(super) fn len(&self) -> usize {
        self.state.lock().unfinished
    }

    /// The jobs that `len` counts.
    pub(super) fn unfinished(&self) -> Vec<TaskInfo> {
        let state = self.state.lock();
        let in_hand = state.workers.iter().filter_map(|slot| slot.job.as_ref());
        let queued = state.jobs.iter().map(|job| &job.info);
        let mut jobs = Vec::from_iter(in_hand.chain(queued).chain(&state.abandoned).cloned());
        jobs.sort_by_key(TaskInfo::id);
        jobs
    }

    /// Refuses new jobs. The workers finish the rest, and then end.
    pub(super) fn close(&self) {
        let mut state = self.state.lock();
        state.is_closed = true;
        state.idle.clear();
        let wakers = Vec::from_iter(
            state
                .workers
                .iter_mut()
                .filter_map(|slot| slot.waker.take()),
        );
        let _released = state.release_hold();
        drop(state);
        self.room.close();
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl<J, T, E> State<J, T, E> {
    /// Returns the hold once it is not needed, for the caller to drop outside the lock.
    fn release_hold(&mut self) -> Option<Hold> {
        (self.hold).take_if(|_| self.is_closed && self.jobs.is_empty())
    }
}
