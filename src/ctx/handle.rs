use std::borrow::Cow;
use std::fmt;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::cancelled::Cancelled;
use super::node::{CtxNode, DeadlineObserver, Listener, Observer};
use crate::base::shim::Instant;
use crate::time::{Callback, deadline_after, reachable};

/// A context, which tells work when to stop and why. It is a [`CancellationToken`] with a deadline
/// and a cause, like Go's `context.Context`.
///
/// Work can wrap a future in [`run`](Self::run), wait for [`cancelled`](Self::cancelled), or check
/// [`is_cancelled`](Self::is_cancelled). Every group and task has a context, and [`Ctx::current`]
/// returns that of the running task. To make a group stop with a context, pass it to
/// [`Builder::parent`](crate::Builder::parent).
///
/// Contexts form a tree. Cancelling a context cancels its descendants and never its parent, and a
/// child's deadline is never later than its parent's. A context is cancelled at its deadline
/// whether or not anything polls it, and it keeps the first cause that it is given. Clones are
/// cheap, and are the same context.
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
///
/// # Other ways to be cancelled
///
/// A context is cancelled when its last clone and its last descendant have been dropped. It is also
/// cancelled if the runtime that runs the timer for its deadline shuts down.
#[derive(Clone)]
#[must_use = "dropping the last clone of a Ctx cancels it"]
#[doc(alias("Context", "CancelScope", "WithCancel"))]
pub struct Ctx(pub(super) Arc<CtxNode>);

impl Ctx {
    /// Makes a context with no parent and no deadline. You can call this outside a runtime.
    pub fn new() -> Self {
        Self(Arc::new(CtxNode::new(None, None, None)))
    }

    /// Makes a child, which is cancelled when this context is. Cancelling the child does not affect
    /// this context.
    pub fn child(&self) -> Self {
        Self::linked(CtxNode::new(Some(Arc::clone(&self.0)), None, None))
    }

    /// Makes a child that is cancelled `duration` from now, or at this context's deadline if that
    /// is earlier.
    ///
    /// # Panics
    ///
    /// Panics outside a tokio runtime with timers enabled.
    #[track_caller]
    pub fn with_timeout(&self, duration: Duration) -> Self {
        let now = Instant::now();
        Self::until(Some(self.clone()), deadline_after(now, duration), now)
    }

    /// Makes a child that is cancelled at `deadline`, or at this context's if that is earlier.
    ///
    /// # Panics
    ///
    /// Panics outside a tokio runtime with timers enabled.
    #[track_caller]
    pub fn with_deadline(&self, deadline: impl Into<Instant>) -> Self {
        let deadline = reachable(deadline.into());
        Self::until(Some(self.clone()), deadline, Instant::now())
    }

    /// Makes a child of both this context and `other`. It is cancelled as soon as either of them
    /// is, with that one's cause, and it has the earlier of their deadlines.
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::Ctx;
    ///
    /// let (server, request) = (Ctx::new(), Ctx::new());
    /// let both = server.merge(&request);
    /// request.cancel_with("the client left");
    /// assert_eq!(both.cause().unwrap().reason(), Some("the client left"));
    /// assert!(!server.is_cancelled());
    /// ```
    pub fn merge(&self, other: &Self) -> Self {
        Self::linked(CtxNode::merging(Arc::clone(&self.0), Arc::clone(&other.0)))
    }

    /// Cancels this context and its descendants. They are all cancelled when this returns.
    ///
    /// This only sets flags and wakes tasks, and drops none of their futures. So you may call it
    /// while you hold a lock that a task's destructor takes.
    pub fn cancel(&self) {
        self.cancel_by(&Cancelled::PLAIN);
    }

    /// Does the same as [`cancel`](Self::cancel), and gives a [reason](Cancelled::reason). If the
    /// context was already cancelled, it keeps its earlier cause.
    pub fn cancel_with(&self, reason: impl Into<Cow<'static, str>>) {
        self.cancel_by(&Cancelled::because(reason.into()));
    }

