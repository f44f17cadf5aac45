//! A future with a time limit.

use std::borrow::BorrowMut;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;
use std::{fmt, io, mem};

use pin_project_lite::pin_project;

use super::{Expiry, Timer};
use crate::base::shim::Instant;

/// Waits for `future` for at most `duration`.
///
/// Use it as you would [`tokio::time::timeout`]. It is cheaper, because it borrows one of a few
/// tokio timers that each thread keeps for reuse. Once the thread has those, it allocates nothing.
/// It follows [the rules of every timeout](Timer#the-rules-of-every-timeout).
///
/// # Examples
///
/// ```
/// use std::time::Duration;
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// assert_eq!(taskgroup::timeout(Duration::from_secs(1), async { 7 }).await, Ok(7));
/// # }
/// ```
///
/// # Errors
///
/// Returns [`Elapsed`] if the time runs out first.
///
/// # Cancel safety
///
/// A timeout drops `future`, so this is cancel safe if `future` is.
pub fn timeout<F: IntoFuture>(
    duration: Duration,
    future: F,
) -> impl Future<Output = Result<F::Output, Elapsed>> {
    within(Expiry::After(duration), future)
}

/// Waits for `future` until `deadline` at the latest.
///
/// Use it as you would [`tokio::time::timeout_at`]. It reuses a timer in the same way as
/// [`timeout`].
///
/// # Examples
///
/// ```
/// use tokio::time::{Duration, Instant};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let deadline = Instant::now() + Duration::from_secs(1);
/// let hung = std::future::pending::<()>();
/// assert!(taskgroup::wait_with_deadline(deadline, hung).await.is_err());
/// assert_eq!(Instant::now(), deadline);
/// # }
/// ```
///
/// # Errors
///
/// Returns [`Elapsed`] if the deadline passes first.
///
/// # Cancel safety
///
/// A timeout drops `future`, so this is cancel safe if `future` is.
#[doc(alias = "timeout_at")]
pub fn wait_with_deadline<F: IntoFuture>(
    deadline: impl Into<Instant>,
    future: F,
) -> impl Future<Output = Result<F::Output, Elapsed>> {
    within(Expiry::At(deadline.into()), future)
}

pub(crate) fn within<F: IntoFuture>(
    expiry: Expiry,
    future: F,
) -> impl Future<Output = Result<F::Output, Elapsed>> {
    Timeout::new(Timer::new(), expiry, future.into_future())
}

/// For a future that other tasks complete. They may be due in the same tick as the limit, so those
/// on this thread get one more turn, and a value wins the tie as it does in place.
///
/// tokio comes back to a `block_on` after a few dozen tasks. So a turn takes several yields, for as
/// long as the count of `unfinished` tasks falls.
pub(crate) async fn within_a_last_turn<F: Future>(
    expiry: Expiry,
    mut future: Pin<&mut F>,
    unfinished: impl Fn() -> usize,
) -> Result<F::Output, Elapsed> {
    const TASKS_PER_YIELD: usize = 32;
    let elapsed = match within(expiry, future.as_mut()).await {
        Ok(output) => return Ok(output),
        Err(elapsed) => elapsed,
    };
    let mut left = unfinished();
    for _ in 0..=left / TASKS_PER_YIELD {
        tokio::task::yield_now().await;
        if let Ok(output) = timeout(Duration::ZERO, future.as_mut()).await {
            return Ok(output);
        }
        if mem::replace(&mut left, unfinished()) <= left {
            break;
        }
    }
    Err(elapsed)
}

pin_project! {
    /// `T` is an owned or a borrowed `Timer`.
    pub(super) struct Timeout<T, F> {
        #[pin]
        future: F,
        timer: T,
        expiry: Expiry,
    }
}

impl<T, F> Timeout<T, F> {
    pub(super) fn new(timer: T, expiry: Expiry, future: F) -> Self {
        Self {
            future,
            timer,
            expiry,
        }
    }
}

impl<T: BorrowMut<Timer>, F: Future> Future for Timeout<T, F> {
    type Output = Result<F::Output, Elapsed>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let timer = (*this.timer).borrow_mut();
        this.expiry.poll_with(timer, cx, |cx| this.future.poll(cx))
    }
}

/// The error for a timeout or a deadline that passed before the wait was over.
///
/// # Examples
///
/// ```
/// use std::{future::pending, io, time::Duration};
///
/// # #[tokio::main] async fn main() {
/// let elapsed = taskgroup::timeout(Duration::ZERO, pending::<()>()).await.unwrap_err();
/// assert_eq!(io::Error::from(elapsed).kind(), io::ErrorKind::TimedOut);
/// # }
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Elapsed(pub(super) ());

impl fmt::Display for Elapsed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the operation timed out")
    }
}

impl std::error::Error for Elapsed {}

impl From<Elapsed> for io::Error {
    fn from(elapsed: Elapsed) -> Self {
        Self::new(io::ErrorKind::TimedOut, elapsed)
    }
}
