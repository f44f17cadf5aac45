use std::task::Waker;

use crate::error::wake_each;

/// Wakers to wake, in order, once a lock is released. The first needs no allocation.
#[derive(Default)]
pub(super) struct Wakers {
    first: Option<Waker>,
    rest: Vec<Waker>,
}

impl Wakers {
    pub(super) fn push(&mut self, waker: Option<Waker>) {
        match self.first {
            None => self.first = waker,
            Some(_) => self.rest.extend(waker),
        }
    }

    #[inline]
    pub(super) fn wake(self) {
        if let Some(first) = self.first {
            wake_each(std::iter::once(first).chain(self.rest));
        }
    }
}
