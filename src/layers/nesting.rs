//! What nested streaming layers know of each other's cuts.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Whether any layer has cut a body. It goes from the innermost layer to the others as an extension
/// of the response. Relaxed: it guards no other data.
#[derive(Clone, Default)]
pub(super) struct CutMark(Arc<AtomicBool>);

impl CutMark {
    /// Returns whether this is the first cut.
    pub(super) fn set(&self) -> bool {
        !self.0.swap(true, Relaxed)
    }

    pub(super) fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}
