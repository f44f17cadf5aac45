//! Where jobs wait for a worker.
//!
//! A worker hands in a result and takes its next job under one lock, and goes straight on unless
//! it has to wake the driver. So a busy map wakes its driver once for each batch.
//!
//! This is not a tokio channel. That has one receiver, and a worker that hogs its thread would keep
//! the queued jobs from hearing of a cancellation.

use std::any::Any;
use std::sync::Arc;
use std::task::Waker;

use super::worker::TakenJob;
use crate::base::shim::{Mutex, MutexGuard};
use crate::base::{TaskId, TaskInfo};
use crate::engine::{Group, KeepOpen, Listing, WorkOf, WorkerStates};
use crate::report::{Counts, PieceKind, Snapshot, State};

pub(crate) struct Queue<B: ?Sized = dyn Backlog>(Mutex<QueueState<B>>);

/// The queued jobs, and whatever else depends on their types.
pub(crate) trait Backlog: Send {
    fn as_any(&mut self) -> &mut dyn Any;

    /// The queued jobs, oldest first. `taken` have left the queue.
    fn list(&self, taken: usize) -> Box<dyn Iterator<Item = TaskInfo> + '_>;
}

pub(crate) struct QueueState<B: ?Sized = dyn Backlog> {
    /// How many jobs have been added, and how many of those have left the queue.
    pub(crate) added: usize,
    pub(crate) taken: usize,
    /// How many the workers have finished.
    pub(crate) succeeded: usize,
    pub(crate) failed: usize,
    /// How many were given up by their callers, in the queue or in a worker's hand.
    pub(crate) withdrawn: usize,
    /// How many of the finished ones still hold their worker, for the groups that they dropped.
    pub(crate) ending: usize,
    /// No more jobs will be added.
    pub(crate) is_closed: bool,
    /// A job has finished since `driver` was last set.
    pub(crate) has_new_results: bool,
    /// Woken for a new result, but only when at most `wake_at_backlog` jobs are queued.
    pub(crate) driver: Option<Waker>,
    wake_at_backlog: usize,
    /// Keeps the group from ending while there are, or may yet be, queued jobs.
    pub(crate) keep_open: Option<KeepOpen>,
    pub(super) workers: Vec<WorkerSlot>,
    /// The workers whose slots have a waker.
    pub(super) idle: Vec<usize>,
    pub(crate) backlog: B,
}

#[derive(Default)]
pub(super) struct WorkerSlot {
    /// It stays there if the worker is stopped.
    pub(super) in_hand: Option<TakenJob>,
    pub(super) waker: Option<Waker>,
}

impl WorkerSlot {
    fn job(&self) -> Option<TaskInfo> {
        self.in_hand
            .map(|(index, at)| TaskInfo::new(index, None, at))
    }
}

impl<B: Backlog + 'static> Queue<B> {
    /// Makes the queue of `group`, whose errors then name jobs in place of workers.
    pub(crate) fn of(group: &Group, backlog: B, wake_at_backlog: usize) -> Arc<Queue> {
        let queue = Arc::new(Self(Mutex::new(QueueState {
            added: 0,
            taken: 0,
            succeeded: 0,
            failed: 0,
            withdrawn: 0,
            ending: 0,
            is_closed: false,
            has_new_results: false,
            driver: None,
            wake_at_backlog,
            keep_open: None,
            workers: Vec::new(),
            idle: Vec::new(),
            backlog,
        })));
        group.name_tasks_by(queue.clone());
        queue
    }
}

impl Queue {
    pub(crate) fn lock(&self) -> MutexGuard<'_, QueueState> {
        self.0.lock()
    }

    /// Refuses new jobs. The workers finish the rest, and then end.
    pub(crate) fn close(&self) {
        let mut state = self.lock();
        state.is_closed = true;
        let idle = Vec::from_iter(std::iter::from_fn(|| state.take_idle_worker()));
        let _released = state.release_if_drained();
        drop(state);
        idle.into_iter().for_each(Waker::wake);
    }
}

