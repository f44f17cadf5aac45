//! A pool's group of workers, and its end, which any number of callers may wait for.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use tokio::sync::{Notify, SetOnce};

use super::intake::Intake;
use crate::ctx::Ctx;
use crate::engine::{GiveUpTimer, Group, OwnedGroup};
use crate::error::Error;
use crate::work::Failure;

pub(super) struct Workers {
    pub(super) group: OwnedGroup,
    progress: Arc<WakeAllCallers>,
    /// Set by the caller that ends the group.
    result: SetOnce<Result<(), Error<Infallible>>>,
    /// Relaxed: it is only read by our destructor.
    result_was_seen: AtomicBool,
    pub(super) intake: Arc<Intake>,
}

/// A group wakes one owner. This passes that on to every caller.
#[derive(Default)]
struct WakeAllCallers(Notify);

impl Wake for WakeAllCallers {
    fn wake(self: Arc<Self>) {
        self.0.notify_waiters();
    }
}

impl Workers {
    pub(super) fn new(group: OwnedGroup, intake: Arc<Intake>) -> Self {
        Self {
            group,
            progress: Arc::default(),
            result: SetOnce::new(),
            result_was_seen: AtomicBool::new(false),
            intake,
        }
    }

    pub(super) fn ctx(&self) -> &Ctx {
        &self.group.ctx
    }

    /// Waits until the workers have ended. Callers share no lock and no timer, so one that is no
    /// longer polled holds up no other.
    pub(super) async fn ended(&self) {
        let (waker, mut give_up) = (
            Waker::from(Arc::clone(&self.progress)),
            GiveUpTimer::default(),
        );
        loop {
            let progressed = self.progress.0.notified();
            if self.result.initialized() {
                return;
            }
            if !self.try_to_end(&mut give_up, &waker) {
                progressed.await;
            }
        }
    }

    /// Returns whether this call has ended the group. Otherwise `waker` hears of any progress.
    fn try_to_end(&self, give_up: &mut GiveUpTimer, waker: &Waker) -> bool {
        let polled = Group::poll_end(&self.group, give_up, &mut Context::from_waker(waker));
        let Poll::Ready(Some((mut ending, _no_values))) = polled else {
            return false;
        };
        let dropped = self.intake.unfinished();
        ending.is_cut_short = !dropped.is_empty();
        let mut result = ending.into_result().map_err(Failure::typed);
        if !dropped.is_empty() {
            result = result.map_err(|error| error.with_unfinished(dropped));
        }
        let _only_one_ends_it = self.result.set(result);
        waker.wake_by_ref();
        true
    }

    /// A copy of the result, for a caller that has seen `ended` through.
    pub(super) fn result<E>(&self) -> Result<(), Error<E>> {
        let result = self.result.get().expect("`ended` returns once it is set");
        self.result_was_seen.store(true, Ordering::Relaxed);
        let widen = |error: &Error<Infallible>| error.duplicate().map(&|never| match never {});
        result.as_ref().copied().map_err(widen)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        if let (Some(Err(error)), false) = (self.result.get(), *self.result_was_seen.get_mut()) {
            error.log_unseen();
        }
    }
}
