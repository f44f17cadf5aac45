//! The handler: three calls under the request's deadline. They borrow, so nothing is cloned.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::{extract::State, http::StatusCode};
use taskgroup::{Ctx, Error, TaskGroup};

use super::TIMEOUT_HEADER;
use super::store::Store;

const HEDGE_AFTER: Duration = Duration::from_millis(50);

pub(crate) struct BackEnds {
    pub(crate) client: reqwest::Client,
    pub(crate) user: String,
    pub(crate) posts: String,
    pub(crate) stats: String,
}

pub(super) struct Dashboard {
    pub(super) back_ends: BackEnds,
    pub(super) store: Store,
}

/// At the deadline, or if the client goes away, this future is dropped, and the calls with it.
pub(super) async fn get(
    State(dashboard): State<Arc<Dashboard>>,
) -> Result<String, (StatusCode, String)> {
    let page = dashboard.back_ends.page(&Ctx::current()).await;
    let page = page.map_err(bad_gateway)?;
    if let Err(error) = dashboard.store.count_view() {
        tracing::error!(error = format!("{error:#}"), "a view was not counted");
    }
    Ok(page)
}

impl BackEnds {
    async fn page(&self, ctx: &Ctx) -> Result<String> {
        let in_place = |name| TaskGroup::builder().name(name).in_place();
        let user = self.call(&self.user, ctx);
        let posts = self.call(&self.posts, ctx);
        let stats = in_place("stats").hedge(HEDGE_AFTER, 3, || self.call(&self.stats, ctx));
        let stats = async { stats.await.map_err(Error::flatten) };
        let parts = in_place("page").try_join((user, posts, stats)).await;
        let (user, posts, stats) = parts.map_err(Error::flatten)?;
        Ok(format!("{user}; {posts}; {stats}"))
    }

    /// Tells the back end how much time is left, so that it can stop when we do.
    async fn call(&self, url: &str, ctx: &Ctx) -> Result<String> {
        let mut request = self.client.get(url);
        if let Some(left) = ctx.remaining() {
            // Some servers read zero as no timeout.
            request = request.header(TIMEOUT_HEADER, left.as_millis().max(1).to_string());
        }
        Ok(request.send().await?.error_for_status()?.text().await?)
    }
}

/// An error can name addresses and source files, so it goes to the log and not to the client.
fn bad_gateway(error: anyhow::Error) -> (StatusCode, String) {
    tracing::warn!(error = format!("{error:#}"), "a back end failed");
    let why = match error.downcast_ref().and_then(reqwest::Error::status) {
        Some(status) => format!("a back end answered {status}"),
        None => "a back end failed".to_owned(),
    };
    (StatusCode::BAD_GATEWAY, why)
}
