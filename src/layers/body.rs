//! A response body that belongs to its request.

mod framing;
mod grpc;
mod head_wait;
mod running;
mod shared;

use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::response::Parts;
use http_body::{Body, Frame, SizeHint};

use super::refusal::Refusal;
use super::request::RunningRequest;
use crate::ctx::Cancelled;
use crate::error::BoxError;
use head_wait::HeadWait;
use running::RunningBody;
use shared::SharedBody;

type FrameResult = Result<Frame<Bytes>, BoxError>;

/// Whether this is the error with which a body is cut.
fn is_cut(frame: &FrameResult) -> bool {
    frame.as_ref().is_err_and(|error| error.is::<Cancelled>())
}

/// The response body of a [`StreamingDeadlineLayer`](crate::StreamingDeadlineLayer). This needs the
/// feature `tower`.
///
/// It passes on the frames, trailers, size hints and errors of `B`, until that ends or
/// [is cut](crate::StreamingDeadlineLayer#a-body-that-is-cut). Dropping it earlier cancels the
/// request's [`Ctx`](crate::Ctx), unless the answer cannot have a body, as for `HEAD`. The default
/// is an empty body.
pub struct DeadlineBody<B> {
    /// `None` if the body was empty from the start.
    shared: Option<Arc<SharedBody>>,
    hints: Hints,
    head_wait: HeadWait,
    inner: PhantomData<fn() -> B>,
}

/// What a body said about itself after its last poll. It may be gone by the time that we are asked.
struct Hints {
    size: SizeHint,
    is_end: bool,
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static> DeadlineBody<B> {
    /// Fails if the body is cut already, so that the client has to get another answer.
    pub(super) fn new(
        body: B,
        head: &mut Parts,
        request: &mut Option<RunningRequest>,
    ) -> Result<Self, Refusal> {
        let (running, hints) = RunningBody::start(Box::pin(body), head, request);
        Ok(Self {
            shared: running.map(SharedBody::start).transpose()?,
            hints,
            head_wait: HeadWait::default(),
            inner: PhantomData,
        })
    }
}

impl<B> Body for DeadlineBody<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<FrameResult>> {
        let this = self.get_mut();
        match this.shared.as_ref().filter(|_| !this.hints.is_end) {
            Some(shared) => poll_frame(shared, &mut this.hints, &mut this.head_wait, cx),
            None => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        self.hints.is_end
    }

    #[allow(clippy::clone_on_copy, reason = "it is not `Copy` in http-body 1.0")]
    fn size_hint(&self) -> SizeHint {
        self.hints.size.clone()
    }
}

fn poll_frame(
    shared: &Arc<SharedBody>,
    hints: &mut Hints,
    head_wait: &mut HeadWait,
    cx: &mut Context<'_>,
) -> Poll<Option<FrameResult>> {
    head_wait.poll(shared.runtime(), cx, |cx| shared.poll_frame(hints, cx))
}

impl<B> Default for DeadlineBody<B> {
    fn default() -> Self {
        Self {
            shared: None,
            hints: Hints {
                size: SizeHint::with_exact(0),
                is_end: true,
            },
            head_wait: HeadWait::default(),
            inner: PhantomData,
        }
    }
}

impl<B> Drop for DeadlineBody<B> {
    fn drop(&mut self) {
        if let Some(shared) = &self.shared {
            shared.abandon();
        }
    }
}

impl<B> fmt::Debug for DeadlineBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeadlineBody").finish_non_exhaustive()
    }
}
