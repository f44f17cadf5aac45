//! How a context's deadline passes: by its timer, or by whoever first reads the clock after it.
//!
//! tokio's timers run late when workers are busy. So whoever is about to start work, or has just
//! ended some, compares the deadline with the clock. The comparison is strict, which leaves a tie
//! on a paused clock to the timer.
//!
//! A *wait limit* is the end of a timed wait, such as `wait_timeout`, on a context or an ancestor. Work
//! that is about to start compares it with the clock too. Unlike a deadline, it is set after the context
//! is made, and can be withdrawn.

use std::sync::Arc;

use super::cancelled::Cancelled;
use super::node::{CtxNode, Observer};
use crate::base::shim::atomic::Ordering;
use crate::base::shim::{Instant, Mutex};
use crate::time::{Callback, CallbackTimer, earlier};

impl CtxNode {
    /// The deadline, unless it is an ancestor's, whose timer then covers us.
    fn own_deadline(&self) -> Option<Instant> {
        let is_inherited = self.parents().any(|node| node.deadline == self.deadline);
        self.deadline.filter(|_| !is_inherited)
    }

    /// Starts the timer, or expires a new node whose deadline is not after `now`.
    #[track_caller]
    pub(super) fn arm(self: &Arc<Self>, now: Instant) {
        if self.deadline.is_some_and(|deadline| deadline <= now) {
            self.expire_overdue();
            self.expire();
        } else if let Some(deadline) = self.own_deadline() {
            let timer = CallbackTimer::start(deadline, Arc::<Self>::downgrade(self));
            let _earlier = std::mem::replace(&mut *self.timer.lock(), timer);
        }
    }

    pub(super) fn add_wait_limit(&self, at: Instant) {
        self.wait_limits.get_or_init(Box::default).add(at);
        let inherit = |_: &Self, child: &Self| {
            child.wait_limits.get_or_init(Box::default).inherit(at);
        };
        self.descendants(inherit, |_| {});
    }

    /// The deadline, or the end of a timed wait if that may be earlier.
    #[inline]
    pub(super) fn last_start(&self) -> Option<Instant> {
        match self.wait_limits.get() {
            None => self.deadline,
            Some(limits) => limits.earliest_or(self.deadline),
        }
    }

    /// Whether the clock is past `limit` and the node has expired, which this sees to.
    #[inline]
    pub(super) fn expire_if_past(self: &Arc<Self>, limit: Option<Instant>) -> bool {
        limit.is_some_and(|at| at < Instant::now() && self.expire_overdue())
    }

    /// Expires each ancestor whose own time is up, outermost first, so that an outer group has
    /// missed its deadline before an inner one can react. Returns whether we have expired.
    #[cold]
    pub(super) fn expire_overdue(self: &Arc<Self>) -> bool {
        if !self.has_expired() {
            let lineage = self.lineage().into_iter().rev();
            lineage
                .filter(|node| node.is_overdue())
                .for_each(|node| node.expire());
        }
        self.has_expired() || self.lineage().iter().any(|node| node.has_expired())
    }

    fn is_overdue(&self) -> bool {
        let own_clock = || self.timer.lock().now();
        let limits = self.wait_limits.get();
        self.own_deadline().is_some_and(|at| at < own_clock())
            || limits.is_some_and(|limits| limits.own_has_passed(Instant::now()))
    }

    /// Acquire pairs with the Release in `expire`: the listeners have noted what was unfinished.
    fn has_expired(&self) -> bool {
        self.is_expired.load(Ordering::Acquire)
    }

    pub(super) fn expire(&self) {
        if self.has_expired() {
            return;
        }
        let descendants = self.descendants(|_, _| {}, |_| {});
        let subtree = || descendants.iter().map(Arc::as_ref).chain([self]);
        let work = subtree().filter_map(|node| match &node.observer {
            Observer::Work(work) => work.get()?.upgrade(),
            Observer::Listener(_) => None,
        });
        work.for_each(|work| work.deadline_passed());
        self.tell_listeners(&descendants, |listener| listener.deadline_passed());
        self.cancel(&Cancelled::DEADLINE);
        for node in subtree() {
            node.is_expired.store(true, Ordering::Release);
        }
    }
}

impl Callback for CtxNode {
    fn time_is_up(self: Arc<Self>) {
        self.expire();
    }

    fn runtime_shut_down(self: Arc<Self>) {
        let descendants = self.descendants(|_, _| {}, |_| {});
        self.tell_listeners(&descendants, |listener| listener.timer_lost());
        // Waiting for ever is worse than stopping early.
        self.cancel(&Cancelled::RUNTIME_GONE);
    }
}

#[derive(Default)]
pub(super) struct WaitLimits(Mutex<Limits>);

#[derive(Default)]
struct Limits {
    own: Vec<Instant>,
    /// Of all that were ever set here or above. It only says when to look at the ancestors' `own`.
    earliest: Option<Instant>,
}

impl WaitLimits {
    pub(super) fn add(&self, at: Instant) {
        self.0.lock().own.push(at);
        self.inherit(at);
    }

    pub(super) fn withdraw(&self, at: Instant) {
        let own = &mut self.0.lock().own;
        if let Some(index) = own.iter().position(|&each| each == at) {
            own.swap_remove(index);
        }
    }

    pub(super) fn inherit(&self, at: Instant) {
        let earliest = &mut self.0.lock().earliest;
        *earliest = earlier(*earliest, Some(at));
    }

    pub(super) fn earliest(&self) -> Option<Instant> {
        self.0.lock().earliest
    }

    #[cold]
    fn earliest_or(&self, deadline: Option<Instant>) -> Option<Instant> {
        earlier(deadline, self.earliest())
    }

    pub(super) fn own_has_passed(&self, now: Instant) -> bool {
        self.0.lock().own.iter().any(|&at| at < now)
    }
}
