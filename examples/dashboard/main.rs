//! A whole service, which builds a page from three back ends: `dashboard [--serve] [--verbose]`
//!
//! The page is at `/`. Its number of views is an event stream at `/events`, and a WebSocket at
//! `/socket`. `service/mod.rs` starts the parts, and `docs/services.md` explains them.
//! `tree.rs` serves what is running on a second port, which `docs/operating.md` explains.

mod back_ends;
mod service;
mod tree;

use anyhow::Result;
use clap::Parser;
use service::TIMEOUT_HEADER;
use taskgroup::{Lifecycle, Stages, exit_on_second_signal, shutdown_signal};
use tracing::Level;

/// Builds a page from three back ends under one deadline. By default, it sends three requests to
/// itself and stops.
#[derive(Parser)]
#[command(name = "dashboard")]
struct Args {
    /// Serve the page and the tree of running work on loopback, until Ctrl-C or SIGTERM. A second signal exits at once
    #[arg(long)]
    serve: bool,

    /// Log each step of the start and the stop
    #[arg(long)]
    verbose: bool,
}

#[tokio::main]
async fn main() -> Result<()> {
    let args = Args::parse();
    tracing_subscriber::fmt()
        .with_max_level(if args.verbose {
            Level::INFO
        } else {
            Level::WARN
        })
        .with_writer(std::io::stderr)
        .init();
    let back_ends = back_ends::on_loopback().await?;

    exit_on_second_signal()?;
    let signal = shutdown_signal()?;
    let stop = async {
        signal.await;
        eprintln!("shutting down");
    };
    let start = async |stages: Stages<anyhow::Error>| {
        let url = service::start(&stages, back_ends).await?;
        if args.serve {
            let tree = tree::serve(stages.clone())?;
            // In one write, because a reader may close the pipe after the first line.
            let lines = format!("serving on {url}\nthe tree of running work is on {tree}\n");
            print!("{lines}");
        } else {
            print_three_pages(&url).await?;
            stages.stopping().cancel();
        }
        Ok(())
    };
    Ok(Lifecycle::new().run(stop, start).await?)
}

async fn print_three_pages(url: &str) -> Result<()> {
    let client = reqwest::Client::builder().no_proxy().build()?;
    for millis in [1000, 1000, 10] {
        let request = client.get(url).header(TIMEOUT_HEADER, millis);
        let response = request.send().await?;
        let status = response.status();
        match response.text().await?.as_str() {
            "" => println!("within {millis} ms: {status}"),
            page => println!("within {millis} ms: {status}: {page}"),
        }
    }
    Ok(())
}
