//! A pool's group of workers, and its end, which any number of callers may wait for.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use tokio::sync::{Mutex, Notify};

use super::queue::Queue;
use crate::ctx::Ctx;
use crate::error::Error;
use crate::group::TaskGroup;

pub(super) struct Crew<J, T, E> {
    workers: Mutex<Workers>,
    /// Notified when the workers may have ended.
    progress: Arc<Progress>,
    pub(super) queue: Arc<Queue<J, T, E>>,
    pub(super) ctx: Ctx,
}

enum Workers {
    Running(TaskGroup<(), Infallible>),
    Ended(Result<(), Error<Infallible>>),
}

/// A group wakes one owner. This passes that on to every caller.
#[derive(Default)]
struct Progress(Notify);

impl Wake for Progress {
    fn wake(self: Arc<Self>) {
        self.0.notify_waiters();
    }
}

impl<J, T, E> Crew<J, T, E> {
    pub(super) fn new(group: TaskGroup<(), Infallible>, queue: Arc<Queue<J, T, E>>) -> Self {
        Self {
            ctx: group.ctx().clone(),
            workers: Mutex::new(Workers::Running(group)),
            progress: Arc::default(),
            queue,
        }
    }

    /// Waits until the workers have ended. The lock is not held while waiting, so that a call
    /// that is no longer polled holds up no other.
    pub(super) async fn ended(&self) -> Result<(), Error<E>> {
        let waker = Waker::from(Arc::clone(&self.progress));
        loop {
            let progressed = self.progress.0.notified();
            let mut workers = self.workers.lock().await;
            let polled = match &mut *workers {
                Workers::Ended(Ok(())) => return Ok(()),
                Workers::Ended(Err(error)) => {
                    return Err(error.duplicate().map(&|never| match never {}));
                }
                Workers::Running(group) => group.poll_end(&mut Context::from_waker(&waker)),
            };
            let Poll::Ready(ending) = polled else {
                drop(workers);
                progressed.await;
                continue;
            };
            self.queue.abandon();
            let dropped = self.queue.unfinished();
            let result = ending.into_workers_result(dropped.is_empty());
            *workers = Workers::Ended(result.map_err(|error| error.with_unfinished(dropped)));
            drop(workers);
            waker.wake_by_ref();
        }
    }
}

impl<J, T, E> Drop for Crew<J, T, E> {
    fn drop(&mut self) {
        // The group alone would log a deadline that only idle workers missed.
        if let Workers::Running(group) = self.workers.get_mut() {
            let is_idle = self.queue.len() == 0;
            if let Some(Err(error)) = group.end_now().map(|end| end.into_workers_result(is_idle)) {
                error.discard();
            }
        }
    }
}
