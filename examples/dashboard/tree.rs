//! Serves the tree of running work as plain text.
//!
//! It has a port of its own, because the tree names source files and other clients' requests. It
//! has a thread of its own and is in no stage, so it answers while the workers are blocked, and
//! during the stop.

use std::net::TcpListener;

use anyhow::Result;
use axum::{Router, routing::get};
use taskgroup::Stages;

/// Serves on loopback until the process ends, and returns the URL.
pub(crate) fn serve(stages: Stages<anyhow::Error>) -> Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    listener.set_nonblocking(true)?;
    let url = format!("http://{}/", listener.local_addr()?);
    let app = Router::new().route("/", get(async move || format!("{}\n", stages.snapshot())));
    let server = async { axum::serve(tokio::net::TcpListener::from_std(listener)?, app).await };
    std::thread::Builder::new().name("tree".into()).spawn(|| {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        if let Err(error) = runtime.and_then(|runtime| runtime.block_on(server)) {
            tracing::error!(%error, "the tree is no longer served");
        }
    })?;
    Ok(url)
}
