use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::Response;
use pin_project_lite::pin_project;

use super::handler::Handler;
use super::refusal::{Protocol, Refusal};
use super::request::RunningRequest;

pin_project! {
    /// The response future of a [`DeadlineService`](crate::DeadlineService). This needs the feature
    /// `tower`.
    ///
    /// # Cancel safety
    ///
    /// Dropping it cancels the request's [`Ctx`](crate::Ctx), and drops the handler.
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    pub struct DeadlineFuture<F> {
        #[pin]
        state: FutureState<F>,
        protocol: Protocol,
    }
}

pin_project! {
    #[project = FutureStateProjection]
    enum FutureState<F> {
        Accepted { #[pin] handler: Handler<F> },
        Refused { refusal: Refusal },
    }
}

impl<F> DeadlineFuture<F> {
    pub(super) fn new(protocol: Protocol, handler: Result<Handler<F>, Refusal>) -> Self {
        let state = match handler {
            Ok(handler) => FutureState::Accepted { handler },
            Err(refusal) => FutureState::Refused { refusal },
        };
        Self { state, protocol }
    }

    /// `answer` gets the handler's response with its request, and has to end that. It may
    /// still refuse the response.
    pub(super) fn poll_answer<B, Answer: Default, E>(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        answer: impl FnOnce(Response<B>, RunningRequest) -> Result<Response<Answer>, Refusal>,
    ) -> Poll<Result<Response<Answer>, E>>
    where
        F: Future<Output = Result<Response<B>, E>>,
    {
        let this = self.project();
        let protocol = &*this.protocol;
        let may_be_echo = |output: &F::Output| match output {
            Ok(response) => protocol.may_be_echo(response),
            Err(_) => true,
        };
        let handled = match this.state.project() {
            FutureStateProjection::Accepted { handler } => ready!(handler.poll(may_be_echo, cx)),
            FutureStateProjection::Refused { refusal } => Err(*refusal),
        };
        Poll::Ready(match handled {
            Ok((Ok(response), mut request)) => {
                if response.extensions().get::<Refusal>().is_some() {
                    request.note_failure();
                }
                Ok(answer(response, request).unwrap_or_else(|refusal| protocol.refuse(refusal)))
            }
            Ok((Err(error), mut request)) => {
                request.note_failure();
                request.finish();
                Err(error)
            }
            Err(refusal) => Ok(protocol.refuse(refusal)),
        })
    }
}

impl<F, B, E> Future for DeadlineFuture<F>
where
    F: Future<Output = Result<Response<B>, E>>,
    B: Default,
{
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        self.poll_answer(cx, |response, mut request| {
            request.finish();
            Ok(response)
        })
    }
}

impl<F> fmt::Debug for DeadlineFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeadlineFuture").finish_non_exhaustive()
    }
}
