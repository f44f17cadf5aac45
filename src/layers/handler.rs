//! Running one request's handler until it answers or is cut.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::refusal::Refusal;
use super::request::RunningRequest;
use crate::base::catch_and_log;
use crate::time::Timer;
use crate::work::TimeLimit;

pin_project! {
    pub(super) struct Handler<F> {
        // This and `request` are `None` once it has ended.
        #[pin]
        future: Option<F>,
        request: Option<RunningRequest>,
        // Not the context's timer, since a handler that cancels its context still has a deadline.
        timer: Timer,
    }

    impl<F> PinnedDrop for Handler<F> {
        fn drop(this: Pin<&mut Self>) {
            let mut this = this;
            if let Some(request) = this.as_mut().project().request {
                request.abandon();
                this.end();
            }
        }
    }
}

impl<F> Handler<F> {
    pub(super) fn new(mut request: RunningRequest, call: impl FnOnce() -> F) -> Self {
        Self {
            future: Some(request.enter(call)),
            request: Some(request),
            timer: Timer::new(),
        }
    }

    /// Drops the future.
    fn end(self: Pin<&mut Self>) -> RunningRequest {
        let mut this = self.project();
        let mut request = this.request.take().expect("a handler ends once");
        request.enter(|| catch_and_log(|| this.future.set(None)));
        request
    }
}

impl<F: Future> Handler<F> {
    /// Gives the output with the request, which has not ended yet. An output that comes after the
    /// deadline, and that `may_be_echo` of it, counts as a timeout.
    pub(super) fn poll(
        mut self: Pin<&mut Self>,
        may_be_echo: impl FnOnce(&F::Output) -> bool,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(F::Output, RunningRequest), Refusal>> {
        let this = self.as_mut().project();
        let running = this.request.as_mut().zip(this.future.as_pin_mut());
        let (request, future) = running.expect("polled after its end");
        let cutoff = request.poll_cutoff(cx);
        let work = |cx: &mut Context<'_>| {
            ready!(request.poll_start(cx))?;
            request.enter(|| future.poll(cx)).map(Ok)
        };
        let limit = cutoff.map(|cutoff| cutoff.limit);
        let (refusal, replaced) = match ready!(TimeLimit::poll_within(limit, this.timer, cx, work))
        {
            Some(Ok(output)) if may_be_echo(&output) && request.is_past_deadline() => {
                (Refusal::TimedOut, Some(output))
            }
            Some(Ok(output)) => return Poll::Ready(Ok((output, self.end()))),
            Some(Err(refusal)) => (refusal, None),
            None => (cutoff.expect("only a limit runs out").refusal, None),
        };
        request.cut(refusal, replaced.is_some());
        request.enter(|| catch_and_log(|| drop(replaced)));
        self.end();
        Poll::Ready(Err(refusal))
    }
}
