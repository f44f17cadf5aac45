//! Who waits for a load, and so whether it is still wanted.
//!
//! A count of callers is not enough, because a load can be the caller of another load or of
//! itself. So each load knows which loads wait for it, in any `SingleFlight`. A load is abandoned
//! if it has no callers, or if it is in a cycle that only loads in the same position wait for.
//!
//! Invariants:
//! 1. Nobody joins a load that is closed.
//! 2. A load is closed as abandoned only under the locks of all the loads that wait for it,
//!    directly or not. Several locks are always taken in order of address.
//! 3. A change that can leave a load abandoned is followed by a look at that load. The search for
//!    a cycle may therefore read one load at a time: a change that it misses has its own search.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::base::shim::{AtomicWaker, Mutex, per_thread};

per_thread! {
    /// The callers of the load that this thread is polling.
    static CURRENT_LOAD: Cell<Option<Arc<Callers>>> = const { Cell::new(None) };
}

/// The callers of one load. Its address also stands for the load, whatever the load's types.
pub(super) struct Callers {
    state: Mutex<CallersState>,
    /// The load's task, woken when it has to look at its callers again.
    pub(super) task: AtomicWaker,
}

#[derive(Default)]
struct CallersState {
    /// The number of callers that are not loads.
    outside: usize,
    /// The callers that are loads, by ticket.
    loads: BTreeMap<u64, Arc<Callers>>,
    next_ticket: u64,
    closed: bool,
    change: Option<Change>,
}

/// What has happened since the load's task last looked. The greater includes the lesser.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Change {
    LoadJoinedOrLeft,
    LastOutsideCallerLeft,
    Closed,
}

/// What a caller hands back when it leaves.
#[derive(Clone, Copy)]
pub(super) enum CallerId {
    Outside,
    Load(u64),
}

/// Loads by address.
type LoadsByAddress = BTreeMap<*const Callers, Arc<Callers>>;

impl Callers {
    /// The callers of a new load, with the one that starts it.
    pub(super) fn with_first() -> (Arc<Self>, CallerId) {
        let mut state = CallersState::default();
        let ticket = state.add_current_caller();
        // It waits for nothing yet, so it is in no cycle, and need not search the loads above it.
        state.change = None;
        let callers = Self {
            state: Mutex::new(state),
            task: AtomicWaker::new(),
        };
        (Arc::new(callers), ticket)
    }

    /// Adds a caller, unless the load is closed. For a [`CallerId::Load`], wake the task next.
    pub(super) fn join(&self) -> Option<CallerId> {
        let mut state = self.state.lock();
        (!state.closed).then(|| state.add_current_caller())
    }

    /// Removes a caller. Returns whether the load may now be abandoned.
    pub(super) fn leave(&self, ticket: CallerId) -> bool {
        let mut state = self.state.lock();
        let (change, _load) = match ticket {
            CallerId::Outside => {
                state.outside -= 1;
                (Change::LastOutsideCallerLeft, None)
            }
            CallerId::Load(ticket) => (Change::LoadJoinedOrLeft, state.loads.remove(&ticket)),
        };
        let may_be_abandoned = state.outside == 0 && !state.closed;
        if may_be_abandoned {
            state.change = state.change.max(Some(change));
        }
        drop(state);
        may_be_abandoned
    }

    pub(super) fn take_change(&self) -> Option<Change> {
        let mut state = self.state.lock();
        state
            .change
            .take()
            .max(state.closed.then_some(Change::Closed))
    }

    pub(super) fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    pub(super) fn close(&self) {
        self.state.lock().closed = true;
    }

    pub(super) fn is_abandoned(self: &Arc<Self>) -> bool {
        !self.state.lock().has_callers() || self.abandoned_cycle().is_some()
    }

    /// Closes the load if it is abandoned, together with the loads that wait for it. Their tasks
    /// are woken, but not its own.
    pub(super) fn close_if_abandoned(self: &Arc<Self>) -> bool {
        let mut state = self.state.lock();
        if !state.has_callers() {
            state.closed = true;
            return true;
        }
        drop(state);
        let Some(loads) = self.abandoned_cycle() else {
            return false;
        };
        let mut states = Vec::from_iter(loads.values().map(|load| load.state.lock()));
        let is_known = |load| loads.contains_key(&Arc::as_ptr(load));
        let nobody_joined = states
            .iter()
            .all(|state| state.outside == 0 && state.loads.values().all(is_known));
        if nobody_joined {
            states.iter_mut().for_each(|state| state.closed = true);
            drop(states);
            let others = loads.values().filter(|load| !Arc::ptr_eq(load, self));
            others.for_each(|load| load.task.wake());
        }
        nobody_joined
    }

    /// All the loads that wait for this one, directly or not, if they include this one and all
    /// have only loads as callers.
    ///
    /// A load with no callers at all is lingering or about to be dropped. It keeps what it waits
    /// for until then.
    fn abandoned_cycle(self: &Arc<Self>) -> Option<LoadsByAddress> {
        let mut found = LoadsByAddress::new();
        // Depth first, since the first path nearly always ends at an outside caller.
        let mut path = vec![(Arc::clone(self), 0)];
        while let Some((load, first_ticket)) = path.pop() {
            let state = load.state.lock();
            if state.outside > 0 || state.loads.is_empty() {
                return None;
            }
            let Some((&ticket, caller)) = state.loads.range(first_ticket..).next() else {
                continue;
            };
            let caller = Arc::clone(caller);
            drop(state);
            path.push((load, ticket + 1));
            let is_new = found
                .insert(Arc::as_ptr(&caller), Arc::clone(&caller))
                .is_none();
            if is_new {
                path.push((caller, 0));
            }
        }
        found.contains_key(&Arc::as_ptr(self)).then_some(found)
    }

    /// Runs `poll`, and counts the calls that it makes as this load's. `poll` must not unwind.
    pub(super) fn as_current_load<R>(self: &Arc<Self>, poll: impl FnOnce() -> R) -> R {
        let outer = CURRENT_LOAD.try_with(|current| current.replace(Some(Arc::clone(self))));
        let result = poll();
        if let Ok(outer) = outer {
            CURRENT_LOAD.with(|current| current.set(outer));
        }
        result
    }
}

impl CallersState {
    fn has_callers(&self) -> bool {
        self.outside > 0 || !self.loads.is_empty()
    }

    fn add_current_caller(&mut self) -> CallerId {
        let current = CURRENT_LOAD.try_with(|current| {
            let load = current.take();
            current.set(load.clone());
            load
        });
        let Ok(Some(load)) = current else {
            self.outside += 1;
            return CallerId::Outside;
        };
        self.next_ticket += 1;
        self.loads.insert(self.next_ticket, load);
        self.change = self.change.max(Some(Change::LoadJoinedOrLeft));
        CallerId::Load(self.next_ticket)
    }
}
