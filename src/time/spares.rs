//! Each thread's idle alarms.
//!
//! An alarm keeps its runtime's handle, and so its file descriptors, alive. A thread's spares
//! therefore all belong to one runtime, which bounds what dropped runtimes can leave open.

use std::cell::RefCell;
use std::mem;
use std::task::Waker;

use super::alarm::Alarm;

const MAX_SPARES: usize = 64;
/// The latest few are left to the tasks that they are armed for, which are likely to be back.
const RECENT: usize = 4;

thread_local! {
    #[expect(clippy::vec_box, reason = "alarms move in and out as one pointer")]
    static SPARES: RefCell<Vec<Box<Alarm>>> = const { RefCell::new(Vec::new()) };
}

/// An alarm that is still armed for `waker`, as in a loop, or else one that has been idle a while.
pub(super) fn take(waker: &Waker) -> Option<Box<Alarm>> {
    let taken = SPARES.try_with(|spares| {
        let mut spares = spares.borrow_mut();
        let len = spares.len();
        let own = (len.saturating_sub(RECENT)..len).rfind(|&at| spares[at].wakes(waker));
        Some(spares.remove(own.or(len.checked_sub(RECENT))?))
    });
    taken.ok()?
}

pub(super) fn give_back(alarm: Box<Alarm>) {
    // Dropping an alarm drops a waker, which may call back in: evict outside the borrow.
    let _evicted = SPARES.try_with(|spares| {
        let mut spares = spares.borrow_mut();
        let foreign = match spares.last() {
            Some(spare) if spare.runtime() != alarm.runtime() => mem::take(&mut *spares),
            _ => Vec::new(),
        };
        let surplus = spares.len() == MAX_SPARES;
        let surplus = if surplus { spares.pop() } else { None };
        spares.push(alarm);
        (foreign, surplus)
    });
}
