use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::RateLimiter;
use crate::sync::wait_list::{Answer, WaitKey};
use crate::time::Timer;

/// The wait of a request that is in the queue.
pub(super) struct AcquireTokens<'a> {
    limiter: &'a RateLimiter,
    /// `None` once the caller has the answer.
    key: Option<WaitKey>,
    tokens: usize,
    timer: Timer,
}

impl<'a> AcquireTokens<'a> {
    pub(super) fn new(limiter: &'a RateLimiter, key: WaitKey, tokens: usize) -> Self {
        Self {
            limiter,
            key: Some(key),
            tokens,
            timer: Timer::new(),
        }
    }
}

impl Future for AcquireTokens<'_> {
    type Output = Answer;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Answer> {
        let this = self.get_mut();
        let key = this.key.expect("polled after its end");
        loop {
            // Both wakers are dropped after the lock.
            let (mut waker, mut _old_waker) = (Some(cx.waker().clone()), None);
            let (answer, due) = this.limiter.locked(|bucket, now, wakeups| {
                // Out of the way first, so that the refill does not wake us.
                _old_waker = bucket.queue.take_waker(key);
                bucket.refill(now, wakeups);
                if let Some(answer) = bucket.queue.take_answer(key) {
                    this.key = None;
                    return (Some(answer), None);
                }
                bucket.queue.replace_waker(key, waker.take());
                (None, bucket.due(key, now))
            });
            match (answer, due) {
                (Some(answer), _) => return Poll::Ready(answer),
                (None, Some(due)) => ready!(this.timer.poll_until(due, cx)),
                (None, None) => return Poll::Pending,
            }
        }
    }
}

impl Drop for AcquireTokens<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.limiter
                .locked(|bucket, now, wakeups| bucket.withdraw(key, self.tokens, now, wakeups));
        }
    }
}
