//! Recording what a parked piece waits for, so that a snapshot can say it.
//!
//! A wait is recorded on the node of the piece that polled it last. The record belongs to the future
//! that waits, and goes with it. The words are made only when a snapshot is taken.

use std::panic::{AssertUnwindSafe, Location};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use super::node::TreeNode;
use super::running::node_for_waits;
use crate::base::shim::Instant;
use crate::base::{Name, TaskInfo};
use crate::report::WaitText;

/// Something that can explain why its callers have to wait.
pub(crate) trait WaitFacts: Send + Sync {
    /// A few words, such as "0 of 2 free". No lock is held, and it must run no user code.
    fn facts(&self) -> String;
}

#[derive(Clone)]
pub(crate) enum Wait {
    /// What is waited for, such as "a semaphore", and the user's call.
    At(
        &'static str,
        &'static Location<'static>,
        Option<Weak<dyn WaitFacts>>,
    ),
    Task(TaskInfo),
    Job(TaskInfo),
    /// The policy's name and line, and when the next attempt is due, if ever.
    Retry(Option<Name>, &'static Location<'static>, Option<Instant>),
}

impl Wait {
    pub(crate) fn with_facts(
        what: &'static str,
        location: &'static Location<'static>,
        source: &Arc<impl WaitFacts + 'static>,
    ) -> Self {
        Self::At(what, location, Some(Arc::downgrade(source) as _))
    }

    pub(super) fn describe(&self, now: Instant) -> WaitText {
        match self {
            Self::At(what, location, source) => {
                let source = source.as_ref().and_then(Weak::upgrade);
                WaitText::at(what, location, source.map(|it| it.facts()))
            }
            Self::Task(task) => WaitText::for_piece("task", "spawned", task),
            Self::Job(job) => WaitText::for_piece("job", "submitted", job),
            Self::Retry(name, location, due) => {
                let left = due.map(|due| due.saturating_duration_since(now));
                WaitText::for_retry(name.as_ref(), location, left)
            }
        }
    }
}

/// Shows a wait in snapshots while it is parked.
#[derive(Default)]
pub(crate) struct WaitRecord(Option<AssertUnwindSafe<Recorded>>);

struct Recorded {
    node: Arc<TreeNode>,
    key: usize,
}

impl WaitRecord {
    /// Passes on the result of the wait's poll. `wait` is called if it has just parked.
    #[inline]
    pub(crate) fn follow<T>(&mut self, polled: Poll<T>, wait: impl Fn() -> Wait) -> Poll<T> {
        match polled {
            Poll::Pending => self.park(&wait),
            Poll::Ready(_) => self.0 = None,
        }
        polled
    }

    pub(crate) fn park(&mut self, wait: &dyn Fn() -> Wait) {
        let Some(node) = node_for_waits() else {
            self.0 = None;
            return;
        };
        if !(self.0.as_ref()).is_some_and(|known| Arc::ptr_eq(&known.node, &node)) {
            let key = node.add_wait(wait());
            self.0 = Some(AssertUnwindSafe(Recorded { node, key }));
        }
    }
}

impl Drop for Recorded {
    fn drop(&mut self) {
        self.node.remove_wait(self.key);
    }
}

pin_project_lite::pin_project! {
    /// A future that snapshots show as `wait` while it is parked.
    pub(crate) struct Shown<F, W> {
        #[pin]
        future: F,
        wait: W,
        record: WaitRecord,
    }
}

impl<F, W: Fn() -> Wait> Shown<F, W> {
    #[inline]
    pub(crate) fn new(future: F, wait: W) -> Self {
        let record = WaitRecord::default();
        Self {
            future,
            wait,
            record,
        }
    }
}

impl<F: Future, W: Fn() -> Wait> Future for Shown<F, W> {
    type Output = F::Output;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        this.record.follow(this.future.poll(cx), &*this.wait)
    }
}