impl QueueState {
    /// The backlog, which is a `B`.
    pub(crate) fn backlog<B: 'static>(&mut self) -> &mut B {
        let backlog = self.backlog.as_any().downcast_mut();
        backlog.expect("a queue has one type of job")
    }

    pub(crate) fn queued(&self) -> usize {
        self.added - self.taken
    }

    pub(crate) fn finished(&self) -> usize {
        self.succeeded + self.failed + self.withdrawn
    }

    /// The jobs that the workers have in hand, or had when they were stopped.
    pub(crate) fn in_hand(&self) -> impl Iterator<Item = TaskInfo> {
        self.workers.iter().filter_map(WorkerSlot::job)
    }

    pub(crate) fn queued_jobs(&self) -> impl Iterator<Item = TaskInfo> {
        self.backlog.list(self.taken)
    }

    /// Makes room for up to `more` workers, and returns their numbers.
    pub(crate) fn add_workers(&mut self, more: usize, limit: usize) -> std::ops::Range<usize> {
        let new = self.workers.len()..limit.min(self.workers.len() + more);
        self.workers.resize_with(new.end, WorkerSlot::default);
        new
    }

    pub(crate) fn take_idle_worker(&mut self) -> Option<Waker> {
        let worker = self.idle.pop()?;
        self.workers[worker].waker.take()
    }

    /// Returns `keep_open` once it is not needed, for the caller to drop outside the lock.
    pub(crate) fn release_if_drained(&mut self) -> Option<KeepOpen> {
        let is_drained = self.is_closed && self.queued() == 0;
        self.keep_open.take_if(|_| is_drained)
    }

    /// It is woken before a worker takes the job that brings the backlog down to its mark.
    pub(super) fn driver_to_wake(&mut self) -> Option<Waker> {
        let backlog = self.queued().saturating_sub(1);
        let is_due = self.has_new_results && backlog <= self.wake_at_backlog;
        self.driver.take_if(|_| is_due)
    }
}

impl<B: Backlog + 'static> WorkOf for Queue<B> {
    fn work_of(&self, worker: TaskId) -> Option<TaskInfo> {
        self.0.lock().workers.get(worker.index())?.job()
    }

    fn counts(&self, workers: &WorkerStates) -> Counts {
        let state: &QueueState = &*self.0.lock();
        state.counts(workers)
    }

    fn list(&self, workers: &WorkerStates, kind: PieceKind, listing: &mut Listing) -> Counts {
        let state: &QueueState = &*self.0.lock();
        state.list(workers, kind, listing);
        state.counts(workers)
    }
}

impl QueueState {
    fn running(&self, workers: &WorkerStates) -> impl Iterator<Item = (TaskInfo, State)> {
        let slots = self.workers.iter().enumerate();
        slots.filter_map(|(worker, slot)| slot.job().zip(workers.of(TaskId(worker))))
    }

    fn list(&self, workers: &WorkerStates, kind: PieceKind, listing: &mut Listing) {
        let mut add = |job: &TaskInfo, state| {
            listing.add_piece(job.id(), || Snapshot::piece(kind, job, state))
        };
        let queued = State::of(false, workers.are_stopping(), true);
        if self.running(workers).all(|(job, state)| add(&job, state)) {
            (self.queued_jobs()).all(|job| add(&job, queued));
        }
    }

    fn counts(&self, workers: &WorkerStates) -> Counts {
        let unfinished = self.taken - self.finished();
        let running = match workers.are_stopping() {
            true => self.running(workers).count(),
            false => unfinished,
        };
        Counts {
            running: running as u64,
            queued: self.queued() as u64,
            succeeded: self.succeeded as u64,
            failed: self.failed as u64,
            stopped: (unfinished - running + self.withdrawn) as u64,
        }
    }
}
