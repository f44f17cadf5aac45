//! The tree of contexts, and how a cancellation travels down it.
//!
//! A tree of `CancellationToken`s could not carry causes, and would take a mutex for every check,
//! so tokens hang off this tree on demand (see `token`).
//!
//! Invariants:
//! 1. A node's cause is set once. A canceller sets it before it visits the watchers, and whoever
//!    adds a watcher reads it afterwards, so one of them sees the other.
//! 2. Every cause in a subtree is set before any of its listeners, tokens or wakers is told.
//! 3. A child keeps its parents alive, and nothing recurses, so the tree may be of any depth.

use std::collections::BTreeSet;
use std::iter;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Weak};
use std::task::Waker;

use tokio_util::sync::CancellationToken;

use super::cancelled::Cancelled;
use super::deadline::WaitLimits;
use super::token::{Bridge, Follower};
use super::watchers::{WatcherKey, Watchers};
use crate::base::shim::atomic::{AtomicBool, Ordering};
use crate::base::shim::{Instant, Mutex, OnceLock};
use crate::base::{catch_and_log, wake_each};
use crate::time::{CallbackTimer, earlier};

/// Acts on a context's events as they happen, with no task. Any call may be repeated. A call may
/// come from tokio's time driver or from under a user's lock, so it must not drop users' values.
pub(crate) trait Listener: Send + Sync {
    /// A deadline has passed. This comes before the cancellation that it causes can be seen, and
    /// comes even if the context was cancelled earlier.
    fn deadline_passed(&self) {}

    /// The runtime that kept the deadline has shut down, so no timer will report it.
    fn timer_lost(&self) {}

    fn cancelled(&self) {}
}

/// Hears of a deadline before any listener does, so that it can look at the work that is left.
pub(crate) trait DeadlineObserver: Send + Sync {
    fn deadline_passed(self: Arc<Self>);
}

/// Who hears of a context's events. No context needs both, and each byte counts in every task.
pub(super) enum Observer {
    Listener(Weak<dyn Listener>),
    /// The place of the work whose context this is, which hears only that a deadline has passed,
    /// and before any listener does. It is set when that work first makes an owner.
    Work(OnceLock<Weak<dyn DeadlineObserver>>),
}

pub(super) struct CtxNode {
    pub(super) cause: OnceLock<Cancelled>,
    /// The earliest of our own and our ancestors'.
    pub(super) deadline: Option<Instant>,
    /// The whole subtree has been told of the cause, so cancelling again has nothing to do.
    is_propagated: AtomicBool,
    /// The same for a deadline that has passed.
    pub(super) is_expired: AtomicBool,
    pub(super) watchers: Watchers<Watcher>,
    pub(super) observer: Observer,
    parent: Option<Parent>,
    /// Only a merge has one.
    second_parent: Option<Box<Parent>>,
    bridge: OnceLock<Bridge>,
    pub(super) timer: Mutex<CallbackTimer>,
    pub(super) wait_limits: OnceLock<Box<WaitLimits>>,
}

pub(super) enum Watcher {
    Child(Weak<CtxNode>),
    /// `None` once it has been woken.
    Waker(Option<Waker>),
}

struct Parent {
    node: Arc<CtxNode>,
    /// Our place among its watchers. Relaxed: `link` writes it, and only our destructor reads it.
    key: AtomicUsize,
}

impl Parent {
    const UNLINKED: usize = usize::MAX;

    fn new(node: Arc<CtxNode>) -> Self {
        let key = AtomicUsize::new(Self::UNLINKED);
        Self { node, key }
    }
}

impl CtxNode {
    /// Makes a node that hears nothing from its parent until `link`, and has no timer.
    #[inline]
    pub(super) fn new(
        parent: Option<Arc<Self>>,
        deadline: Option<Instant>,
        listener: Option<Weak<dyn Listener>>,
    ) -> Self {
        Self {
            cause: OnceLock::new(),
            deadline: earlier(deadline, parent.as_ref().and_then(|node| node.deadline)),
            is_propagated: AtomicBool::new(false),
            is_expired: AtomicBool::new(false),
            watchers: Watchers::new(),
            observer: listener.map_or_else(|| Observer::Work(OnceLock::new()), Observer::Listener),
            parent: parent.map(Parent::new),
            second_parent: None,
            bridge: OnceLock::new(),
            timer: Mutex::new(CallbackTimer::default()),
            wait_limits: OnceLock::new(),
        }
    }

    pub(super) fn merging(first: Arc<Self>, second: Arc<Self>) -> Self {
        let mut node = Self::new(Some(first), second.deadline, None);
        node.second_parent = Some(Box::new(Parent::new(second)));
        node
    }

    /// Joins the parents' watchers, and takes on what has happened to them so far.
    pub(super) fn link(self: &Arc<Self>) {
        for Parent { node, key } in self.parent.iter().chain(self.second_parent.as_deref()) {
            let child = Watcher::Child(Arc::downgrade(self));
            key.store(node.watchers.insert(child).0, Ordering::Relaxed);
            if let Some(cause) = node.cause.get() {
                self.set_cause(cause);
            }
            if let Some(at) = node.wait_limits.get().and_then(|limits| limits.earliest()) {
                self.wait_limits.get_or_init(Box::default).inherit(at);
            }
        }
    }

    pub(super) fn parents(&self) -> impl Iterator<Item = &Arc<Self>> {
        let parents = self.parent.iter().chain(self.second_parent.as_deref());
        parents.map(|parent| &parent.node)
    }

    /// This node, and then each of its ancestors once.
    pub(super) fn lineage(self: &Arc<Self>) -> Vec<&Arc<Self>> {
        let (mut found, mut seen) = (vec![self], BTreeSet::new());
        let mut next = 0;
        while let Some(&node) = found.get(next) {
            found.extend(
                node.parents()
                    .filter(|&node| seen.insert(Arc::as_ptr(node))),
            );
            next += 1;
        }
        found
    }

