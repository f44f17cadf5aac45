//! Cancellation with a deadline and a cause.

mod bridge;
mod cancelled;
mod node;

use std::borrow::Cow;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project_lite::pin_project;
use tokio::sync::futures::Notified;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

pub use cancelled::Cancelled;
pub(crate) use node::Listener;
use node::Node;

use crate::time::{Timer, deadline_after, reachable};

/// A [`CancellationToken`] with a deadline and a cause, like Go's `context.Context`.
///
/// Contexts form a tree. Cancellation flows down it and never up, a child's deadline is never
/// later than its parent's, and the first cause sticks. A context is cancelled at its deadline
/// whether or not anything polls it. Clones are cheap, and are the same context.
///
/// When the last clone of a context and of its descendants is dropped, it is cancelled. If the
/// runtime that keeps its deadline shuts down first, it is cancelled then.
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use taskgroup::Ctx;
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let request = Ctx::new().with_timeout(Duration::from_secs(1));
/// let query = request.with_timeout(Duration::from_secs(10));
/// assert_eq!(query.deadline(), request.deadline());
///
/// let cause = query.run(std::future::pending::<()>()).await.unwrap_err();
/// assert!(cause.is_timeout());
/// # }
/// ```
#[derive(Clone)]
#[must_use = "dropping the last clone of a Ctx cancels it"]
#[doc(alias("Context", "CancelScope", "WithCancel"))]
pub struct Ctx(Arc<Node>);

impl Ctx {
    /// Makes a context with no parent and no deadline. This needs no runtime.
    pub fn new() -> Self {
        Self(Node::new(None, None))
    }

    /// Makes a context that is cancelled with this one, and can be cancelled without it.
    pub fn child(&self) -> Self {
        Self(Node::new(Some(&self.0), None))
    }

    /// Makes a child that is cancelled `duration` from now, or at this context's deadline if that
    /// is earlier.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime with timers enabled.
    #[track_caller]
    pub fn with_timeout(&self, duration: Duration) -> Self {
        self.child_until(deadline_after(Instant::now(), duration))
    }

    /// Makes a child that is cancelled at `deadline`, or at this context's if that is earlier.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime with timers enabled.
    #[track_caller]
    pub fn with_deadline(&self, deadline: impl Into<Instant>) -> Self {
        self.child_until(reachable(deadline.into()))
    }

    #[track_caller]
    fn child_until(&self, deadline: Option<Instant>) -> Self {
        let node = Node::new(Some(&self.0), deadline);
        node.arm(Duration::ZERO);
        Self(node)
    }

    /// Cancels this context and its descendants. They are all cancelled when this returns.
    pub fn cancel(&self) {
        self.0.cancel(&Cancelled::PLAIN);
    }

    /// Cancels with a [reason](Cancelled::reason), which is kept if this is the first cause.
    pub fn cancel_with(&self, reason: impl Into<Cow<'static, str>>) {
        self.0.cancel(&Cancelled::because(reason.into()));
    }

    /// Whether the context has been cancelled, for whatever cause.
    pub fn is_cancelled(&self) -> bool {
        self.0.current_cause().is_some()
    }

    /// Waits until the context is cancelled, and returns the cause.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    #[doc(alias = "Done")]
    pub async fn cancelled(&self) -> Cancelled {
        let Err(cause) = self
            .run(std::future::pending::<std::convert::Infallible>())
            .await;
        cause
    }

    /// The first cause of cancellation, if there has been one.
    pub fn cause(&self) -> Option<Cancelled> {
        self.0.current_cause().cloned()
    }

    /// The earliest deadline of this context and its ancestors. One that means never is `None`.
    pub fn deadline(&self) -> Option<Instant> {
        self.0.deadline
    }

    /// The time left until the [deadline](Self::deadline); zero once it has passed.
    pub fn remaining(&self) -> Option<Duration> {
        Some(self.0.deadline?.saturating_duration_since(Instant::now()))
    }

