//! Checks HTTP services concurrently: `health_check [--timeout-ms N] [--limit N] [URL]...`
//!
//! With no URL, it starts a few services on loopback and checks those.

use std::env;
use std::future::pending;
use std::num::NonZeroUsize;
use std::process::exit;
use std::str::FromStr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use axum::{Router, routing::get};
use reqwest::{Client, NoProxy, Proxy, StatusCode, Url};
use taskgroup::{ErrorKind, OnError, TaskGroup};
use tokio::{net::TcpListener, time::sleep};

struct Options {
    urls: Vec<Url>,
    timeout: Duration,
    limit: usize,
}

fn number<T: FromStr>(flag: &str, value: Option<String>, wanted: &str) -> Result<T> {
    let value = value.with_context(|| format!("{flag} needs {wanted}"))?;
    value
        .parse()
        .map_err(|_| anyhow!("{flag} needs {wanted}, not {value:?}"))
}

fn parse_args() -> Result<Options> {
    let mut args = env::args_os().skip(1).map(|arg| {
        arg.into_string()
            .map_err(|arg| anyhow!("{arg:?} is not UTF-8"))
    });
    let mut options = Options {
        urls: Vec::new(),
        timeout: Duration::from_secs(2),
        limit: 16,
    };
    while let Some(arg) = args.next().transpose()? {
        match arg.as_str() {
            "--timeout-ms" => {
                let millis = number(&arg, args.next().transpose()?, "a whole number")?;
                options.timeout = Duration::from_millis(millis);
            }
            "--limit" => {
                let limit = number(&arg, args.next().transpose()?, "a number above 0")?;
                options.limit = NonZeroUsize::get(limit);
            }
            flag if flag.starts_with('-') => bail!("unknown flag {flag:?}"),
            text => match Url::parse(text) {
                Ok(url) if matches!(url.scheme(), "http" | "https") => options.urls.push(url),
                _ => bail!("{text:?} is not an http or https URL"),
            },
        }
    }
    Ok(options)
}

/// Honours the environment's proxies, except for loopback: a proxy would check its own.
fn client() -> reqwest::Result<Client> {
    let var = |name: &str| {
        env::var(name.to_uppercase())
            .or_else(|_| env::var(name))
            .unwrap_or_default()
    };
    let direct = format!(
        "localhost,127.0.0.0/8,::1,::ffff:127.0.0.0/104,{}",
        var("no_proxy")
    );
    let proxies = [
        Proxy::http(var("http_proxy")),
        Proxy::https(var("https_proxy")),
        Proxy::all(var("all_proxy")),
    ];
    let mut builder = Client::builder().no_proxy();
    for proxy in proxies.into_iter().flatten() {
        builder = builder.proxy(proxy.no_proxy(NoProxy::from_string(&direct)));
    }
    builder.build()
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
        // A plain task would be dropped at the deadline. A graceful one can report its time.
        group.spawn_graceful(Duration::from_secs(60), |ctx| async move {
            let start = Instant::now();
            Ok((ctx.run(request.send()).await, start.elapsed()))
        });
    }

    let mut healthy = true;
    println!("{:<40}  {:<30}  TIME", "SERVICE", "OUTCOME");
    for (url, result) in options.urls.iter().zip(group.wait_all().await) {
        healthy &= matches!(&result, Ok((Ok(Ok(response)), _)) if response.status().is_success());
        let (outcome, time) = match result {
            Ok((answer, time)) => {
                let outcome = match answer {
                    Ok(Ok(response)) => response.status().to_string(),
                    Ok(Err(error)) => anyhow!(error).root_cause().to_string(),
                    Err(_cancelled) => "timed out".into(),
                };
                (outcome, format!("{} ms", time.as_millis()))
            }
            // It was still queued behind the limit.
            Err(error) if error.kind() == ErrorKind::TimedOut => {
                ("timed out".into(), "not started".into())
            }
            Err(error) => (error.to_string(), "-".into()),
        };
        println!("{:<40}  {outcome:<30}  {time}", url.as_str());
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
async fn main() -> Result<()> {
    let mut options = parse_args().unwrap_or_else(|error| {
        eprintln!("{error}\nusage: health_check [--timeout-ms N] [--limit N] [URL]...");
        exit(2)
    });
    let client = client()?;
    if !options.urls.is_empty() {
        let healthy = check_all(&client, &options).await;
        // Returning would wait, past the deadline, for any DNS lookup that is still blocked.
        exit(if healthy { 0 } else { 1 });
    }
    options.urls = start_services().await?;
    check_all(&client, &options).await;
    fail_fast(&client, &options.urls).await;
    Ok(())
}
