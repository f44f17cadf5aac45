//! A pool's group of workers, and its end, which any number of callers may wait for.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use tokio::sync::{Notify, SetOnce};

use super::queue::Queue;
use crate::ctx::Ctx;
use crate::error::Error;
use crate::group::{GiveUpTimer, TaskGroup};

pub(super) struct Workers<J, T, E> {
    pub(super) group: TaskGroup<(), Infallible>,
    progress: Arc<Progress>,
    /// Set by the caller that ends the group.
    result: SetOnce<Result<(), Error<Infallible>>>,
    /// Relaxed: it is only read by our destructor.
    result_was_seen: AtomicBool,
    pub(super) queue: Arc<Queue<J, T, E>>,
}

/// A group wakes one owner. This passes that on to every caller.
#[derive(Default)]
struct Progress(Notify);

impl Wake for Progress {
    fn wake(self: Arc<Self>) {
        self.0.notify_waiters();
    }
}

impl<J, T, E> Workers<J, T, E> {
    pub(super) fn new(group: TaskGroup<(), Infallible>, queue: Arc<Queue<J, T, E>>) -> Self {
        Self {
            group,
            progress: Arc::default(),
            result: SetOnce::new(),
            result_was_seen: AtomicBool::new(false),
            queue,
        }
    }

    pub(super) fn ctx(&self) -> &Ctx {
        self.group.ctx()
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
            let polled = self
                .group
                .poll_shared_end(&mut give_up, &mut Context::from_waker(&waker));
            let Poll::Ready(Some(mut ending)) = polled else {
                progressed.await;
                continue;
            };
            let dropped = self.queue.unfinished();
            ending.is_cut_short = !dropped.is_empty();
            let mut result = ending.into_verdict();
            if !dropped.is_empty() {
                result = result.map_err(|error| error.with_unfinished(dropped));
            }
            let _only_one_ends_it = self.result.set(result);
            waker.wake_by_ref();
        }
    }

    /// A copy of the result, for a caller that has seen `ended` through.
    pub(super) fn result(&self) -> Result<(), Error<E>> {
        let result = self.result.get().expect("`ended` returns once it is set");
        self.result_was_seen.store(true, Ordering::Relaxed);
        let widen = |error: &Error<Infallible>| error.duplicate().map(&|never| match never {});
        result.as_ref().copied().map_err(widen)
    }
}

impl<J, T, E> Drop for Workers<J, T, E> {
    fn drop(&mut self) {
        if let (Some(Err(error)), false) = (self.result.get(), *self.result_was_seen.get_mut()) {
            error.log_unseen();
        }
    }
}
