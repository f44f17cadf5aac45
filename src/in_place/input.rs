//! The input of a map or a race, numbered, and with its panics caught.

use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::{Stream, stream};
use pin_project_lite::pin_project;

use super::task::{Identity, Taken};
use crate::base::{Panic, catch, catch_and_log};

pin_project! {
    pub(super) struct Input<S> {
        // `None` once it has ended, or if making the iterator panicked.
        #[pin]
        stream: Option<S>,
        panic: Option<Panic>,
        taken: usize,
        // What `taken` was when the stream last had to wait, or 0.
        waited_after: usize,
        location: &'static Location<'static>,
    }
}

impl<Iter: Iterator> Input<stream::Iter<Iter>> {
    #[track_caller]
    pub(super) fn iter(items: impl IntoIterator<IntoIter = Iter>) -> Self {
        Self::new(catch(|| stream::iter(items)))
    }
}

impl<S: Stream> Input<S> {
    #[track_caller]
    pub(super) fn new(stream: Result<S, Panic>) -> Self {
        let (stream, panic) = match stream {
            Ok(stream) => (Some(stream), None),
            Err(panic) => (None, Some(panic)),
        };
        Self {
            stream,
            panic,
            taken: 0,
            waited_after: 0,
            location: Location::caller(),
        }
    }

    /// The next item, or what to tell the call instead.
    pub(super) fn next(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Result<(Identity, S::Item), Taken> {
        let mut this = self.project();
        let index = *this.taken;
        let next = match this.stream.as_mut().as_pin_mut() {
            Some(stream) => catch(|| stream.poll_next(cx)),
            None => this.panic.take().map_or(Ok(Poll::Ready(None)), Err),
        };
        match next {
            Ok(Poll::Ready(Some(item))) => {
                *this.taken += 1;
                Ok((Some((index, this.location)), item))
            }
            Ok(Poll::Pending) => {
                *this.waited_after = *this.taken;
                Err(Taken::Pending)
            }
            ended => {
                // A running item may be waiting for something that the input holds.
                catch_and_log(|| this.stream.set(None));
                Err(ended.map_or_else(|panic| Taken::InputPanicked(panic, index), |_| Taken::Ended))
            }
        }
    }

    pub(super) fn close(self: Pin<&mut Self>) {
        self.project().stream.set(None);
    }

    pub(super) fn size_hint(&self) -> (usize, Option<usize>) {
        let hint = self.stream.as_ref().map(|it| catch(|| it.size_hint()));
        hint.and_then(Result::ok).unwrap_or((0, None))
    }

    /// Nothing is read ahead, so the last item may have been taken and the end not yet seen.
    /// A stream that was asked for its end and is still waiting has not ended, whatever its hint.
    pub(super) fn may_have_more(&self) -> bool {
        self.taken == self.waited_after || self.size_hint().1 != Some(0)
    }
}
