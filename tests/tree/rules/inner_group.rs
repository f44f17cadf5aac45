//! A group for a piece of work to make and drop, and a view of what becomes of its one task.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use taskgroup::{Builder, CancellationToken};
use tokio::time::sleep;

use crate::support::*;
use crate::tree::setup::{Setup, Work};

/// Its graceful task ends a moment after it has been both cancelled and released.
#[derive(Default)]
pub(super) struct InnerGroup {
    started: CancellationToken,
    released: CancellationToken,
    is_ready: AtomicBool,
    has_finished: AtomicBool,
    alive: Alive,
}

impl InnerGroup {
    pub(super) fn stuck() -> Arc<Self> {
        Arc::default()
    }

    pub(super) fn slow_to_stop() -> Arc<Self> {
        let inner = Self::stuck();
        inner.release();
        inner
    }

    pub(super) fn release(&self) {
        self.released.cancel();
    }

    /// Returns once the task is running.
    pub(super) async fn make(self: &Arc<Self>, settings: Builder) -> Group {
        let (group, this, guard) = (settings.build(), self.clone(), self.alive.guard());
        group.spawn_graceful(HOUR, |ctx| async move {
            let _guard = guard;
            this.started.cancel();
            ctx.cancelled().await;
            this.released.cancelled().await;
            sleep(ms(5)).await;
            this.has_finished.store(true, SeqCst);
            Ok(())
        });
        self.started.cancelled().await;
        self.is_ready.store(true, SeqCst);
        group
    }

    /// Work that holds the group until it ends as `setup` says.
    pub(super) fn held_by(self: &Arc<Self>, kind: Kind, setup: &Setup) -> Work {
        let (this, setup) = (self.clone(), setup.clone());
        Work::new(async move {
            let _group = this.make(builder()).await;
            setup.end_as(kind).await
        })
    }

    /// Whether the work got as far as having a running task.
    pub(super) fn was_made(&self) -> bool {
        self.is_ready.load(SeqCst)
    }

    pub(super) fn is_alive(&self) -> bool {
        self.alive.count() > 0
    }

    /// Whether the task had all the time that it needed.
    pub(super) fn has_finished(&self) -> bool {
        self.has_finished.load(SeqCst)
    }
}

/// A kind of plain task in which `kind` can run.
pub(super) fn task_around(kind: Kind) -> Kind {
    match kind.is_local() {
        true => Kind::LocalTask,
        false => Kind::Task,
    }
}
