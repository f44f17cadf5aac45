//! What many tasks do without. It is kept behind one pointer, so that a small future fits tokio's
//! smallest task cell.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tracing::{Span, dispatcher};

use crate::shim::OnceLock;
use crate::work::Runner;

pub(crate) struct Extras {
    pub(crate) span: Span,
    /// For a task with a timeout or a context. Such a task shares its extras with no other.
    pub(crate) runner: Option<Runner>,
}

impl Extras {
    pub(crate) fn with_runner(span: Span, runner: Runner) -> Arc<Self> {
        let runner = Some(runner);
        Arc::new(Self { span, runner })
    }
}

/// The span of a group's first task, for as long as some task has it. A request spawns all its
/// tasks in one span, and sharing it costs less than asking the subscriber for a copy each time.
pub(crate) struct FirstSpan(OnceLock<Weak<Extras>>);

impl FirstSpan {
    #[inline]
    pub(super) fn new() -> Self {
        Self(OnceLock::new())
    }

    /// The extras of a task that is spawned here and now.
    #[inline(always)]
    pub(crate) fn extras(&self, timeout: Option<Duration>) -> Option<Arc<Extras>> {
        if timeout.is_some() {
            return Some(Self::timed(timeout));
        }
        if let Some(first) = self.0.get().and_then(Self::if_current) {
            return Some(first);
        }
        let span = Span::current();
        (!span.is_none()).then(|| self.share(span))
    }

    fn timed(timeout: Option<Duration>) -> Arc<Extras> {
        Extras::with_runner(Span::current(), Runner::new(timeout))
    }

    fn if_current(first: &Weak<Extras>) -> Option<Arc<Extras>> {
        let first = first.upgrade()?;
        let current = dispatcher::get_default(|subscriber| subscriber.current_span());
        let (own, its) = (first.span.metadata()?, current.metadata()?);
        // Another subscriber may use the same id.
        (first.span.id().as_ref() == current.id() && std::ptr::eq(own, its)).then_some(first)
    }

    fn share(&self, span: Span) -> Arc<Extras> {
        let extras = Arc::new(Extras { span, runner: None });
        self.0.get_or_init(|| Arc::downgrade(&extras));
        extras
    }
}
