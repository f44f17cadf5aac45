//! Where a map's driver leaves items for its workers, and they leave results for it.
//!
//! A worker hands in a result and takes its next item under one lock, and goes straight on, so a
//! busy map wakes its driver once per batch and its workers not at all.

use std::collections::VecDeque;
use std::mem;
use std::ops::Range;
use std::panic::Location;
use std::task::{Context, Poll, Waker};

use crate::error::{Unseen, drop_each};
use crate::group::WorkOf;
use crate::shim::{AtomicWaker, Mutex, MutexGuard};
use crate::task::{TaskId, TaskInfo};

/// An item's index and its result. `None` is a failure that the group has dealt with.
pub(super) type Finished<U, E> = (usize, Option<Result<U, Unseen<E>>>);

/// Every worker takes the lock for every item, so a map's speed is set by how many cache lines
/// move between cores. The lock comes first, beside the fields that change under it each time.
#[repr(C, align(64))]
pub(super) struct WorkQueue<I, U, E> {
    state: Mutex<State<I, U, E>>,
    pub(super) driver: AtomicWaker,
    /// A result wakes the driver only when at most this many items are left in the queue.
    wake_at_backlog: usize,
    pub(super) location: &'static Location<'static>,
}

#[repr(C)]
struct State<I, U, E> {
    items: VecDeque<I>,
    /// The index of the first of `items`.
    taken: usize,
    /// Items handed in, with or without a result.
    finished: usize,
    driver_is_waiting: bool,
    /// An item has finished since the driver last looked.
    has_new_results: bool,
    input_ended: bool,
    driver_has_gone: bool,
    results: Vec<Finished<U, E>>,
    workers: Vec<WorkerSlot>,
    /// The workers whose slots have a waker.
    idle: Vec<usize>,
}

#[derive(Default)]
#[repr(align(64))]
struct WorkerSlot {
    /// The index of the item in hand. It stays there if the worker is stopped.
    item: Option<usize>,
    waker: Option<Waker>,
}

impl<I, U, E> WorkQueue<I, U, E> {
    pub(super) fn new(wake_at_backlog: usize, location: &'static Location<'static>) -> Self {
        let state = State {
            items: VecDeque::new(),
            taken: 0,
            finished: 0,
            results: Vec::new(),
            workers: Vec::new(),
            idle: Vec::new(),
            input_ended: false,
            driver_is_waiting: false,
            driver_has_gone: false,
            has_new_results: false,
        };
        Self {
            state: Mutex::new(state),
            driver: AtomicWaker::new(),
            wake_at_backlog,
            location,
        }
    }

    pub(super) fn item(&self, index: usize) -> TaskInfo {
        TaskInfo::new(index, None, self.location)
    }

    /// Queues `batch`, and finds each item a worker: an idle one, or else a new one, up to
    /// `limit`. Returns the numbers of the workers that the driver must start.
    pub(super) fn supply(
        &self,
        batch: &mut Vec<I>,
        input_ended: bool,
        limit: usize,
        wakers: &mut Vec<Waker>,
    ) -> Range<usize> {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let unserved = batch.len().saturating_sub(state.idle.len());
        let staying = if input_ended {
            0
        } else {
            state.idle.len().saturating_sub(batch.len())
        };
        for worker in state.idle.drain(staying..) {
            wakers.extend(state.workers[worker].waker.take());
        }
        if state.items.capacity() == 0 {
            state.items = mem::take(batch).into();
        } else {
            state.items.extend(batch.drain(..));
        }
        state.input_ended = input_ended;
        let new = state.workers.len()..limit.min(state.workers.len() + unserved);
        state.workers.resize_with(new.end, WorkerSlot::default);
        drop(guard);
        wakers.drain(..).for_each(Waker::wake);
        new
    }

    /// Swaps the results into `results`, which is empty, and asks to hear of the next. Returns
    /// how many items have finished so far.
    pub(super) fn collect(&self, results: &mut Vec<Finished<U, E>>) -> usize {
        let mut state = self.state.lock();
        if !state.results.is_empty() {
            mem::swap(&mut state.results, results);
        }
        (state.driver_is_waiting, state.has_new_results) = (true, false);
        state.finished
    }

    /// Drops the items and results that are left. The group keeps this queue alive, and whoever
    /// cancels the group may be the last to let go of it, so users' values must not stay here.
    pub(super) fn close(&self) {
        let mut state = self.state.lock();
        state.driver_has_gone = true;
        let (items, results) = (mem::take(&mut state.items), mem::take(&mut state.results));
        // A waker holds its worker's task, which holds the group.
        let wakers = Vec::from_iter(
            state
                .workers
                .iter_mut()
                .filter_map(|slot| slot.waker.take()),
        );
        drop(state);
        drop(wakers);
        drop_each(items);
        drop_each(results);
    }

    /// Hands in a worker's result, and takes its next item if there is one.
    #[inline(always)]
    pub(super) fn hand_in(
        &self,
        worker: usize,
        mut result: Option<Finished<U, E>>,
        wants_more: bool,
    ) -> Option<(usize, I)> {
        let mut state = self.state.lock();
        state.finished += 1;
        state.has_new_results = true;
        if !state.driver_has_gone {
            if let Some(result) = result.take() {
                if state.results.capacity() == 0 {
                    state.results.reserve(16);
                }
                state.results.push(result);
            }
        }
        let next = if wants_more { state.take_item() } else { None };
        let next = self.assign(state, worker, next);
        if result.is_some() {
            drop_each(result);
        }
        next
    }

    /// Notes a worker's item, and wakes the driver if it has new results and the queue is running low.
    #[inline(always)]
    fn assign(
        &self,
        mut state: MutexGuard<'_, State<I, U, E>>,
        worker: usize,
        next: Option<(usize, I)>,
    ) -> Option<(usize, I)> {
        state.workers[worker].item = next.as_ref().map(|(index, _)| *index);
        let wake = state.driver_is_waiting
            && state.has_new_results
            && state.items.len() <= self.wake_at_backlog;
        state.driver_is_waiting &= !wake;
        drop(state);
        if wake {
            self.driver.wake();
        }
        next
    }

    /// The next item for a worker that has none, or `None` once the input has ended.
    pub(super) fn poll_item(&self, worker: usize, cx: &Context<'_>) -> Poll<Option<(usize, I)>> {
        let mut waker = None;
        loop {
            let mut state = self.state.lock();
            if state.workers[worker].waker.is_some() {
                // A stale timer woke it. The driver has yet to count it as busy.
                return Poll::Pending;
            }
            let next = state.take_item();
            if next.is_some() || state.input_ended || state.driver_has_gone {
                return Poll::Ready(self.assign(state, worker, next));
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
}

impl<I: Send, U: Send, E: Send> WorkOf for WorkQueue<I, U, E> {
    fn work_of(&self, worker: TaskId) -> Option<TaskInfo> {
        let index = self.state.lock().workers.get(worker.index())?.item?;
        Some(self.item(index))
    }
}

impl<I, U, E> State<I, U, E> {
    #[inline]
    fn take_item(&mut self) -> Option<(usize, I)> {
        let item = self.items.pop_front()?;
        self.taken += 1;
        Some((self.taken - 1, item))
    }
}
