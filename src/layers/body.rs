//! A response body that belongs to its request.

mod framing;
mod grpc;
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

use super::request::RunningRequest;
use crate::error::BoxError;
use running::RunningBody;
use shared::SharedBody;

type FrameResult = Result<Frame<Bytes>, BoxError>;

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
    inner: PhantomData<fn() -> B>,
}

/// What a body said about itself after its last poll. It may be gone by the time that we are asked.
struct Hints {
    size: SizeHint,
    is_end: bool,
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static> DeadlineBody<B> {
    pub(super) fn new(body: B, head: &mut Parts, request: RunningRequest) -> Self {
        let (running, hints) = RunningBody::start(Box::pin(body), head, request);
        Self {
            shared: running.map(SharedBody::new),
            hints,
            inner: PhantomData,
        }
    }
}

impl<B> Body for DeadlineBody<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<FrameResult>> {
        let this = self.get_mut();
        match &this.shared {
            Some(shared) => shared.poll_frame(&mut this.hints, cx),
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

impl<B> Default for DeadlineBody<B> {
    fn default() -> Self {
        Self {
            shared: None,
            hints: Hints {
                size: SizeHint::with_exact(0),
                is_end: true,
            },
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
