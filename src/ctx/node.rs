//! The tree of contexts.
//!
//! A tree of `CancellationToken`s could not carry causes, and would take a mutex for every check,
//! so tokens hang off this tree on demand (see `bridge`).
//!
//! Invariants:
//! 1. A node's cause is set once. A canceller sets it before it locks `links`, and whoever links
//!    something to the node reads it while or after holding `links`, so one of them sees the other.
//! 2. Every cause in a subtree is set before any of its listeners, tokens or waiters is told.
//! 3. A child keeps its parent alive, and nothing recurses, so the tree may be of any depth.

use std::iter;
use std::sync::{Arc, Weak};
use std::task::{Wake, Waker};
use std::time::Duration;

use slab::Slab;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Cancelled;
use super::bridge::Bridge;
use crate::capacity::ShrinkIfEmpty;
use crate::shim::atomic::{AtomicBool, Ordering};
use crate::shim::{Mutex, OnceLock};
use crate::time::{Timer, earlier};

/// Acts on a context's events as they happen, with no task. Either call may be repeated.
pub(crate) trait Listener: Send + Sync {
    /// A deadline has passed. This comes before the cancellation that it causes can be seen, and
    /// comes even if the context was cancelled earlier.
    fn deadline_passed(&self) {}

    /// Asked when the context's own timer fires. `true` takes on the duty to make it `expire`.
    fn defers_expiry(&self) -> bool {
        false
    }

    fn cancelled(&self) {}
}

pub(super) struct Node {
    pub(super) cause: OnceLock<Cancelled>,
    pub(super) deadline: Option<Instant>,
    pub(super) waiters: Notify,
    /// The whole subtree has been told, so cancelling again has nothing to do.
    announced: AtomicBool,
    links: Mutex<Links>,
    /// The parent, and our key among its children.
    parent: Option<(Arc<Node>, usize)>,
    bridge: OnceLock<Box<Bridge>>,
    timer: OnceLock<Timer>,
}

#[derive(Default)]
struct Links {
    children: Slab<Weak<Node>>,
    listener: Option<Weak<dyn Listener>>,
}

/// A node with its listener, both kept alive for the length of a walk.
type Visit = (Arc<Node>, Option<Arc<dyn Listener>>);

impl Node {
    /// Makes a node whose own deadline does not fire until `arm`.
    pub(super) fn new(parent: Option<&Arc<Node>>, deadline: Option<Instant>) -> Arc<Self> {
        let build = |parent, deadline| Self {
            cause: OnceLock::new(),
            deadline,
            waiters: Notify::new(),
            announced: AtomicBool::new(false),
            links: Mutex::default(),
            parent,
            bridge: OnceLock::new(),
            timer: OnceLock::new(),
        };
        let Some(parent) = parent else {
            return Arc::new(build(None, deadline));
        };
        let mut links = parent.links.lock();
        let link = (Arc::clone(parent), links.children.vacant_key());
        let node = Arc::new(build(Some(link), earlier(deadline, parent.deadline)));
        links.children.insert(Arc::downgrade(&node));
        if let Some(cause) = parent.cause.get() {
            node.mark(cause);
        }
        node
    }

    pub(super) fn listen(&self, listener: Weak<dyn Listener>) {
        self.links.lock().listener = Some(listener);
    }

    /// Starts a timer for `delay` after the deadline, unless an ancestor's covers it.
    #[track_caller]
    pub(super) fn arm(self: &Arc<Self>, delay: Duration) {
        let inherited = self.parent.as_ref().and_then(|(parent, _)| parent.deadline);
        match self.deadline.map(|deadline| deadline + delay) {
            Some(deadline) if deadline <= Instant::now() => self.expire(),
            Some(deadline) if self.deadline != inherited => {
                let timer = self.expire_at(deadline);
                self.timer.get_or_init(|| timer);
            }
            _ => {}
        }
    }

    #[track_caller]
    pub(super) fn expire_at(self: &Arc<Self>, at: Instant) -> Timer {
        let node = Arc::downgrade(self);
        Timer::waking(at, &Waker::from(Arc::new(DeadlineWaker { node, at })))
    }

