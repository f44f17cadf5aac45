//! The time limits of a test, which have to work on a paused clock too.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::FutureExt;
use tokio::sync::oneshot;

use crate::base::shim::Instant;
use crate::time::{Timer, deadline_after};

/// A paused clock leaps to the next timer whenever no task is ready, even if a socket is. One timer
/// for the whole limit would end a test at its first read, so the time passes in this many steps.
const STEPS: u32 = 4096;

/// tokio's timers count in milliseconds.
const SHORTEST_STEP: Duration = Duration::from_millis(1);

/// A limit on tokio's clock. Its poller is woken at each step.
pub(super) struct SteppedLimit {
    end: Option<Instant>,
    step: Duration,
    next_step: Instant,
    timer: Timer,
}

impl SteppedLimit {
    pub(super) fn start(duration: Duration) -> Self {
        let now = Instant::now();
        Self {
            end: deadline_after(now, duration),
            step: (duration / STEPS).max(SHORTEST_STEP),
            next_step: now,
            timer: Timer::new(),
        }
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(end) = self.end else {
            return Poll::Pending;
        };
        loop {
            let now = Instant::now();
            if now >= end {
                return Poll::Ready(());
            }
            if now >= self.next_step {
                self.next_step = end.min(now + self.step);
            }
            ready!(self.timer.poll_until(self.next_step, cx));
        }
    }
}

/// A limit on the real clock, for when a busy task or a blocking closure holds a paused one still.
pub(super) struct RealLimit {
    is_over: oneshot::Receiver<()>,
    /// Dropping it ends the thread.
    _stop: mpsc::Sender<()>,
}

impl RealLimit {
    pub(super) fn start(duration: Duration) -> Self {
        let ((_stop, stopped), (tell, is_over)) = (mpsc::channel(), oneshot::channel());
        // Where there are no threads, tokio's clock has to do.
        _ = std::thread::Builder::new().spawn(move || {
            if stopped.recv_timeout(duration) == Err(RecvTimeoutError::Timeout) {
                _ = tell.send(());
            }
        });
        Self { is_over, _stop }
    }

    pub(super) fn is_over(&mut self, cx: &mut Context<'_>) -> bool {
        !self.is_over.is_terminated() && self.is_over.poll_unpin(cx) == Poll::Ready(Ok(()))
    }
}
