//! Polling a user's body inside its request, and ending the two.

use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http::response::Parts;
use http_body::{Body, Frame, SizeHint};
use tracing::Span;
use tracing::span::EnteredSpan;

use super::framing::{Framing, can_have_body};
use super::{FrameResult, Hints, is_cut};
use crate::base::catch_and_log;
use crate::error::BoxError;
use crate::layers::refusal::{Refusal, has_failed_status};
use crate::layers::request::{Cutoff, RunningRequest};

/// A user's body without its type, so that the rest is compiled once.
pub(super) trait AnyBody: Send {
    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<FrameResult>>;

    fn hints(&self) -> Hints;
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>> + Send> AnyBody for B {
    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<FrameResult>> {
        Body::poll_frame(self, cx).map_err(Into::into)
    }

    fn hints(&self) -> Hints {
        Hints {
            size: self.size_hint(),
            is_end: self.is_end_stream(),
        }
    }
}

/// Dropping it drops the user's body, and then leaves the request's group.
pub(super) struct RunningBody {
    /// `None` only in the destructor.
    body: Option<Pin<Box<dyn AnyBody>>>,
    request: RunningRequest,
    /// The request's. A server polls the body outside it. It is `none` while it has been entered.
    span: Span,
    framing: Framing,
    /// The answer cannot have a body, and nobody has asked for this one.
    goes_unread: bool,
    cutoff: Option<Cutoff>,
    /// The server has not had a frame yet, or has asked for another.
    is_awaited: bool,
}

/// What the server gets when it asks for a frame.
pub(super) enum Next {
    Running(Box<RunningBody>, Poll<(Bytes, SizeHint)>),
    Ended(LastFrames),
}

/// What one poll of the user's body gave.
enum BodyStep {
    /// More may follow.
    Data(Bytes, SizeHint),
    End(BodyEnd),
}

struct BodyEnd {
    data: Option<Bytes>,
    last: LastFrame,
}

/// Trailers or an error. It is boxed because it is large, and most bodies end without one.
type LastFrame = Option<Box<FrameResult>>;

/// What is left to send once the user's body is gone.
#[derive(Default)]
pub(super) struct LastFrames {
    /// A body that is cut is polled twice more at most.
    data: [Option<Bytes>; 2],
    last: LastFrame,
}

impl LastFrames {
    fn push_data(&mut self, data: Option<Bytes>) {
        let free = usize::from(self.data[0].is_some());
        self.data[free] = data;
    }

    pub(super) fn pop(&mut self) -> Option<FrameResult> {
        match self.data.iter_mut().find_map(Option::take) {
            Some(data) => Some(Ok(Frame::data(data))),
            None => self.last.take().map(|last| *last),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        matches!((&self.data, &self.last), ([None, None], None))
    }

    pub(super) fn end_with_a_cut(&self) -> bool {
        self.last.as_deref().is_some_and(is_cut)
    }
}

impl RunningBody {
    /// An empty body ends its request here.
    pub(super) fn start(
        body: Pin<Box<dyn AnyBody>>,
        head: &mut Parts,
        request: &mut Option<RunningRequest>,
    ) -> (Option<Box<Self>>, Hints) {
        let running = request.as_mut().expect("the handler has answered");
        let (body, hints) = running.enter(move || {
            let hints = body.hints();
            (body, hints)
        });
        if !hints.is_end {
            running.share_cuts(&mut head.extensions);
        }
        let running = Box::new(Self {
            body: Some(body),
            framing: Framing::of(&head.headers, &hints),
            goes_unread: !can_have_body(running.method(), head.status),
            span: Span::current(),
            cutoff: None,
            is_awaited: true,
            request: request.take().expect("it was there a moment ago"),
        });
        ((!hints.is_end).then_some(running), hints)
    }

    /// Learns when the body will be cut. `cx` is woken when that changes. No user code runs.
    pub(super) fn poll_cutoff(&mut self, cx: &Context<'_>) -> Option<Cutoff> {
        self.cutoff = self.request.poll_cutoff(cx);
        self.cutoff
    }

    /// Why the body must be cut now, if it must.
    pub(super) fn overdue(&self) -> Option<Refusal> {
        let cutoff = self.cutoff.filter(Cutoff::has_come)?;
        Some(cutoff.refusal)
    }

    /// Enters the span once for a poll, and for the end that may follow it.
    fn enter_span(&mut self) -> EnteredSpan {
        mem::replace(&mut self.span, Span::none()).entered()
    }