    /// The context as a token, for other libraries. Cancelling either cancels both.
    ///
    /// Hold the `Ctx` for as long as the token is in use. A token does not keep its `Ctx` alive,
    /// so `Ctx::new().token().clone()` is cancelled at once.
    pub fn token(&self) -> &CancellationToken {
        self.0.token(CancellationToken::new)
    }

    /// Runs `future` until it is done or the context is cancelled.
    ///
    /// If the context is cancelled already, `future` is not polled. After that, a value that
    /// arrives together with the cancellation wins.
    ///
    /// # Cancel safety
    ///
    /// As cancel safe as `future`, which a cancellation drops.
    pub fn run<F: IntoFuture>(
        &self,
        future: F,
    ) -> impl Future<Output = Result<F::Output, Cancelled>> {
        Run {
            future: future.into_future(),
            // Made before any look at the cause, so it cannot miss the announcement.
            notified: self.0.waiters.notified(),
            ctx: self,
            started: false,
        }
    }

    /// Makes a context, and from it the listener to its events. Unless the caller makes it
    /// `expire`, it does so by itself `delay` after its deadline.
    #[track_caller]
    pub(crate) fn with_listener<L: Listener + 'static>(
        parent: Option<&Self>,
        deadline: Option<Instant>,
        delay: Duration,
        listener: impl FnOnce(Self) -> L,
    ) -> Arc<L> {
        let node = Node::new(parent.map(|parent| &parent.0), deadline);
        let listener = Arc::new(listener(Self(Arc::clone(&node))));
        node.listen(Arc::<L>::downgrade(&listener));
        node.arm(delay);
        listener
    }

    /// The cause, by one atomic load.
    #[inline]
    pub(crate) fn marked(&self) -> Option<&Cancelled> {
        self.0.cause.get()
    }

    /// Sets the cause and runs no other code, so it may be called under a lock. The caller
    /// follows it with `cancel`, once the lock is released.
    pub(crate) fn mark(&self, cause: &Cancelled) -> &Cancelled {
        self.0.mark(cause)
    }

    /// Sets another timer for the deadline, which must have passed by `at`.
    pub(crate) fn expire_at(&self, at: Instant) -> Timer {
        self.0.expire_at(at)
    }

    /// Acts as if the deadline had just passed.
    pub(crate) fn expire(&self) {
        self.0.expire();
    }
}

impl Default for Ctx {
    fn default() -> Self {
        Self::new()
    }
}

impl From<&Ctx> for Ctx {
    fn from(ctx: &Ctx) -> Self {
        ctx.clone()
    }
}

/// The context is cancelled with the token, and never cancels it.
impl From<&CancellationToken> for Ctx {
    fn from(token: &CancellationToken) -> Self {
        let ctx = Self::new();
        ctx.0.token(|| token.child_token());
        ctx
    }
}

/// The context is cancelled with the token, and never cancels it.
impl From<CancellationToken> for Ctx {
    fn from(token: CancellationToken) -> Self {
        Self::from(&token)
    }
}

impl fmt::Debug for Ctx {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ctx")
            .field("cause", &self.cause())
            .field("deadline", &self.deadline())
            .finish()
    }
}

pin_project! {
    struct Run<'a, F> {
        #[pin]
        future: F,
        #[pin]
        notified: Notified<'a>,
        ctx: &'a Ctx,
        started: bool,
    }
}

impl<F: Future> Future for Run<'_, F> {
    type Output = Result<F::Output, Cancelled>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        if *this.started || !this.ctx.is_cancelled() {
            *this.started = true;
            if let Poll::Ready(value) = this.future.poll(cx) {
                return Poll::Ready(Ok(value));
            }
            if this.ctx.marked().is_none() {
                ready!(this.notified.poll(cx));
            }
        }
        Poll::Ready(Err(this.ctx.mark(&Cancelled::PLAIN).clone()))
    }
}
