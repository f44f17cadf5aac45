//! A slow, flaky HTTP service that counts its requests.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::extract::{Path, State};
use axum::{Router, http::StatusCode, routing::get};

/// The key of each request so far.
pub(crate) type Requests = Arc<Mutex<Vec<u64>>>;

pub(crate) fn back_end(requests: Requests) -> Router {
    Router::new()
        .route("/{key}", get(look_up))
        .with_state(requests)
}

/// Fails the first request for each key, so that a retry never depends on luck.
async fn look_up(
    State(requests): State<Requests>,
    Path(key): Path<u64>,
) -> Result<String, StatusCode> {
    let fails = {
        let mut requests = requests.lock().unwrap();
        let is_first = !requests.contains(&key);
        requests.push(key);
        is_first
    };
    tokio::time::sleep(Duration::from_millis(100)).await;
    if fails {
        Err(StatusCode::SERVICE_UNAVAILABLE)
    } else {
        Ok(format!("value {key}"))
    }
}
