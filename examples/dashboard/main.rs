//! A service that builds a page from three back ends: `dashboard [--serve]`

mod service;

use std::io;
use std::process::ExitCode;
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

/// Installs the handlers at once, which an `async fn` would leave until its first poll.
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    let (mut interrupt, mut terminate) = {
        use tokio::signal::unix::{SignalKind, signal};
        (
            signal(SignalKind::interrupt())?,
            signal(SignalKind::terminate())?,
        )
    };
    #[cfg(windows)]
    let (mut interrupt, mut terminate) = {
        use tokio::signal::windows::{ctrl_break, ctrl_c};
        (ctrl_c()?, ctrl_break()?)
    };
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        eprintln!("shutting down");
    })
}

#[tokio::main]
async fn main() -> Result<ExitCode, BoxError> {
    let mut args = std::env::args_os().skip(1).peekable();
    let serve = args.next_if(|arg| arg == "--serve").is_some();
    if let Some(extra) = args.next() {
        eprintln!("unexpected argument {extra:?}\nusage: dashboard [--serve]");
        return Ok(ExitCode::from(2));
    }
    let client = reqwest::Client::builder().no_proxy().build()?;
    let app = dashboard(BackEnds {
        client: client.clone(),
        user: start(Router::new().route("/", get(async || "Ada"))).await?,
        posts: start(Router::new().route("/", get(slow_posts))).await?,
        stats: start(Router::new().route("/", get(flaky_stats))).await?,
    });
    if serve {
        // Whoever has read the address may send a signal straight away.
        let stop = stop_signal()?;
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
        println!("serving on http://{}/", listener.local_addr()?);
        axum::serve(listener, app)
            .with_graceful_shutdown(stop)
            .await?;
    } else {
        let url = start(app).await?;
        for millis in [1000, 1000, 10] {
            let request = client.get(&url).header(TIMEOUT_HEADER, millis);
            let response = request.send().await?;
            let status = response.status();
            println!("within {millis} ms: {status}: {}", response.text().await?);
        }
    }
    Ok(ExitCode::SUCCESS)
}
