//! A service that builds a page from three back ends: `dashboard [--serve]`

mod service;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::{Router, routing::get};
use service::{BackEnds, TIMEOUT_HEADER, dashboard, start};
use taskgroup::BoxError;
use tokio::time::sleep;

/// Hangs on every other call.
async fn flaky_stats() -> &'static str {
    static ANSWERS: AtomicBool = AtomicBool::new(false);
    if !ANSWERS.fetch_not(Relaxed) {
        sleep(Duration::from_secs(10)).await;
    }
    "42 views"
}

async fn slow_posts() -> &'static str {
    sleep(Duration::from_millis(30)).await;
    "3 posts"
}

async fn stop_signal() {
    #[cfg(unix)]
    let terminate = async {
        use tokio::signal::unix::{SignalKind, signal};
        signal(SignalKind::terminate())
            .expect("SIGTERM can be handled")
            .recv()
            .await
    };
    #[cfg(not(unix))]
    let terminate = std::future::pending::<()>();
    tokio::select! {
        _ = tokio::signal::ctrl_c() => {}
        _ = terminate => {}
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let client = reqwest::Client::builder().no_proxy().build()?;
    let app = dashboard(BackEnds {
        client: client.clone(),
        user: start(Router::new().route("/", get(async || "Ada"))).await?,
        posts: start(Router::new().route("/", get(slow_posts))).await?,
        stats: start(Router::new().route("/", get(flaky_stats))).await?,
    });
    match std::env::args().nth(1).as_deref() {
        Some("--serve") => {
            let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
            println!("serving on http://{}/", listener.local_addr()?);
            axum::serve(listener, app)
                .with_graceful_shutdown(stop_signal())
                .await?;
        }
        Some(other) => return Err(format!("unknown argument {other}; try --serve").into()),
        None => {
            let url = start(app).await?;
            for millis in [1000, 1000, 10] {
                let response = client
                    .get(&url)
                    .header(TIMEOUT_HEADER, millis)
                    .send()
                    .await?;
                println!(
                    "within {millis} ms: {}: {}",
                    response.status(),
                    response.text().await?
                );
            }
        }
    }
    Ok(())
}
