//! One `Sleep`, left armed between waits.
//!
//! Invariants:
//! 1. Until `sleep` has fired, it holds a clone of `waker`: every reset is followed by a poll.
//! 2. `sleep` is only reset or polled once `runtime` is known to be the current runtime.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use tokio::runtime::{self, Handle};
use tokio::task::{self, coop};
use tokio::time::{Instant, Sleep};

use super::reachable;

pub(super) struct Alarm {
    sleep: Pin<Box<Sleep>>,
    runtime: runtime::Id,
    /// The task that last polled `sleep`, or `None` for `block_on`.
    task: Option<task::Id>,
    waker: Waker,
}

impl Alarm {
    /// Makes an alarm on the current runtime. The caller polls it next (invariant 1).
    #[track_caller]
    #[expect(clippy::disallowed_methods, reason = "the crate's one Sleep")]
    pub(super) fn new(deadline: Instant) -> Box<Self> {
        Box::new(Self {
            sleep: Box::pin(tokio::time::sleep_until(deadline)),
            runtime: Handle::current().id(),
            task: None,
            waker: Waker::noop().clone(),
        })
    }

    pub(super) fn runtime(&self) -> runtime::Id {
        self.runtime
    }

    #[inline]
    pub(super) fn wakes(&self, waker: &Waker) -> bool {
        self.waker.will_wake(waker)
    }

    /// Whether this task is already going to be woken by `deadline`, so that nothing needs doing.
    #[inline]
    pub(super) fn covers(&self, deadline: Instant, waker: &Waker) -> bool {
        self.sleep.deadline() <= deadline && self.is_armed_for(waker)
    }

    /// Whether the alarm may be used here. Asking tokio costs a contended `Arc` clone, so we ask
    /// only when the task has changed, or the `Sleep` has fired, as it does at a shutdown.
    #[track_caller]
    pub(super) fn is_on_current_runtime(&self, waker: &Waker) -> bool {
        self.is_armed_for(waker) || self.runtime == Handle::current().id()
    }

    /// The task id alone is not enough: one blocking task can drive several runtimes.
    #[inline]
    fn is_armed_for(&self, waker: &Waker) -> bool {
        !self.sleep.is_elapsed()
            && self.wakes(waker)
            && self.task.is_some()
            && self.task == task::try_id()
    }

    /// Polls for `deadline`. The waker may also be woken earlier, by a previous wait's deadline.
    pub(super) fn poll(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
        if self.sleep.deadline() < deadline && self.poll_sleep(cx).is_pending() {
            return Poll::Pending;
        }
        self.poll_exactly(deadline, cx)
    }

    /// Polls for `deadline`, and wakes the waker at no other time.
    pub(super) fn poll_exactly(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
        if self.sleep.deadline() != deadline {
            if reachable(deadline).is_none() {
                return Poll::Pending;
            }
            self.sleep.as_mut().reset(deadline);
        }
        self.poll_sleep(cx)
    }

    fn poll_sleep(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.task = task::try_id();
        self.waker.clone_from(cx.waker());
        // With the budget spent, a `Sleep` would neither register the waker nor report its time.
        pin!(coop::unconstrained(self.sleep.as_mut())).poll(cx)
    }
}
