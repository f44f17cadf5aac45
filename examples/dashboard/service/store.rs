//! Counts page views. It stands in for a database: it must be open while anything uses it.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result};
use taskgroup::Ctx;
use tokio::time::sleep;

const SAVE_EVERY: Duration = Duration::from_secs(1);

/// Holds `None` once it has closed.
#[derive(Clone)]
pub(super) struct Store(Arc<Mutex<Option<Views>>>);

#[derive(Default)]
struct Views {
    unsaved: u64,
    saved: u64,
}

impl Store {
    pub(super) async fn open() -> Result<Self> {
        Ok(Self(Arc::new(Mutex::new(Some(Views::default())))))
    }

    pub(super) fn count_view(&self) -> Result<()> {
        self.with_views(|views| views.unsaved += 1)
    }

    pub(super) fn views(&self) -> Result<u64> {
        self.with_views(|views| views.saved + views.unsaved)
    }

    /// The background task. When it is told to stop, it saves one last time.
    pub(super) async fn keep_saving(&self, ctx: Ctx) -> Result<()> {
        loop {
            let is_stopping = ctx.run(sleep(SAVE_EVERY)).await.is_err();
            self.with_views(|views| views.saved += std::mem::take(&mut views.unsaved))?;
            if is_stopping {
                return Ok(());
            }
        }
    }

    pub(super) async fn close(self) -> Result<()> {
        let views = self.0.lock().unwrap().take();
        let Views { saved, unsaved } = views.context("the store is closed")?;
        tracing::info!(saved, unsaved, "store closed");
        Ok(())
    }

    fn with_views<T>(&self, visit: impl FnOnce(&mut Views) -> T) -> Result<T> {
        let mut views = self.0.lock().unwrap();
        views.as_mut().map(visit).context("the store is closed")
    }
}
