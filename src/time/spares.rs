//! Each thread's idle timers.
//!
//! A timer keeps its runtime's handle, and so its file descriptors, alive. The spares in a list
//! therefore all belong to one runtime, which bounds what dropped runtimes can leave open.

use std::cell::RefCell;
use std::mem;
use std::task::Waker;

use super::alarm::Alarm;
use crate::base::shim::{RuntimeId, per_thread};

const MAX_SPARES: usize = 64;
/// The latest few are left to the tasks that they are armed for, which are likely to be back.
const RECENT: usize = 4;

pub(super) struct Spares<T> {
    runtime: Option<RuntimeId>,
    timers: Vec<T>,
}

impl<T> Spares<T> {
    pub(super) const fn new() -> RefCell<Self> {
        RefCell::new(Self {
            runtime: None,
            timers: Vec::new(),
        })
    }

    pub(super) fn pop(&mut self, runtime: RuntimeId) -> Option<T> {
        (self.runtime == Some(runtime)).then(|| self.timers.pop())?
    }

    /// Returns what it evicts. Dropping a timer drops a waker, which may call back in, so the
    /// caller does that outside its borrow.
    pub(super) fn push(&mut self, timer: T, runtime: RuntimeId) -> Option<Vec<T>> {
        let has_room = self.runtime == Some(runtime) && self.timers.len() < MAX_SPARES;
        let evicted = (!has_room).then(|| self.make_room(runtime));
        self.timers.push(timer);
        evicted
    }

    #[cold]
    fn make_room(&mut self, runtime: RuntimeId) -> Vec<T> {
        match self.runtime.replace(runtime) == Some(runtime) {
            true => Vec::from_iter(self.timers.pop()),
            false => mem::take(&mut self.timers),
        }
    }
}

per_thread! {
    static ALARMS: RefCell<Spares<Box<Alarm>>> = const { Spares::new() };
}

/// An alarm that is still armed for `waker`, as in a loop, or else one that has been idle a while.
pub(super) fn take_alarm(waker: &Waker) -> Option<Box<Alarm>> {
    let taken = ALARMS.try_with(|spares| {
        let spares = &mut spares.borrow_mut().timers;
        let len = spares.len();
        let own = (len.saturating_sub(RECENT)..len).rfind(|&at| spares[at].wakes(waker));
        Some(spares.remove(own.or(len.checked_sub(RECENT))?))
    });
    taken.ok()?
}

pub(super) fn give_back_alarm(alarm: Box<Alarm>) {
    let runtime = alarm.runtime();
    let _evicted = ALARMS.try_with(|spares| spares.borrow_mut().push(alarm, runtime));
}