    /// The server asks for a frame.
    pub(super) fn next(mut self: Box<Self>, cx: &mut Context<'_>) -> Next {
        (self.is_awaited, self.goes_unread) = (true, false);
        if let Some(refusal) = self.overdue() {
            return Next::Ended(self.cut(refusal));
        }
        let entered = self.enter_span();
        // After `entered`, so that a panic drops it inside the span.
        let mut this = self;
        let data = match this.poll(cx) {
            Poll::Ready(BodyStep::End(end)) => {
                return Next::Ended(this.end_after(LastFrames::default(), end));
            }
            Poll::Ready(BodyStep::Data(data, size)) => Poll::Ready((data, size)),
            Poll::Pending => Poll::Pending,
        };
        this.span = entered.exit();
        Next::Running(this, data)
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<BodyStep> {
        let body = self.body.as_mut().expect("it has not been dropped");
        let polled = self.request.enter_to_poll(|| {
            Poll::Ready(match ready!(body.as_mut().poll_frame(cx)) {
                Some(Ok(frame)) => match frame.into_data() {
                    Ok(data) => Ok((data, body.hints())),
                    Err(trailers) => Err(Some(Box::new(Ok(trailers)))),
                },
                last => Err(last.map(Box::new)),
            })
        });
        self.is_awaited = polled.is_pending();
        let end = |data, last| BodyStep::End(BodyEnd { data, last });
        Poll::Ready(match ready!(polled) {
            Ok((data, hints)) => match self.framing.after(&data) {
                None => end(None, Some(Box::new(Ok(Frame::data(data))))),
                Some(framing) => {
                    self.framing = framing;
                    match hints.is_end {
                        true => end(Some(data), None),
                        false => BodyStep::Data(data, hints.size),
                    }
                }
            },
            Err(last) => end(None, last),
        })
    }

    /// Ends a body whose time is up. If the server is waiting for it, a last frame and an end that
    /// are ready still win, as a handler's answer does. One that has given its length is complete.
    pub(super) fn cut(mut self: Box<Self>, refusal: Refusal) -> LastFrames {
        let _entered = self.enter_span();
        self.cut_in_span(refusal)
    }

    fn cut_in_span(mut self: Box<Self>, refusal: Refusal) -> LastFrames {
        let (mut frames, mut end) = (LastFrames::default(), None);
        let may_end = self.is_awaited || self.framing.has_all_bytes();
        let polls = if may_end { 2 } else { 0 };
        // This may be our own task, where a panic would reach nobody.
        catch_and_log(|| {
            for _ in 0..polls {
                match self.poll(&mut Context::from_waker(Waker::noop())) {
                    Poll::Ready(BodyStep::Data(data, _)) => frames.push_data(Some(data)),
                    Poll::Ready(BodyStep::End(its_end)) => return end = Some(its_end),
                    Poll::Pending => return,
                }
            }
        });
        match end {
            Some(end) => self.end_after(frames, end),
            None if self.framing.has_all_bytes() => frames,
            None => self.cut_after(frames, refusal, None),
        }
    }

    fn end_after(mut self: Box<Self>, mut frames: LastFrames, end: BodyEnd) -> LastFrames {
        frames.push_data(end.data);
        // The deadline cancels the context, and a body may take that for its end.
        if !self.framing.has_all_bytes() && self.request.is_past_deadline() {
            return self.cut_after(frames, Refusal::TimedOut, end.last);
        }
        if matches!(end.last.as_deref(), Some(Err(_))) {
            self.request.note_failure();
        }
        self.request.finish();
        frames.last = end.last;
        frames
    }

    fn cut_after(
        mut self: Box<Self>,
        mut frames: LastFrames,
        refusal: Refusal,
        replaced: LastFrame,
    ) -> LastFrames {
        let is_failure = |last: &FrameResult| match last {
            Ok(frame) => frame.trailers_ref().is_some_and(has_failed_status),
            Err(_) => true,
        };
        (self.request).cut(refusal, replaced.as_deref().is_some_and(is_failure));
        self.request.enter(|| catch_and_log(|| drop(replaced)));
        frames.last = Some(Box::new(self.framing.cut(refusal)));
        frames
    }
}

impl Drop for RunningBody {
    fn drop(&mut self) {
        let _entered = self.span.enter();
        // An HTTP/1 server drops a body that has given its length, and does not ask for its end.
        match self.framing.has_all_bytes() || self.goes_unread {
            true => self.request.finish(),
            false => self.request.abandon(),
        }
        self.request.enter(|| catch_and_log(|| self.body = None));
    }
}
