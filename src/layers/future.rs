//! Running one request's handler until it answers or is cut.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::{Request, Response};
use pin_project_lite::pin_project;

use super::refusal::{Protocol, Refusal};
use super::request::RunningRequest;
use crate::base::catch_and_log;
use crate::time::Timer;
use crate::work::TimeLimit;

pin_project! {
    /// The response future of a [`DeadlineService`](crate::DeadlineService). This needs the feature
    /// `tower`.
    ///
    /// # Cancel safety
    ///
    /// Dropping it cancels the request's [`Ctx`](crate::Ctx), and drops the handler.
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    pub struct DeadlineFuture<F> {
        // `None` once it has been dropped, or if the request was refused.
        #[pin]
        future: Option<F>,
        handling: Handling,
    }

    impl<F> PinnedDrop for DeadlineFuture<F> {
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            if let Some(request) = &mut this.handling.request {
                request.abandon();
                drop_handler(request, this.future);
            }
        }
    }
}

/// All that does not depend on the handler's type.
pub(super) struct Handling {
    /// `None` once it has ended or has passed to a body, or if it was refused.
    pub(super) request: Option<RunningRequest>,
    refusal: Option<Refusal>,
    protocol: Protocol,
    /// Not the context's timer, since a handler that cancels its context still has a deadline.
    timer: Timer,
}

impl Handling {
    pub(super) fn new(protocol: Protocol, accepted: Result<RunningRequest, Refusal>) -> Self {
        Self {
            refusal: accepted.as_ref().err().copied(),
            request: accepted.ok(),
            protocol,
            timer: Timer::new(),
        }
    }

    /// Polls `handler` inside the request until it is ready, or else the request must be cut.
    fn poll(
        &mut self,
        handler: &mut dyn FnMut(&mut Context<'_>) -> Poll<()>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Refusal>> {
        let Some(request) = &mut self.request else {
            return Poll::Ready(Err(self.refusal.expect("polled after its end")));
        };
        let cutoff = request.poll_cutoff(cx);
        let work = |cx: &mut Context<'_>| {
            ready!(request.poll_start(cx))?;
            request.enter_to_poll(|| handler(cx)).map(Ok)
        };
        let limit = cutoff.map(|cutoff| cutoff.limit);
        let answered = ready!(TimeLimit::poll_within(limit, &mut self.timer, cx, work));
        Poll::Ready(answered.unwrap_or_else(|| Err(cutoff.expect("only a limit runs out").refusal)))
    }
}

fn drop_handler<F>(request: &mut RunningRequest, mut future: Pin<&mut Option<F>>) {
    request.enter(|| catch_and_log(|| future.set(None)));
}

impl<F> DeadlineFuture<F> {
    /// `call` makes the handler's future, unless the request has been refused.
    pub(super) fn new<B>(
        handling: Handling,
        mut request: Request<B>,
        mut call: impl FnMut(Request<B>) -> F,
    ) -> Self {
        let future = None;
        let mut this = Self { future, handling };
        if let Some(running) = &mut this.handling.request {
            request.extensions_mut().insert(running.ctx().clone());
            // Both are large, so neither is passed through the calls of `enter`.
            let (mut request, future) = (Some(request), &mut this.future);
            running.enter(|| *future = request.take().map(&mut call));
        }
        this
    }

    /// `answer` gets the handler's response, and may still refuse it. The request then ends, unless
    /// `answer` has taken it.
    pub(super) fn poll_answer<B, Answer: Default, E>(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        answer: impl FnOnce(
            Response<B>,
            &mut Option<RunningRequest>,
        ) -> Result<Response<Answer>, Refusal>,
    ) -> Poll<Result<Response<Answer>, E>>
    where
        F: Future<Output = Result<Response<B>, E>>,
    {
        let (mut this, mut output) = (self.project(), None);
        let mut handler = |cx: &mut Context<'_>| {
            let future = this.future.as_mut().as_pin_mut();
            output = Some(ready!(future.expect("its request is running").poll(cx)));
            catch_and_log(|| this.future.set(None));
            Poll::Ready(())
        };
        let mut handled = ready!(this.handling.poll(&mut handler, cx));
        let Handling {
            request,
            protocol,
            timer,
            ..
        } = this.handling;
        *timer = Timer::new();
        if let Some((output, request)) = output.as_ref().zip(request.as_mut()) {
            let response = output.as_ref().ok();
            // It may only be passing on its own timeout.
            if response.is_none_or(|it| protocol.may_be_echo(it)) && request.is_past_deadline() {
                handled = Err(Refusal::TimedOut);
            }
            if response.is_none_or(|it| it.extensions().get::<Refusal>().is_some()) {
                request.note_failure();
            }
        }
        if let Err(refusal) = handled {
            if let Some(running) = request {
                running.cut(refusal, output.is_some());
                running.enter(|| catch_and_log(|| drop(output)));
                drop_handler(running, this.future);
            }
            *request = None;
            return Poll::Ready(Ok(protocol.refuse(refusal)));
        }
        let answer = |response| answer(response, request).unwrap_or_else(|it| protocol.refuse(it));
        let answered = output.expect("the handler has answered").map(answer);
        request.iter_mut().for_each(RunningRequest::finish);
        *request = None;
        Poll::Ready(answered)
    }
}

impl<F, B, E> Future for DeadlineFuture<F>
where
    F: Future<Output = Result<Response<B>, E>>,
    B: Default,
{
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        self.poll_answer(cx, |response, _| Ok(response))
    }
}

impl<F> fmt::Debug for DeadlineFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DeadlineFuture").finish_non_exhaustive()
    }
}
