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
use running::{RunningBody, Started};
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
///
/// A body that knows its exact size is asked for its first frame at once. If that is all of it, as
/// for a `String`, the request ends there, and does not wait for the server to send it.
pub struct DeadlineBody<B> {
    content: Content,
    hints: Hints,
    inner: PhantomData<fn() -> B>,
}

enum Content {
    /// It was all in memory, and this much is left. Its request has ended.
    Whole(Option<Bytes>),
    Streamed(Box<Streamed>),
}

struct Streamed {
    shared: Arc<SharedBody>,
    head_wait: HeadWait,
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
        let (started, hints) = RunningBody::start(Box::pin(body), head, request);
        Ok(Self {
            content: Content::new(started)?,
            hints,
            inner: PhantomData,
        })
    }
}

impl<B> Body for DeadlineBody<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<FrameResult>> {
        let this = self.get_mut();
        this.content.poll_frame(&mut this.hints, cx)
    }

    fn is_end_stream(&self) -> bool {
        self.hints.is_end
    }

    #[allow(clippy::clone_on_copy, reason = "it is not `Copy` in http-body 1.0")]
    fn size_hint(&self) -> SizeHint {
        self.hints.size.clone()
    }
}

impl Hints {
    fn at_the_end() -> Self {
        Self {
            size: SizeHint::with_exact(0),
            is_end: true,
        }
    }
}

impl Content {
    fn new(started: Started) -> Result<Self, Refusal> {
        Ok(match started {
            Started::Whole(data) => Self::Whole(data),
            Started::Running(body) => Self::Streamed(Box::new(Streamed {
                shared: SharedBody::start(body)?,
                head_wait: HeadWait::default(),
            })),
        })
    }

    fn poll_frame(&mut self, hints: &mut Hints, cx: &mut Context<'_>) -> Poll<Option<FrameResult>> {
        match self {
            Self::Whole(data) => {
                *hints = Hints::at_the_end();
                Poll::Ready(data.take().map(|data| Ok(Frame::data(data))))
            }
            Self::Streamed(streamed) => {
                let Streamed { shared, head_wait } = &mut **streamed;
                head_wait.poll(shared.runtime(), cx, |cx| shared.poll_frame(hints, cx))
            }
        }
    }
}

impl Drop for Streamed {
    fn drop(&mut self) {
        self.shared.abandon();
    }
}

impl<B> Default for DeadlineBody<B> {
    fn default() -> Self {
        Self {
            content: Content::Whole(None),
            hints: Hints::at_the_end(),
            inner: PhantomData,
        }
    }
}

impl<B> fmt::Debug for DeadlineBody<B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeadlineBody").finish_non_exhaustive()
    }
}
