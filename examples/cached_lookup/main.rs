//! 1,000 readers share a cache in front of a slow, flaky back end.

mod back_end;
mod cache;

use std::sync::Arc;
use std::time::Duration;

use back_end::{Requests, back_end};
use cache::Cache;
use clap::Parser;
use taskgroup::{BoxError, Error, ErrorKind, OnError, TaskGroup};

/// Sends 1,000 readers through a cache to a slow, flaky back end on loopback, and counts the
/// requests that reach it.
#[derive(Parser)]
#[command(name = "cached_lookup")]
struct Args {}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    Args::parse();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let cache = Cache::new(format!("http://{}/", listener.local_addr()?))?;
    let requests = Requests::default();
    tokio::spawn(axum::serve(listener, back_end(Arc::clone(&requests))).into_future());

    let readers = TaskGroup::builder().on_error(OnError::Continue).build();
    for reader in 0..1000 {
        let patience = Duration::from_millis(50 + 2 * reader);
        readers.spawn(Arc::clone(&cache).get(reader % 5, patience));
    }
    let (mut served, mut timed_out) = (0, 0);
    for result in readers.wait_all().await {
        match result {
            Ok(_) => served += 1,
            Err(error) if error.task_error().map(Error::kind) == Some(ErrorKind::TimedOut) => {
                timed_out += 1
            }
            Err(error) => return Err(error.into()),
        }
    }
    println!("{served} readers were served, and {timed_out} timed out");
    let requests = requests.lock().unwrap().len();
    println!("the back end counted {requests} requests");
    Ok(())
}