    /// Returns whether the context has been cancelled, for whatever cause.
    ///
    /// This compares the deadline with the clock, so it is right even if tokio's timers are late.
    #[inline]
    pub fn is_cancelled(&self) -> bool {
        self.0.cause_or_tokens().is_some() || self.expire_if_too_late_to_start()
    }

    /// Returns the first cause of cancellation, or `None` if the context has not been cancelled.
    pub fn cause(&self) -> Option<Cancelled> {
        self.is_cancelled().then(|| self.stored_cause().cloned())?
    }

    /// Returns the earliest deadline of this context and its ancestors. A deadline more than a
    /// century away counts as none.
    #[inline]
    pub fn deadline(&self) -> Option<Instant> {
        self.0.deadline
    }

    /// Returns the time left until the [deadline](Self::deadline), or zero once it has passed.
    /// Returns `None` if there is no deadline.
    pub fn remaining(&self) -> Option<Duration> {
        Some(self.0.deadline?.saturating_duration_since(Instant::now()))
    }

    /// Returns the context as a token, for libraries that take one. Cancelling the token cancels
    /// the context, and the other way round.
    ///
    /// Keep the `Ctx` for as long as the token is in use. A token does not keep its `Ctx` alive, so
    /// `Ctx::new().token().clone()` is cancelled at once.
    pub fn token(&self) -> &CancellationToken {
        self.0.token()
    }
}

/// What groups and fan-outs need. Only `stored_cause` and `set_cause` may be called under a lock.
impl Ctx {
    #[inline]
    pub(super) fn linked(node: CtxNode) -> Self {
        let node = Arc::new(node);
        node.link();
        Self(node)
    }

    #[inline]
    #[track_caller]
    pub(crate) fn until(parent: Option<Self>, deadline: Option<Instant>, now: Instant) -> Self {
        let ctx = Self::linked(CtxNode::new(parent.map(|parent| parent.0), deadline, None));
        ctx.start_timer(now);
        ctx
    }

    /// A child with no timer, for a deadline at which a [timed wait](Self::limit_wait) expires an
    /// ancestor.
    pub(crate) fn with_deadline_kept_above(&self, deadline: Option<Instant>) -> Self {
        Self::linked(CtxNode::new(Some(Arc::clone(&self.0)), deadline, None))
    }

