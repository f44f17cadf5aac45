//! A semaphore's count of permits, and its queue.
//!
//! tokio's semaphore cannot serve here: it has no way to fail one waiter, and the permits of a
//! dropped waiter go to the next one even when a lowered capacity should take them back.
//!
//! Invariants:
//! 1. While `free` is not `USE_LOCK`, it is the number of free permits, and `SemaphoreState::held` is out
//!    of date. Nobody waits, the semaphore is open, and no more is held than the capacity.
//! 2. Only the holder of the lock changes `free` to or from `USE_LOCK`.
//! 3. Whenever the lock is released, the request at the front of the queue does not fit.

use std::task::Waker;

use crate::base::shim::Mutex;
use crate::base::shim::atomic::{AtomicUsize, Ordering};
use crate::error::AcquireError;
use crate::sync::wait_list::{Answer, WaitKey, WaitList, Wakers};

/// The most permits that one request can take.
const MAX_REQUEST: usize = u32::MAX as usize;
/// Above any capacity.
const USE_LOCK: usize = usize::MAX;

pub(super) struct PermitCounter {
    /// Giving permits back is a Release, which pairs with the Acquire of taking them, and with
    /// that of moving the count under the lock.
    free: AtomicUsize,
    /// A copy of the queue's `granted_below`, so that a request that is woken needs no lock. It is
    /// 0 once the semaphore is closed. Its Release store pairs with the load in `has_granted`.
    granted_below: AtomicUsize,
    state: Mutex<SemaphoreState>,
}

pub(super) struct SemaphoreState {
    pub(super) capacity: usize,
    /// Includes what has been granted to requests that have yet to be polled. It is above the
    /// capacity while a lowered capacity waits for permits to return.
    pub(super) held: usize,
    pub(super) closed: bool,
    /// The number of permits that each request wants.
    pub(super) queue: WaitList<usize>,
    /// No waiting request wants more. It spares most changes of capacity a walk of the queue.
    largest_request: usize,
}

impl PermitCounter {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            free: AtomicUsize::new(capacity),
            granted_below: AtomicUsize::new(0),
            state: Mutex::new(SemaphoreState {
                capacity,
                held: 0,
                closed: false,
                queue: WaitList::new(),
                largest_request: 0,
            }),
        }
    }

    /// Takes free permits. If it does not, only [`SemaphoreState::try_take`] can tell why.
    #[inline]
    pub(super) fn take_without_lock(&self, permits: usize) -> bool {
        permits <= MAX_REQUEST && self.update_without_lock(|free| free.checked_sub(permits))
    }

    /// If this is false, only the queue can tell.
    pub(super) fn has_granted(&self, key: WaitKey) -> bool {
        key.ticket < self.granted_below.load(Ordering::Acquire) as u64
    }

    #[inline]
    pub(super) fn release(&self, permits: usize) {
        if !self.update_without_lock(|free| Some(free + permits)) {
            self.release_under_lock(permits);
        }
    }

    fn release_under_lock(&self, permits: usize) {
        self.locked(|state, _| state.held -= permits);
    }

    fn update_without_lock(&self, change: impl Fn(usize) -> Option<usize>) -> bool {
        let change = |free| if free == USE_LOCK { None } else { change(free) };
        self.free
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, change)
            .is_ok()
    }

    pub(super) fn available(&self) -> usize {
        match self.free.load(Ordering::Acquire) {
            USE_LOCK => self.locked(|state, _| state.available()),
            free => free,
        }
    }

    /// Runs `action` on the state, brought up to date, and then serves the requests that fit.
    pub(super) fn locked<R>(
        &self,
        action: impl FnOnce(&mut SemaphoreState, &mut Wakers) -> R,
    ) -> R {
        let mut wakeups = Wakers::default();
        let mut state = self.state.lock();
        // Relaxed is enough to see `USE_LOCK`, by invariant 2.
        if self.free.load(Ordering::Relaxed) != USE_LOCK {
            state.held = state.capacity - self.free.swap(USE_LOCK, Ordering::Acquire);
        }
        let result = action(&mut state, &mut wakeups);
        state.serve(&mut wakeups);
        let granted_below = match usize::try_from(state.queue.granted_below()) {
            Ok(ticket) if !state.closed => ticket,
            _ => 0,
        };
        self.granted_below.store(granted_below, Ordering::Release);
        if state.queue.is_empty() && !state.closed && state.held <= state.capacity {
            self.free.store(state.unheld(), Ordering::Release);
        }
        drop(state);
        wakeups.wake();
        result
    }
}

impl SemaphoreState {
    pub(super) fn unheld(&self) -> usize {
        self.capacity.saturating_sub(self.held)
    }

    /// While anyone waits, what is not held is set aside for the front of the queue.
    fn available(&self) -> usize {
        if self.queue.is_empty() {
            self.unheld()
        } else {
            0
        }
    }

    pub(super) fn try_take(&mut self, permits: usize) -> Answer {
        self.check(permits)?;
        if permits > self.available() {
            return Err(AcquireError::NoPermits);
        }
        self.held += permits;
        Ok(())
    }

    /// Refuses a request that could only hold up those behind it.
    fn check(&self, requested: usize) -> Answer {
        let capacity = match self.capacity {
            0 => MAX_REQUEST,
            capacity => capacity.min(MAX_REQUEST),
        };
        if self.closed {
            Err(AcquireError::Closed)
        } else if requested > capacity {
            Err(AcquireError::ExceedsCapacity {
                requested,
                capacity,
            })
        } else {
            Ok(())
        }
    }

    pub(super) fn enqueue(&mut self, permits: usize, waker: Option<Waker>) -> WaitKey {
        self.largest_request = self.largest_request.max(permits);
        self.queue.push(permits, waker)
    }

    /// Fails the waiting requests that would be refused if they were made now.
    pub(super) fn recheck_queue(&mut self, wakeups: &mut Wakers) {
        if self.check(self.largest_request).is_ok() {
            return;
        }
        self.largest_request = 0;
        let mut next = self.queue.front();
        while let Some(key) = next {
            next = self.queue.behind(key);
            let permits = *self.queue.request(key);
            match self.check(permits) {
                Ok(()) => self.largest_request = self.largest_request.max(permits),
                refusal => self.queue.answer(key, refusal, wakeups),
            }
        }
    }

    fn serve(&mut self, wakeups: &mut Wakers) {
        while let Some(key) = self.queue.front() {
            let permits = *self.queue.request(key);
            if permits > self.unheld() {
                return;
            }
            self.held += permits;
            self.queue.answer(key, Ok(()), wakeups);
        }
    }
}
