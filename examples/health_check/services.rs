//! Services on loopback, to check when the user names none.

use std::future::pending;
use std::time::Duration;

use anyhow::Result;
use axum::{Router, routing::get};
use reqwest::{StatusCode, Url};
use tokio::{net::TcpListener, time::sleep};

/// Starts the services, which run until the process ends, and returns their URLs.
pub(crate) async fn start() -> Result<Vec<Url>> {
    let services = [
        ("/healthy", get(async || StatusCode::OK)),
        ("/slow", get(|| sleep(Duration::from_millis(300)))),
        ("/failing", get(async || StatusCode::INTERNAL_SERVER_ERROR)),
        ("/hung", get(pending::<()>)),
    ];
    let mut urls = Vec::new();
    for (path, handler) in services {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        urls.push(format!("http://{}{path}", listener.local_addr()?).parse()?);
        tokio::spawn(axum::serve(listener, Router::new().route(path, handler)).into_future());
    }
    Ok(urls)
}
