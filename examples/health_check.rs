//! Checks HTTP services concurrently: `health_check [--timeout-ms N] [--limit N] [URL]...`
//!
//! With no URL, it starts a few services on loopback and checks those.

use std::future::pending;
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use axum::{Router, routing::get};
use reqwest::{Client, StatusCode, Url};
use taskgroup::{ErrorKind, OnError, TaskGroup};
use tokio::{net::TcpListener, time::sleep};

struct Options {
    urls: Vec<Url>,
    timeout: Duration,
    limit: usize,
}

fn parse(mut args: impl Iterator<Item = String>) -> Result<Options> {
    let mut options = Options {
        urls: Vec::new(),
        timeout: Duration::from_secs(2),
        limit: 16,
    };
    while let Some(arg) = args.next() {
        let mut number = || {
            let value = args
                .next()
                .with_context(|| format!("{arg} needs a number"))?;
            let number = value.parse::<NonZeroUsize>().map(NonZeroUsize::get);
            number.with_context(|| format!("{arg} needs a number above 0, not {value:?}"))
        };
        match arg.as_str() {
            "--timeout-ms" => options.timeout = Duration::from_millis(number()? as u64),
            "--limit" => options.limit = number()?,
            flag if flag.starts_with('-') => bail!("unknown flag {flag:?}"),
            text => match Url::parse(text) {
                Ok(url) if matches!(url.scheme(), "http" | "https") => options.urls.push(url),
                _ => bail!("{text:?} is not an http or https URL"),
            },
        }
    }
    Ok(options)
}

/// Prints a row for each service, and returns whether all are healthy.
async fn check_all(client: &Client, options: &Options) -> bool {
    let group: TaskGroup<_> = TaskGroup::builder()
        .timeout(options.timeout)
        .limit(options.limit)
        .on_error(OnError::Continue)
        .build();
    for url in &options.urls {
        let request = client.get(url.clone());
        group.spawn(async move {
            let start = Instant::now();
            Ok((request.send().await, start.elapsed()))
        });
    }

    let mut healthy = true;
    println!("{:<40} {:<30} TIME", "SERVICE", "OUTCOME");
    for (url, result) in options.urls.iter().zip(group.wait_all().await) {
        healthy &= matches!(&result, Ok((Ok(response), _)) if response.status().is_success());
        let (outcome, time) = match result {
            Ok((Ok(response), time)) => (response.status().to_string(), time),
            Ok((Err(error), time)) => (anyhow::Error::new(error).root_cause().to_string(), time),
            Err(error) if error.kind() == ErrorKind::TimedOut => {
                ("timed out".into(), options.timeout)
            }
            Err(error) => (error.to_string(), Duration::ZERO),
        };
        println!("{:<40} {outcome:<30} {} ms", url.as_str(), time.as_millis());
    }
    healthy
}

/// With the default policy, the first failure drops the requests that are still waiting.
async fn fail_fast(client: &Client, urls: &[Url]) {
    let start = Instant::now();
    let group = TaskGroup::new();
    for url in urls {
        let request = client.get(url.clone());
        group
            .named(url.path().to_owned())
            .spawn(async { request.send().await?.error_for_status() });
    }
    let results = group.wait_all().await;
    println!("\nFailing fast took {} ms:", start.elapsed().as_millis());
    for error in results.into_iter().filter_map(Result::err) {
        println!("  {error}");
    }
}

async fn start_services() -> Result<Vec<Url>> {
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

#[tokio::main]
async fn main() -> Result<ExitCode> {
    let mut options = match parse(std::env::args().skip(1)) {
        Ok(options) => options,
        Err(error) => {
            eprintln!("{error}\nusage: health_check [--timeout-ms N] [--limit N] [URL]...");
            return Ok(ExitCode::from(2));
        }
    };
    if !options.urls.is_empty() {
        let healthy = check_all(&Client::builder().build()?, &options).await;
        return Ok(if healthy {
            ExitCode::SUCCESS
        } else {
            ExitCode::FAILURE
        });
    }
    let client = Client::builder().no_proxy().build()?;
    options.urls = start_services().await?;
    check_all(&client, &options).await;
    fail_fast(&client, &options.urls).await;
    Ok(ExitCode::SUCCESS)
}
