//! Streams with a time limit.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::stream::{FusedStream, Stream};
use pin_project_lite::pin_project;

use super::{Elapsed, Expiry, Timer};
use crate::base::shim::Instant;

/// Adds timeouts to any [`Stream`].
///
/// Use [`idle_timeout`](Self::idle_timeout) to limit the wait for each item, and
/// [`with_deadline`](Self::with_deadline) to limit the whole stream. Both wrap each item in `Ok`,
/// and report a timeout as an `Err` of [`Elapsed`]. Each stream reuses one [`Timer`] for all its
/// items.
///
/// # Examples
///
/// ```
/// use futures::{StreamExt, stream};
/// use std::time::Duration;
/// use taskgroup::StreamTimeoutExt;
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let feed = stream::iter([1]).chain(stream::pending());
/// let mut feed = feed.idle_timeout(Duration::from_secs(30));
/// assert_eq!(feed.next().await, Some(Ok(1)));
/// assert!(feed.next().await.unwrap().is_err());
/// # }
/// ```
pub trait StreamTimeoutExt: Stream + Sized {
    /// Yields an `Err` whenever the stream has kept you waiting for `duration` without an item.
    ///
    /// The time counts from when you begin to wait for the next item, so the time that you spend on
    /// the previous one does not count. The stream does not end at an `Err`. If you poll it again,
    /// a new wait begins.
    fn idle_timeout(self, duration: Duration) -> IdleTimeout<Self> {
        IdleTimeout {
            stream: self,
            timer: Timer::new(),
            duration,
            expiry: Expiry::After(duration),
        }
    }

    /// Yields the stream's items until `deadline`. If the stream has not ended by then, this yields
    /// one `Err` and ends.
    ///
    /// The deadline is checked before each item, so it also stops a stream that always has an item
    /// ready. Such an item is left in the inner stream.
    fn with_deadline(self, deadline: impl Into<Instant>) -> WithDeadline<Self> {
        WithDeadline {
            stream: self,
            timer: Timer::new(),
            deadline: Some(deadline.into()),
        }
    }
}

impl<S: Stream> StreamTimeoutExt for S {}

pin_project! {
    /// The stream that [`StreamTimeoutExt::idle_timeout`] returns.
    ///
    /// # Examples
    ///
    /// ```
    /// use futures::{StreamExt, stream};
    /// use taskgroup::StreamTimeoutExt;
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let silent = stream::pending::<()>().idle_timeout(std::time::Duration::from_secs(1));
    /// assert!(silent.take(3).all(async |item| item.is_err()).await);
    /// # }
    /// ```
    #[derive(Debug)]
    #[must_use = "streams do nothing unless polled"]
    pub struct IdleTimeout<S> {
        #[pin]
        stream: S,
        timer: Timer,
        duration: Duration,
        expiry: Expiry,
    }
}

impl<S: Stream> Stream for IdleTimeout<S> {
    type Item = Result<S::Item, Elapsed>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.project();
        let next = |cx: &mut Context<'_>| this.stream.poll_next(cx);
        let item = ready!(this.expiry.poll_with(this.timer, cx, next));
        *this.expiry = Expiry::After(*this.duration);
        Poll::Ready(item.transpose())
    }
}

impl<S: FusedStream> FusedStream for IdleTimeout<S> {
    fn is_terminated(&self) -> bool {
        self.stream.is_terminated()
    }
}

pin_project! {
    /// The stream that [`StreamTimeoutExt::with_deadline`] returns.
    ///
    /// # Examples
    ///
    /// ```
    /// use futures::{StreamExt, stream};
    /// use taskgroup::StreamTimeoutExt;
    /// use tokio::time::{Duration, Instant};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let feed = stream::iter([1, 2]).chain(stream::pending());
    /// let items: Vec<_> = feed.with_deadline(Instant::now() + Duration::from_secs(1)).collect().await;
    /// assert!(matches!(items[..], [Ok(1), Ok(2), Err(_)]));
    /// # }
    /// ```
    #[derive(Debug)]
    #[must_use = "streams do nothing unless polled"]
    pub struct WithDeadline<S> {
        #[pin]
        stream: S,
        timer: Timer,
        // `None` once the stream has ended.
        deadline: Option<Instant>,
    }
}

impl<S: Stream> Stream for WithDeadline<S> {
    type Item = Result<S::Item, Elapsed>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.project();
        let Some(deadline) = *this.deadline else {
            return Poll::Ready(None);
        };
        let item = if deadline <= Instant::now() {
            Some(Err(Elapsed(())))
        } else if let Poll::Ready(item) = this.stream.poll_next(cx) {
            item.map(Ok)
        } else {
            ready!(this.timer.poll_until(deadline, cx));
            Some(Err(Elapsed(())))
        };
        if !matches!(item, Some(Ok(_))) {
            *this.deadline = None;
        }
        Poll::Ready(item)
    }
}

impl<S: Stream> FusedStream for WithDeadline<S> {
    fn is_terminated(&self) -> bool {
        self.deadline.is_none()
    }
}
