//! Where a map's driver leaves items for its workers, and they leave results for it.
//!
//! A worker hands in a result and takes its next item under one lock, and goes straight on, so a
//! busy map wakes its driver once per batch and its workers not at all.

use std::collections::VecDeque;
use std::task::{Context, Poll, Waker};

use crate::error::{Unseen, drop_each};
use crate::shim::{AtomicWaker, Mutex, MutexGuard};

/// An item's index and its result. `None` is a failure that the group has dealt with.
pub(super) type Finished<U, E> = (usize, Option<Result<U, Unseen<E>>>);

/// Every worker takes the lock for every item, so a map's speed is set by how many cache lines
/// move between cores. The lock shares one with the fields that change under it each time.
#[repr(C, align(64))]
pub(super) struct Exchange<I, U, E> {
    state: Mutex<State<I, U, E>>,
    pub(super) driver: AtomicWaker,
    /// A result wakes the driver only when at most this many items are left in the queue.
    wake_at_backlog: usize,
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
    has_news: bool,
    input_ended: bool,
    results: Vec<Finished<U, E>>,
    /// By worker.
    desks: Vec<Desk>,
    /// Workers that have a waker on their desk.
    idle: Vec<usize>,
}

#[derive(Default)]
#[repr(align(64))]
struct Desk {
    /// The index of the item in hand. It stays there if the worker is stopped.
    item: Option<usize>,
    waker: Option<Waker>,
}

impl<I, U, E> Exchange<I, U, E> {
    pub(super) fn new(wake_at_backlog: usize) -> Self {
        let state = State {
            items: VecDeque::new(),
            taken: 0,
            finished: 0,
            results: Vec::new(),
            desks: Vec::new(),
            idle: Vec::new(),
            input_ended: false,
            driver_is_waiting: false,
            has_news: false,
        };
        Self {
            state: Mutex::new(state),
            driver: AtomicWaker::new(),
            wake_at_backlog,
        }
    }

    /// Queues `batch`, and finds each item a worker: an idle one, or else a new one, up to
    /// `limit`. Returns the numbers of the workers that the driver must start.
    pub(super) fn supply(
        &self,
        batch: &mut Vec<I>,
        input_ended: bool,
        limit: usize,
        wakers: &mut Vec<Waker>,
    ) -> std::ops::Range<usize> {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let unserved = batch.len().saturating_sub(state.idle.len());
        let staying = if input_ended {
            0
        } else {
            state.idle.len().saturating_sub(batch.len())
        };
        for worker in state.idle.drain(staying..) {
            wakers.extend(state.desks[worker].waker.take());
        }
        state.items.extend(batch.drain(..));
        state.input_ended = input_ended;
        let new = state.desks.len()..limit.min(state.desks.len() + unserved);
        state.desks.resize_with(new.end, Desk::default);
        drop(guard);
        wakers.drain(..).for_each(Waker::wake);
        new
    }

    /// Swaps the results into `results`, which is empty, and asks to hear of the next. Returns
    /// how many items have finished so far.
    pub(super) fn collect(&self, results: &mut Vec<Finished<U, E>>) -> usize {
        let mut state = self.state.lock();
        if !state.results.is_empty() {
            std::mem::swap(&mut state.results, results);
        }
        (state.driver_is_waiting, state.has_news) = (true, false);
        state.finished
    }

    /// Hands in a worker's result, and takes its next item if there is one.
    #[inline]
    pub(super) fn hand_in(
        &self,
        worker: usize,
        result: Option<Finished<U, E>>,
        wants_more: bool,
    ) -> Option<(usize, I)> {
        let mut state = self.state.lock();
        state.finished += 1;
        state.has_news = true;
        if let Some(result) = result {
            state.results.push(result);
        }
        let next = if wants_more { state.take_item() } else { None };
        self.assign(state, worker, next)
    }

    /// Notes a worker's item, and wakes the driver if it has news and the queue is running low.
    #[inline]
    fn assign(
        &self,
        mut state: MutexGuard<'_, State<I, U, E>>,
        worker: usize,
        next: Option<(usize, I)>,
    ) -> Option<(usize, I)> {
        state.desks[worker].item = next.as_ref().map(|(index, _)| *index);
        let wake =
            state.driver_is_waiting && state.has_news && state.items.len() <= self.wake_at_backlog;
        state.driver_is_waiting &= !wake;
        drop(state);
        if wake {
            self.driver.wake();
        }
        next
    }

    /// The next item for a worker that has none, or `None` once the input has ended.
    pub(super) fn poll_item(&self, worker: usize, cx: &Context<'_>) -> Poll<Option<(usize, I)>> {
        let waker = cx.waker().clone();
        let mut state = self.state.lock();
        if state.desks[worker].waker.is_some() {
            // A stale timer woke it. The driver has yet to count it as busy.
            return Poll::Pending;
        }
        let next = state.take_item();
        if next.is_some() || state.input_ended {
            return Poll::Ready(self.assign(state, worker, next));
        }
        state.desks[worker].waker = Some(waker);
        state.idle.push(worker);
        Poll::Pending
    }

    /// The index of the item that a worker has, or had when it was stopped.
    pub(super) fn item_of(&self, worker: usize) -> Option<usize> {
        self.state.lock().desks.get(worker)?.item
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

impl<I, U, E> Drop for State<I, U, E> {
    fn drop(&mut self) {
        drop_each(self.items.drain(..));
        drop_each(self.results.drain(..));
    }
}