    /// Sets the cause if there is none, and tells nobody.
    pub(super) fn mark(&self, cause: &Cancelled) -> &Cancelled {
        self.cause.get_or_init(|| cause.clone())
    }

    /// The cause, counting a token whose cancellation another thread has yet to pass on to us.
    pub(super) fn current_cause(&self) -> Option<&Cancelled> {
        self.cause.get().or_else(|| {
            let cancelled = self.bridge.get()?.token().is_cancelled();
            cancelled.then(|| self.mark(&Cancelled::PLAIN))
        })
    }

    pub(super) fn cancel(self: &Arc<Self>, cause: &Cancelled) {
        // Acquire pairs with the Release below: the subtree's causes are visible on return.
        if self.announced.load(Ordering::Acquire) {
            return;
        }
        self.mark(cause);
        let (root, descendants) = self.walk(|parent, child| {
            child.mark(parent.mark(cause));
        });
        let subtree = || iter::once(&root).chain(&descendants);
        // Groups abort their plain tasks first, so that those cannot react to a token.
        for listener in subtree().filter_map(|(_, listener)| listener.as_ref()) {
            listener.cancelled();
        }
        for (node, _) in subtree() {
            if let Some(bridge) = node.bridge.get() {
                bridge.cancel();
            }
            node.waiters.notify_waiters();
        }
        for (node, _) in subtree() {
            node.announced.store(true, Ordering::Release);
        }
    }

    pub(super) fn expire(self: &Arc<Self>) {
        let (root, descendants) = self.walk(|_, _| {});
        for (_, listener) in iter::once(root).chain(descendants) {
            if let Some(listener) = listener {
                listener.deadline_passed();
            }
        }
        self.cancel(&Cancelled::DEADLINE);
    }

    /// Collects the subtree, parents first, calling `on_edge` before it looks below a child.
    fn walk(self: &Arc<Self>, on_edge: impl Fn(&Node, &Node)) -> (Visit, Vec<Visit>) {
        let open = |node: &Node, found: &mut Vec<Visit>| {
            let links = node.links.lock();
            for child in links.children.iter().filter_map(|(_, weak)| weak.upgrade()) {
                on_edge(node, &child);
                found.push((child, None));
            }
            links.listener.as_ref().and_then(Weak::upgrade)
        };
        let mut found = Vec::new();
        let root = (Arc::clone(self), open(self, &mut found));
        let mut next = 0;
        while let Some((node, _)) = found.get(next) {
            let node = Arc::clone(node);
            found[next].1 = open(&node, &mut found);
            next += 1;
        }
        (root, found)
    }

    /// The node's token, which `make` supplies the first time.
    pub(super) fn token(
        self: &Arc<Self>,
        make: impl FnOnce() -> CancellationToken,
    ) -> &CancellationToken {
        let bridge = self.bridge.get_or_init(|| Bridge::new(make(), self));
        drop(self.links.lock()); // Invariant 1.
        if self.cause.get().is_some() {
            // With the echo: the subtree may not have been told yet.
            bridge.token().cancel();
        }
        bridge.token()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Some(bridge) = self.bridge.get() {
            bridge.cancel();
        }
        let mut link = self.parent.take();
        while let Some((parent, key)) = link {
            let mut links = parent.links.lock();
            links.children.remove(key);
            links.children.shrink_if_empty();
            drop(links);
            link = Arc::into_inner(parent).and_then(|mut parent| parent.parent.take());
        }
    }
}

struct DeadlineWaker {
    node: Weak<Node>,
    /// When its timer is due, which is the deadline or later.
    at: Instant,
}

impl Wake for DeadlineWaker {
    fn wake(self: Arc<Self>) {
        let Some(node) = self.node.upgrade() else {
            return;
        };
        let now = Instant::now();
        if node.deadline.is_some_and(|deadline| deadline <= now) {
            let listener = node.links.lock().listener.as_ref().and_then(Weak::upgrade);
            // Early means a shutdown, after which the listener has no timer to count on.
            if now < self.at || !listener.is_some_and(|listener| listener.defers_expiry()) {
                node.expire();
            }
        } else {
            // A runtime fires all its timers as it shuts down. Ours will not fire again, and
            // waiting for ever is worse than stopping early.
            node.cancel(&Cancelled::RUNTIME_GONE);
        }
    }
}