    /// Makes a context, and from it the listener to its events, which `ctx_of` finds it in again.
    /// It has no timer until `start_timer`.
    #[inline]
    pub(crate) fn with_listener<L: Listener + 'static>(
        parent: Option<Self>,
        deadline: Option<Instant>,
        listener: impl FnOnce(Self) -> L,
        ctx_of: impl FnOnce(&L) -> &Self,
    ) -> Arc<L> {
        let listener = Arc::new_cyclic(|weak: &Weak<L>| {
            let parent = parent.map(|parent| parent.0);
            let node = CtxNode::new(parent, deadline, Some(weak.clone()));
            listener(Self(Arc::new(node)))
        });
        ctx_of(&listener).0.link();
        listener
    }

    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// Makes the context expire at its deadline, or at once if that is not after `now`.
    #[track_caller]
    pub(crate) fn start_timer(&self, now: Instant) {
        self.0.arm(now);
    }

    /// The cause, by one atomic load.
    #[inline]
    pub(crate) fn stored_cause(&self) -> Option<&Cancelled> {
        self.0.cause.get()
    }

    /// Sets the cause and runs no other code. The caller follows it with `propagate`.
    #[inline]
    pub(crate) fn set_cause(&self, cause: &Cancelled) -> &Cancelled {
        self.0.set_cause(cause)
    }

    /// Tells everyone of a cause that has been set.
    pub(crate) fn propagate(&self) {
        self.0.cancel(&Cancelled::PLAIN);
    }

    /// Whether anything but this handle, and those who borrow it, could see a cancellation.
    #[inline]
    pub(crate) fn is_shared(&self) -> bool {
        self.0.is_shared()
    }

    /// A deadline that has passed comes first, even if its timer is late.
    pub(crate) fn cancel_by(&self, cause: &Cancelled) {
        if self.stored_cause().is_none() {
            self.expire_if_overdue();
        }
        self.0.cancel(cause);
    }

    /// Like `is_cancelled`, and also counts a cancellation that another thread is still passing
    /// down from an ancestor.
    #[cold]
    pub(crate) fn cancel_if_cancelled_above(&self) -> bool {
        if self.is_cancelled() {
            return true;
        }
        let lineage = self.0.lineage();
        let cause = lineage.iter().find_map(|node| node.cause_or_tokens());
        cause.inspect(|cause| self.0.cancel(cause)).is_some()
    }

    /// Whether a deadline or a timed wait has run out, here or above, whatever cause came first.
    #[cold]
    pub(crate) fn expire_if_any_limit_passed(&self) -> bool {
        // The cause is set a moment before the node counts as expired.
        self.0.expire_overdue() || self.stored_cause().is_some_and(Cancelled::is_timeout)
    }

    /// Whether the clock is past the deadline. If so, the context has expired on return.
    #[inline]
    pub(crate) fn expire_if_overdue(&self) -> bool {
        self.0.expire_if_past(self.0.deadline)
    }

    /// Like `expire_if_overdue`, and also counts the end of a [timed wait](Self::limit_wait).
    #[inline]
    pub(crate) fn expire_if_too_late_to_start(&self) -> bool {
        self.0.expire_if_past(self.0.last_start())
    }

    /// Whether `expire_if_too_late_to_start` could be true. This changes nothing.
    #[inline]
    pub(crate) fn may_be_too_late_to_start(&self) -> bool {
        self.0.last_start().is_some_and(|at| at < Instant::now())
    }

    #[inline]
    pub(crate) fn has_wait_limit(&self) -> bool {
        self.0.wait_limits.get().is_some()
    }

    /// Keeps work under this context from starting after `at`, until the guard is dropped.
    pub(crate) fn limit_wait(&self, at: Instant) -> WaitLimit {
        self.0.add_wait_limit(at);
        let ctx = self.clone();
        WaitLimit { ctx, at }
    }

    /// Acts as if the deadline had just passed.
    pub(crate) fn expire(&self) {
        self.0.expire();
    }

    /// Acts as if the runtime that keeps the deadline had shut down.
    pub(crate) fn lose_timer(&self) {
        Arc::clone(&self.0).runtime_shut_down();
    }

    /// Makes `work` hear of the deadline, unless other work or a listener already does.
    pub(crate) fn observe_deadline(&self, work: &Arc<impl DeadlineObserver + 'static>) {
        if let Observer::Work(cell) = &self.0.observer {
            cell.get_or_init(|| Arc::downgrade(work) as _);
        }
    }
}

pub(crate) struct WaitLimit {
    ctx: Ctx,
    at: Instant,
}

impl Drop for WaitLimit {
    fn drop(&mut self) {
        if let Some(limits) = self.ctx.0.wait_limits.get() {
            limits.withdraw(self.at);
        }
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

impl fmt::Debug for Ctx {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // Not `cause`, which may expire the context and so log, perhaps from inside a subscriber.
        f.debug_struct("Ctx")
            .field("cause", &self.0.cause_or_tokens())
            .field("deadline", &self.deadline())
            .finish()
    }
}

/// Cancels a [`Ctx`] when it is dropped. [`Ctx::drop_guard`] makes one.
#[derive(Debug)]
#[must_use = "dropping the guard cancels the context"]
pub struct CtxGuard(Ctx);

impl Ctx {
    /// Returns a guard that cancels this context when it is dropped, like Go's `defer cancel()`.
    ///
    /// Without a guard, a context lives for as long as any clone or child of it does.
    ///
    /// # Examples
    ///
    /// ```
    /// let ctx = taskgroup::Ctx::new();
    /// let guard = ctx.clone().drop_guard();
    /// assert!(!ctx.is_cancelled());
    /// drop(guard);
    /// assert!(ctx.is_cancelled());
    /// ```
    pub fn drop_guard(self) -> CtxGuard {
        CtxGuard(self)
    }
}

impl Drop for CtxGuard {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