    /// The nodes below this one, parents first. `visit` sees each node before the watchers that
    /// are its children, with the parent that it was reached from.
    pub(super) fn descendants(
        &self,
        visit: impl Fn(&Self, &Self),
        mut on_waker: impl FnMut(&mut Option<Waker>),
    ) -> Vec<Arc<Self>> {
        let mut open = |node: &Self, found: &mut Vec<Arc<Self>>| {
            node.watchers.for_each(|watcher| match watcher {
                Watcher::Child(child) => {
                    found.extend(child.upgrade().inspect(|child| visit(node, child)));
                }
                Watcher::Waker(waker) => on_waker(waker),
            });
        };
        let (mut found, mut merges) = (Vec::new(), BTreeSet::new());
        open(self, &mut found);
        let mut next = 0;
        while let Some(node) = found.get(next).cloned() {
            // A merge can be reached twice. Opening it twice would double the work at each one.
            if node.second_parent.is_none() || merges.insert(Arc::as_ptr(&node)) {
                open(&node, &mut found);
            }
            next += 1;
        }
        found
    }

    /// Calls `tell` for our listener and for each of those of `descendants`.
    pub(super) fn tell_listeners(&self, descendants: &[Arc<Self>], tell: impl Fn(&dyn Listener)) {
        for node in iter::once(self).chain(descendants.iter().map(Arc::as_ref)) {
            if let Observer::Listener(listener) = &node.observer {
                listener.upgrade().inspect(|listener| tell(&**listener));
            }
        }
    }

    /// Sets the cause if there is none, and tells nobody.
    #[inline]
    pub(super) fn set_cause(&self, cause: &Cancelled) -> &Cancelled {
        self.cause.get_or_init(|| cause.clone())
    }

    /// The cause, counting a token whose cancellation another thread has yet to pass on to us.
    #[inline]
    pub(super) fn cause_or_tokens(&self) -> Option<&Cancelled> {
        self.cause.get().or_else(|| {
            let own = self.bridge.get().map(Bridge::token);
            let followed = || self.parent.as_ref()?.node.followed_token();
            let cancelled = own
                .into_iter()
                .chain(followed())
                .any(|it| it.is_cancelled());
            cancelled.then(|| self.set_cause(&Cancelled::PLAIN))
        })
    }

    pub(super) fn cancel(&self, cause: &Cancelled) {
        // Acquire pairs with the Release below: the subtree's causes are visible on return.
        if self.is_propagated.load(Ordering::Acquire) {
            return;
        }
        self.set_cause(cause);
        let mut wakers = Vec::new();
        let descendants = self.descendants(
            |parent, child| _ = child.set_cause(parent.set_cause(cause)),
            |waker| wakers.extend(waker.take()),
        );
        let subtree = || iter::once(self).chain(descendants.iter().map(Arc::as_ref));
        // Groups abort their plain tasks first, so that those cannot react to a token.
        self.tell_listeners(&descendants, |listener| listener.cancelled());
        for bridge in subtree().filter_map(|node| node.bridge.get()) {
            catch_and_log(|| bridge.cancel());
        }
        wake_each(wakers);
        for node in subtree() {
            node.is_propagated.store(true, Ordering::Release);
        }
    }

    /// A root that is cancelled with a user's token. Users only get its children.
    pub(super) fn following(token: &CancellationToken) -> Arc<Self> {
        let node = Arc::new(Self::new(None, None, None));
        let follower = Arc::<Self>::downgrade(&node);
        node.bridge
            .get_or_init(|| Bridge::new(Some(token), follower));
        node
    }

    #[inline]
    pub(super) fn followed_token(&self) -> Option<&CancellationToken> {
        self.bridge.get()?.foreign_token()
    }

    pub(super) fn token(self: &Arc<Self>) -> &CancellationToken {
        let follower = || Arc::<Self>::downgrade(self);
        let bridge = self.bridge.get_or_init(|| Bridge::new(None, follower()));
        self.watchers.synchronize(); // Invariant 1.
        if self.cause.get().is_some() {
            // Not `bridge.cancel()`: the subtree may not have been told yet.
            bridge.token().cancel();
        }
        bridge.token()
    }

    /// Whether anything but the one handle to this node could see it being cancelled.
    #[inline]
    pub(super) fn is_shared(self: &Arc<Self>) -> bool {
        Arc::strong_count(self) > 1 || self.bridge.get().is_some()
    }

    /// Leaves the parents' watchers. Returns a parent that nothing else keeps alive, and puts a
    /// second such one in `more`.
    fn unlink(&mut self, more: &mut Vec<Self>) -> Option<Self> {
        let leave = |Parent { node, key }| {
            match key.into_inner() {
                Parent::UNLINKED => {}
                key => drop(node.watchers.remove(WatcherKey(key))),
            }
            Arc::into_inner(node)
        };
        if let Some(second) = self.second_parent.take() {
            more.extend(leave(*second));
        }
        leave(self.parent.take()?)
    }
}

impl Follower for CtxNode {
    fn set_cancelled(&self) {
        self.set_cause(&Cancelled::PLAIN);
    }

    fn propagate_cancelled(self: Arc<Self>) {
        self.cancel(&Cancelled::PLAIN);
    }
}

impl Drop for CtxNode {
    fn drop(&mut self) {
        if let Some(bridge) = self.bridge.get() {
            bridge.cancel();
        }
        let mut more = Vec::new();
        let mut next = self.unlink(&mut more);
        while let Some(mut ancestor) = next.or_else(|| more.pop()) {
            next = ancestor.unlink(&mut more);
        }
    }
}
