//! Letting a server send the response's head before it learns that the body was cut.
//!
//! At a body's error, a server discards what it has not written yet. If that includes the head, the
//! client gets no response at all. No server tells a body what it has written, but it writes when
//! the body is pending, and when its buffer is full.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::{FrameResult, is_cut};
use crate::base::shim::{Handle, Instant};
use crate::error::BoxError;
use crate::time::Timer;

/// A single `Pending` is not enough, because another task writes for an HTTP/2 stream.
const TIME_TO_WRITE: Duration = Duration::from_millis(50);

/// hyper writes once it has queued 16 frames.
const FRAMES_TO_FILL_A_BUFFER: usize = 64;

#[derive(Default)]
pub(super) struct HeadWait {
    frames: usize,
    /// `TIME_TO_WRITE` after the server first had to wait for the body.
    written_by: Option<Instant>,
    cut: Option<BoxError>,
    timer: Timer,
}

impl HeadWait {
    /// Gives what `poll_frame` gives, but holds the error of a cut until the head has been written.
    pub(super) fn poll(
        &mut self,
        runtime: &Handle,
        cx: &mut Context<'_>,
        poll_frame: impl FnOnce(&mut Context<'_>) -> Poll<Option<FrameResult>>,
    ) -> Poll<Option<FrameResult>> {
        if self.frames >= FRAMES_TO_FILL_A_BUFFER {
            return poll_frame(cx);
        }
        if self.cut.is_none() {
            match poll_frame(cx) {
                Poll::Ready(Some(frame)) if is_cut(&frame) => self.cut = frame.err(),
                Poll::Pending => {}
                ready => {
                    self.frames += 1;
                    return ready;
                }
            }
        }
        // The server may poll from outside the request's runtime.
        let _entered = runtime.enter();
        let written_by = *(self.written_by).get_or_insert_with(|| Instant::now() + TIME_TO_WRITE);
        if self.cut.is_none() {
            return Poll::Pending;
        }
        if Instant::now() < written_by {
            ready!(self.timer.poll_until(written_by, cx));
        }
        Poll::Ready(self.cut.take().map(Err))
    }
}
