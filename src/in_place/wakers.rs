//! A waker for each slot of a wide call, so that it polls only what was woken.

use std::collections::VecDeque;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Wake, Waker};

use super::plan::compact;
use crate::base::shim::Mutex;

pub(super) struct SlotWakers {
    wakers: Vec<(Arc<SlotWaker>, Waker)>,
    woken: Arc<Mutex<Woken>>,
    /// Taken from `woken`, and not yet polled.
    to_poll: VecDeque<usize>,
}

#[derive(Default)]
struct Woken {
    /// In the order of their wake-ups, which is the order in which spawned tasks would run.
    slots: VecDeque<usize>,
    /// By slot: whether it is in `slots`.
    is_listed: Vec<bool>,
    /// Set while the call waits, and only if `slots` is empty.
    call: Option<Waker>,
}

/// The slot of a waker whose slot has been freed.
const FREED: usize = usize::MAX;

struct SlotWaker {
    /// Relaxed: it is used under the lock of `woken`.
    slot: AtomicUsize,
    woken: Arc<Mutex<Woken>>,
}

impl Wake for SlotWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let mut woken = self.woken.lock();
        let slot = self.slot.load(Relaxed);
        if slot == FREED {
            return;
        }
        if woken.is_listed.len() <= slot {
            woken.is_listed.resize(2 * slot + 1, false);
        }
        if !mem::replace(&mut woken.is_listed[slot], true) {
            woken.slots.push_back(slot);
        }
        let call = woken.call.take();
        drop(woken);
        call.into_iter().for_each(Waker::wake);
    }
}

impl SlotWakers {
    /// The first `slots` slots have only seen the call's own waker, so they count as woken.
    #[cold]
    pub(super) fn new(slots: usize) -> Box<Self> {
        let mut this = Self {
            wakers: Vec::new(),
            woken: Arc::default(),
            to_poll: VecDeque::new(),
        };
        (0..slots).for_each(|slot| this.get(slot).wake_by_ref());
        Box::new(this)
    }

    #[inline]
    pub(super) fn get(&mut self, slot: usize) -> &Waker {
        if slot == self.wakers.len() {
            self.add();
        }
        &self.wakers[slot].1
    }

    #[cold]
    fn add(&mut self) {
        let (slot, woken) = (self.wakers.len().into(), Arc::clone(&self.woken));
        let waker = Arc::new(SlotWaker { slot, woken });
        self.wakers.push((Arc::clone(&waker), waker.into()));
    }

    /// Gives the wakers of `slots`, which ascend, to the first slots, and frees the rest. Call it
    /// between two rounds.
    pub(super) fn compact(&mut self, slots: &[usize]) {
        let new_slot = |old: usize| slots.binary_search(&old).ok();
        let mut woken = self.woken.lock();
        for (old, (waker, _)) in self.wakers.iter().enumerate() {
            waker.slot.store(new_slot(old).unwrap_or(FREED), Relaxed);
        }
        woken.slots = woken.slots.iter().copied().filter_map(new_slot).collect();
        let mut is_listed = vec![false; slots.len()];
        woken.slots.iter().for_each(|&slot| is_listed[slot] = true);
        woken.is_listed = is_listed;
        drop(woken);
        compact(&mut self.wakers, slots);
        self.to_poll = VecDeque::new();
    }

    /// Takes the wake-ups so far, unless some that were taken before are still to be polled.
    pub(super) fn collect(&mut self) {
        if !self.to_poll.is_empty() {
            return;
        }
        let mut woken = self.woken.lock();
        mem::swap(&mut woken.slots, &mut self.to_poll);
        for &slot in &self.to_poll {
            woken.is_listed[slot] = false;
        }
        let _previous = woken.call.take();
        drop(woken);
    }

    #[inline]
    pub(super) fn next(&mut self) -> Option<usize> {
        self.to_poll.pop_front()
    }

    /// Has `call` woken by the next wake-up of a slot, or at once if there has been one.
    pub(super) fn register(&self, call: &Waker) {
        let call = call.clone();
        let mut woken = self.woken.lock();
        if woken.slots.is_empty() && self.to_poll.is_empty() {
            let _previous = woken.call.replace(call);
            drop(woken);
        } else {
            drop(woken);
            call.wake();
        }
    }
}

impl Drop for SlotWakers {
    /// A slot's waker can outlive the call, and must not keep the caller's task in memory.
    fn drop(&mut self) {
        let call = self.woken.lock().call.take();
        drop(call);
    }
}
