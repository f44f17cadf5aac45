//! One `Sleep`, left armed between waits.
//!
//! Invariants:
//! 1. While `is_registered` is set and `sleep` has not fired, `sleep` holds a clone of `waker`.
//! 2. An alarm is only used on its own runtime. Neither the waker nor the task's id shows which
//!    runtime that is, since one blocking task can drive several, so each use asks tokio.

use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use tokio::task::coop;

use super::clock::reachable;
use crate::base::shim::{Instant, RuntimeId, Sleep, sleep_until};

/// Makes a `Sleep` on the current runtime.
#[track_caller]
#[expect(
    clippy::disallowed_methods,
    reason = "the one place that makes a Sleep"
)]
pub(super) fn new_sleep(deadline: Instant) -> Pin<Box<Sleep>> {
    Box::pin(sleep_until(deadline))
}

/// With the budget spent, a plain poll would neither register the waker nor report the time.
pub(super) fn poll_without_budget<F: Future>(future: F, cx: &mut Context<'_>) -> Poll<F::Output> {
    pin!(coop::unconstrained(future)).poll(cx)
}

pub(super) struct Alarm {
    sleep: Pin<Box<Sleep>>,
    runtime: RuntimeId,
    waker: Waker,
    is_registered: bool,
}

impl Alarm {
    /// `runtime` is the current one.
    #[track_caller]
    pub(super) fn new(deadline: Instant, runtime: RuntimeId) -> Box<Self> {
        Box::new(Self {
            sleep: new_sleep(deadline),
            runtime,
            waker: Waker::noop().clone(),
            is_registered: false,
        })
    }

    pub(super) fn runtime(&self) -> RuntimeId {
        self.runtime
    }

    pub(super) fn wakes(&self, waker: &Waker) -> bool {
        self.waker.will_wake(waker)
    }

    /// Polls for `deadline`. The waker may also be woken earlier, by a previous wait's deadline.
    pub(super) fn poll(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
        let is_armed = self.is_registered && self.wakes(cx.waker()) && !self.sleep.is_elapsed();
        if is_armed && self.sleep.deadline() <= deadline {
            return Poll::Pending;
        }
        self.arm(deadline, cx)
    }

    fn arm(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
        if self.sleep.deadline() < deadline && self.poll_sleep(cx).is_pending() {
            return Poll::Pending;
        }
        if self.sleep.deadline() != deadline {
            if reachable(deadline).is_none() {
                return Poll::Pending;
            }
            self.sleep.as_mut().reset(deadline);
        }
        self.poll_sleep(cx)
    }

    fn poll_sleep(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.waker.clone_from(cx.waker());
        // During a task dump, all of tokio's futures return `Pending` and register nothing.
        self.is_registered = poll_without_budget(coop::consume_budget(), cx).is_ready();
        poll_without_budget(self.sleep.as_mut(), cx)
    }
}
