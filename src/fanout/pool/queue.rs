//! A pool's jobs, from their submission to their end.

use std::collections::{BTreeMap, VecDeque};
use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, Semaphore, SemaphorePermit, oneshot, watch};
use tracing::Span;

use super::{SubmitError, Ticket};
use crate::ctx::{Ctx, Listener};
use crate::error::{Unseen, drop_each};
use crate::shim::Mutex;
use crate::task::{TaskId, TaskInfo};

pub(super) struct Job<J, T, E> {
    pub(super) input: J,
    pub(super) info: TaskInfo,
    pub(super) span: Span,
    pub(super) reply: oneshot::Sender<Result<T, Unseen<E>>>,
}

/// Not a tokio channel: that has one receiver, and a worker that hogs its thread would keep the
/// queued jobs, and so their tickets, from being dropped.
pub(super) struct Queue<J, T, E> {
    /// One permit for each worker and each place in the queue. A job holds one until it ends.
    pub(super) room: Semaphore,
    arrivals: Notify,
    /// The calls to `abandon` that are under way.
    abandoning: watch::Sender<usize>,
    state: Mutex<State<J, T, E>>,
    pub(super) pool: Ctx,
    /// A child of `pool`, whose own listener is the group.
    _listened_to: Ctx,
}

struct State<J, T, E> {
    jobs: VecDeque<Job<J, T, E>>,
    /// Jobs that were accepted and have no result, whether queued, running or dropped.
    unfinished: BTreeMap<TaskId, TaskInfo>,
    submitted: usize,
    closed: bool,
}

impl<J: Send + 'static, T: Send + 'static, E: Send + 'static> Queue<J, T, E> {
    pub(super) fn new(room: usize, pool: &Ctx) -> Arc<Self> {
        Ctx::with_listener(Some(pool), None, Duration::ZERO, |child| Self {
            room: Semaphore::new(room.min(Semaphore::MAX_PERMITS)),
            arrivals: Notify::new(),
            abandoning: watch::Sender::new(0),
            state: Mutex::new(State {
                jobs: VecDeque::new(),
                unfinished: BTreeMap::new(),
                submitted: 0,
                closed: false,
            }),
            pool: pool.clone(),
            _listened_to: child,
        })
    }
}

impl<J: Send, T: Send, E: Send> Listener for Queue<J, T, E> {
    fn cancelled(&self) {
        self.abandon();
    }
}

impl<J, T, E> Queue<J, T, E> {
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
        if state.closed || self.pool.marked().is_some() {
            drop(state);
            return Err(SubmitError::Closed(input));
        }
        let job = TaskInfo::new(state.submitted, None, location);
        state.submitted += 1;
        state.unfinished.insert(job.id(), job.clone());
        state.jobs.push_back(Job {
            input,
            info: job.clone(),
            span,
            reply,
        });
        drop(state);
        room.forget();
        self.arrivals.notify_one();
        Ok(Ticket {
            result,
            job,
            pool: self.pool.clone(),
        })
    }

    /// The next job, or `None` once the queue is closed and empty.
    pub(super) async fn pop(&self) -> Option<Job<J, T, E>> {
        loop {
            // In line before looking, so that two arrivals cannot merge into one stored permit.
            let mut arrival = pin!(self.arrivals.notified());
            arrival.as_mut().enable();
            {
                let mut state = self.state.lock();
                let job = state.jobs.pop_front();
                if job.is_some() || state.closed {
                    return job;
                }
            }
            arrival.await;
        }
    }

    pub(super) fn finish(&self, job: TaskId) {
        self.state.lock().unfinished.remove(&job);
        self.room.add_permits(1);
    }

    /// The number of unfinished jobs.
    pub(super) fn len(&self) -> usize {
        self.state.lock().unfinished.len()
    }

    pub(super) fn unfinished(&self) -> Vec<TaskInfo> {
        self.state.lock().unfinished.values().cloned().collect()
    }

    /// Refuses new jobs. The workers finish the rest, and then end.
    pub(super) fn close(&self) {
        self.state.lock().closed = true;
        self.room.close();
        self.arrivals.notify_waiters();
    }

    /// Closes, and drops the queued jobs, which resolves their tickets.
    pub(super) fn abandon(&self) {
        self.close();
        self.abandoning.send_modify(|calls| *calls += 1);
        let jobs = std::mem::take(&mut self.state.lock().jobs);
        drop_each(jobs);
        self.abandoning.send_modify(|calls| *calls -= 1);
    }

    /// Waits until no other thread is still dropping the jobs that it took in `abandon`.
    pub(super) async fn settled(&self) {
        let mut abandoning = self.abandoning.subscribe();
        let _sender_is_ours = abandoning.wait_for(|&calls| calls == 0).await;
    }
}
