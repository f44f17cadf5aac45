//! Three servers that stand in for other machines, so they are no part of the service's lifecycle.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use axum::routing::{MethodRouter, get};
use tokio::net::TcpListener;
use tokio::time::sleep;

use crate::service::BackEnds;

pub(crate) async fn on_loopback() -> Result<BackEnds> {
    Ok(BackEnds {
        client: reqwest::Client::builder().no_proxy().build()?,
        user: serve(get("Ada")).await?,
        posts: serve(get(slow_posts)).await?,
        stats: serve(get(flaky_stats)).await?,
    })
}

async fn serve(handler: MethodRouter) -> Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, Router::new().route("/", handler)).into_future());
    Ok(url)
}

async fn slow_posts() -> &'static str {
    sleep(Duration::from_millis(30)).await;
    "3 posts"
}

/// Hangs on every other call.
async fn flaky_stats() -> &'static str {
    static ANSWERS: AtomicBool = AtomicBool::new(false);
    if !ANSWERS.fetch_not(Relaxed) {
        sleep(Duration::from_secs(10)).await;
    }
    "42 views"
}
