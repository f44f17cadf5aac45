use std::sync::{Arc, OnceLock, Weak};

use tracing::{Span, dispatcher};

/// The span of a group's first task, for as long as some task has it. A request spawns all its
/// tasks in one span, and sharing it costs less than asking the subscriber for a copy each time.
pub(crate) struct FirstSpan(OnceLock<Weak<Span>>);

impl FirstSpan {
    pub(super) fn new() -> Self {
        Self(OnceLock::new())
    }

    /// The span of a task that is spawned here and now.
    pub(crate) fn or_current(&self) -> Option<Arc<Span>> {
        let first = self.0.get().and_then(Weak::upgrade);
        if let Some(first) = first.filter(|first| is_current(first)) {
            return Some(first);
        }
        let span = Arc::new(Some(Span::current()).filter(|span| !span.is_none())?);
        self.0.get_or_init(|| Arc::downgrade(&span));
        Some(span)
    }
}

fn is_current(span: &Span) -> bool {
    let current = dispatcher::get_default(|subscriber| subscriber.current_span());
    // Another subscriber may use the same id.
    let both = span.metadata().zip(current.metadata());
    span.id().as_ref() == current.id() && both.is_some_and(|(own, its)| std::ptr::eq(own, its))
}
