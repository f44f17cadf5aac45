use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::task::coop;

use super::counter::{PermitCounter, SemaphoreState};
use crate::error::AcquireError;
use crate::sync::wait_list::{Answer, WaitKey};

/// One request for permits. If it ends with `Ok`, its caller has to release them.
pub(super) struct Acquire<'a> {
    counter: &'a PermitCounter,
    permits: usize,
    stage: Stage,
}

#[derive(Clone, Copy)]
enum Stage {
    /// Not started, or finished.
    Idle,
    Queued(WaitKey),
    /// The permits are taken, but the task has to yield before it gets them.
    Granted,
}

impl<'a> Acquire<'a> {
    #[inline]
    pub(super) fn new(counter: &'a PermitCounter, permits: usize) -> Self {
        Self {
            counter,
            permits,
            stage: Stage::Idle,
        }
    }

    fn poll_under_lock(&mut self, cx: &mut Context<'_>) -> Poll<Answer> {
        let (counter, permits, stage) = (self.counter, self.permits, &mut self.stage);
        // Cloned before the lock, and dropped after it if it is left over.
        let mut waker = Some(cx.waker().clone());
        let answer = counter.locked(|state, _| match *stage {
            Stage::Queued(key) => take_answer(state, key, permits).or_else(|| {
                waker = state.queue.replace_waker(key, waker.take());
                None
            }),
            _ => match state.try_take(permits) {
                Err(AcquireError::NoPermits) => {
                    *stage = Stage::Queued(state.enqueue(permits, waker.take()));
                    None
                }
                answer => Some(answer),
            },
        });
        answer.map_or(Poll::Pending, Poll::Ready)
    }
}

/// Closing also fails a request that has been granted but not yet polled.
fn take_answer(state: &mut SemaphoreState, key: WaitKey, permits: usize) -> Option<Answer> {
    let answer = state.queue.take_answer(key)?;
    if answer.is_ok() && state.closed {
        state.held -= permits;
        return Some(Err(AcquireError::Closed));
    }
    Some(answer)
}

impl Future for Acquire<'_> {
    type Output = Answer;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Answer> {
        let answer = match self.stage {
            Stage::Granted => Ok(()),
            Stage::Idle if self.counter.take_without_lock(self.permits) => Ok(()),
            Stage::Queued(key) if self.counter.has_granted(key) => Ok(()),
            _ => ready!(self.poll_under_lock(cx)),
        };
        if answer.is_ok() {
            self.stage = Stage::Granted;
            ready!(coop::poll_proceed(cx)).made_progress();
        }
        self.stage = Stage::Idle;
        Poll::Ready(answer)
    }
}

impl Drop for Acquire<'_> {
    #[inline]
    fn drop(&mut self) {
        match self.stage {
            Stage::Idle => {}
            Stage::Granted => self.counter.release(self.permits),
            Stage::Queued(key) => {
                let _waker = self.counter.locked(|state, _| {
                    let (answer, waker) = state.queue.remove(key);
                    if answer == Some(Ok(())) {
                        state.held -= self.permits;
                    }
                    waker
                });
            }
        }
    }
}
