//! Each thread's idle alarms.
//!
//! An alarm keeps its runtime's handle, and so its file descriptors, alive. A thread's spares
//! therefore all belong to one runtime, which bounds what dropped runtimes can leave open.

use std::cell::RefCell;
use std::mem;

use super::alarm::Alarm;

const MAX_SPARES: usize = 64;

thread_local! {
    #[expect(clippy::vec_box, reason = "alarms move in and out as one pointer")]
    static SPARES: RefCell<Vec<Box<Alarm>>> = const { RefCell::new(Vec::new()) };
}

/// The alarm returned last: in a loop, the one that is still armed for the calling task.
pub(super) fn take() -> Option<Box<Alarm>> {
    SPARES.try_with(|spares| spares.borrow_mut().pop()).ok()?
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
