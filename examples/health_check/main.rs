//! Checks HTTP services concurrently: `health_check [--timeout-ms N] [--limit N] [URL]...`
//!
//! It shows two ways to use a task group. `check_all` gets an outcome for every service, under one
//! deadline and one limit. `fail_fast` stops at the first failure. In both, no check is still
//! running when the wait returns.

mod args;
mod client;
mod report;
mod services;

use std::process::exit;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use args::Args;
use clap::Parser;
use report::{Report, print_table};
use reqwest::{Client, RequestBuilder, StatusCode, Url};
use taskgroup::{Ctx, Error, OnError, TaskGroup};

/// How long a check may take to finish after the deadline. It only has to note its time.
const GRACE: Duration = Duration::from_secs(60);

/// Checks every service, and returns the reports in the order of the URLs.
async fn check_all(client: &Client, args: &Args) -> Vec<Result<Report, Error>> {
    let group = TaskGroup::builder()
        .timeout(Duration::from_millis(args.timeout_ms)) // One deadline covers all the checks.
        .limit(args.limit) // The rest wait in a queue.
        .on_error(OnError::Continue) // Even a panic in one check leaves the others running.
        .build();

    for url in &args.urls {
        let request = client.get(url.clone());
        // The deadline would drop a plain task. A graceful task is told, and can still report.
        group.spawn_graceful(GRACE, async |ctx| {
            let start = Instant::now();
            let status = status_of(request, &ctx).await;
            let time = start.elapsed();
            Ok(Report { status, time })
        });
    }
    group.wait_all().await
}

/// Sends the request, and gives up on it when `ctx` reaches the group's deadline.
async fn status_of(request: RequestBuilder, ctx: &Ctx) -> anyhow::Result<StatusCode> {
    let sent = ctx.run(request.send()).await;
    let response = sent.map_err(|_| anyhow!("timed out"))??;
    Ok(response.status())
}

/// By default, the first failure cancels the other tasks, so a hung service holds nothing up.
async fn fail_fast(client: &Client, urls: &[Url]) {
    let start = Instant::now();
    let group = TaskGroup::new();
    for url in urls {
        let request = client.get(url.clone());
        group
            .named(url.path().to_owned()) // Each error names its task.
            .spawn(async { request.send().await?.error_for_status() });
    }
    let results = group.wait_all().await;

    println!("\nFailing fast took {} ms:", start.elapsed().as_millis());
    for error in results.into_iter().filter_map(Result::err) {
        println!("  {error}");
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut args = Args::parse();
    let client = client::client()?;
    let is_demo = args.urls.is_empty();
    if is_demo {
        args.urls = services::start().await?;
    }

    let reports = check_all(&client, &args).await;
    print_table(&args.urls, &reports);

    if is_demo {
        fail_fast(&client, &args.urls).await;
        return Ok(());
    }
    let all_healthy = reports
        .iter()
        .all(|report| report.as_ref().is_ok_and(Report::is_healthy));
    // Returning would wait, past the deadline, for any DNS lookup that is still blocked.
    exit(if all_healthy { 0 } else { 1 })
}
