//! A cache whose loads are shared, rate-limited and retried.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use taskgroup::{BoxError, Error, RateLimiter, Retry, SingleFlight};

pub(crate) struct Cache {
    values: Mutex<HashMap<u64, String>>,
    flights: SingleFlight<u64, String>,
    limiter: RateLimiter,
    client: reqwest::Client,
    url: String,
}

impl Cache {
    pub(crate) fn new(url: String) -> reqwest::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            values: Mutex::default(),
            // A load whose readers have all given up still fills the cache.
            flights: SingleFlight::with_linger(Duration::from_secs(5)),
            limiter: RateLimiter::per_second(20, 3),
            client: reqwest::Client::builder().no_proxy().build()?,
            url,
        }))
    }

    pub(crate) async fn get(
        self: Arc<Self>,
        key: u64,
        patience: Duration,
    ) -> Result<String, Error<Arc<BoxError>>> {
        if let Some(value) = self.cached(key) {
            return Ok(value);
        }
        let load = || Arc::clone(&self).load(key);
        self.flights.run_timeout(key, patience, load).await
    }

    pub(crate) async fn load(self: Arc<Self>, key: u64) -> Result<String, BoxError> {
        // Another load may have ended between the reader's miss and the start of this one.
        if let Some(value) = self.cached(key) {
            return Ok(value);
        }
        let fetch = || async {
            self.limiter.acquire().await;
            let request = self.client.get(format!("{}{key}", self.url));
            request.send().await?.error_for_status()?.text().await
        };
        let value = Retry::new().attempts(5).run(fetch).await?;
        self.values.lock().unwrap().insert(key, value.clone());
        Ok(value)
    }

    fn cached(&self, key: u64) -> Option<String> {
        self.values.lock().unwrap().get(&key).cloned()
    }
}
