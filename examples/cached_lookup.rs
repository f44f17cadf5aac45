//! 1,000 readers share a cache in front of a slow, flaky back end.

use std::collections::HashMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::{Router, extract::Path, http::StatusCode, routing::get};
use taskgroup::{BoxError, Error, ErrorKind, OnError, RateLimiter, Retry, SingleFlight, TaskGroup};

static REQUESTS: AtomicUsize = AtomicUsize::new(0);

async fn back_end(Path(key): Path<u64>) -> Result<String, StatusCode> {
    let fails = REQUESTS.fetch_add(1, Relaxed) % 3 == 0;
    tokio::time::sleep(Duration::from_millis(100)).await;
    if fails {
        Err(StatusCode::SERVICE_UNAVAILABLE)
    } else {
        Ok(format!("value {key}"))
    }
}

struct Cache {
    values: Mutex<HashMap<u64, String>>,
    flights: SingleFlight<u64, String>,
    limiter: RateLimiter,
    client: reqwest::Client,
    url: String,
}

impl Cache {
    async fn get(
        self: Arc<Self>,
        key: u64,
        patience: Duration,
    ) -> Result<String, Error<Arc<BoxError>>> {
        if let Some(value) = self.values.lock().unwrap().get(&key) {
            return Ok(value.clone());
        }
        self.flights
            .run_timeout(key, patience, || Arc::clone(&self).load(key))
            .await
    }

    async fn load(self: Arc<Self>, key: u64) -> Result<String, BoxError> {
        let fetch = || async {
            self.limiter.acquire().await;
            let response = self
                .client
                .get(format!("{}/{key}", self.url))
                .send()
                .await?;
            response.error_for_status()?.text().await
        };
        let value = Retry::new().attempts(5).run(fetch).await?;
        self.values.lock().unwrap().insert(key, value.clone());
        Ok(value)
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let cache = Arc::new(Cache {
        values: Mutex::default(),
        // A load whose readers have all given up still fills the cache.
        flights: SingleFlight::with_linger(Duration::from_secs(5)),
        limiter: RateLimiter::per_second(20, 3),
        client: reqwest::Client::builder().no_proxy().build()?,
        url: format!("http://{}", listener.local_addr()?),
    });
    tokio::spawn(axum::serve(listener, Router::new().route("/{key}", get(back_end))).into_future());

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
    println!("the back end counted {} requests", REQUESTS.load(Relaxed));
    Ok(())
}
