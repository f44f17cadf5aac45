//! The end of a load, which the next load of its key waits for.

use std::sync::Arc;

use tokio::sync::SetOnce;

use crate::base::shim::{self, RuntimeId};
use crate::engine::DroppedGroups;

pub(super) struct LoadEnd {
    has_come: SetOnce<()>,
    /// The load's runtime, if that only runs while some thread drives it.
    runs_on: Option<RuntimeId>,
    /// Set once the load's future has been dropped.
    dropped: SetOnce<Option<DroppedGroups>>,
}

impl LoadEnd {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self {
            has_come: SetOnce::new(),
            runs_on: shim::current_thread_runtime(),
            dropped: SetOnce::new(),
        })
    }

    /// Nobody may ever drive another current-thread runtime again.
    pub(super) fn can_be_awaited(&self) -> bool {
        self.runs_on.is_none() || self.runs_on == shim::current_thread_runtime()
    }

    pub(super) async fn wait(&self) {
        if let Some(dropped) = self.dropped.wait().await {
            // The caller may be a task of one of those groups.
            let _link = dropped.link_to_waiter();
            self.has_come.wait().await;
        }
    }

    pub(super) fn depends_on(&self, dropped: &DroppedGroups) {
        _ = self.dropped.set(Some(dropped.clone()));
    }

    /// The key is free.
    pub(super) fn free_key(&self) {
        _ = self.has_come.set(());
        _ = self.dropped.set(None);
    }
}
