//! The parts of the service. They start from top to bottom, and stop from bottom to top.

mod live;
mod page;
mod store;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::http::{HeaderName, HeaderValue, StatusCode};
use axum::{Router, extract::Request, middleware::map_request, routing::any, routing::get};
use live::LiveViews;
pub(crate) use page::BackEnds;
use page::Dashboard;
use store::Store;
use taskgroup::{DeadlineLayer, OnError, Retry, Stages, TaskGroup};
use tokio::net::TcpListener;

/// The milliseconds that the caller will wait.
pub(crate) const TIMEOUT_HEADER: &str = "x-timeout-ms";
const DEFAULT_TIMEOUT: HeaderValue = HeaderValue::from_static("1000");
const LONGEST_TIMEOUT: Duration = Duration::from_secs(3600);
/// Requests for more pages than this wait in a queue, while their deadlines run.
pub(crate) const PAGES_AT_ONCE: usize = 64;
/// A longer wait means overload. The newest request then goes first, as it still has time to finish.
pub(crate) const NEWEST_FIRST_AFTER: Duration = Duration::from_millis(100);
const GRACE: Duration = Duration::from_secs(5);
/// Shorter than the server's grace, because the server waits for the streams' connections.
const STREAM_GRACE: Duration = Duration::from_secs(1);

/// Starts the service on loopback, and returns its URL.
pub(crate) async fn start(stages: &Stages<anyhow::Error>, back_ends: BackEnds) -> Result<String> {
    let store = Store::open().await?;
    stages.on_stop("store", GRACE, store.clone().close());

    let (saver, restarts) = (store.clone(), Retry::new().attempts(10));
    let jobs = stages.add("jobs").named("saver");
    jobs.spawn_graceful(GRACE, async move |ctx| {
        Ok(restarts
            .supervise(ctx, |ctx| saver.keep_saving(ctx))
            .await?)
    });

    // One client's failure must not stop the service.
    let for_clients = |name| TaskGroup::builder().name(name).on_error(OnError::Log);
    // Among the requests, a WebSocket would take a page's slot for as long as it is open.
    let sockets = stages.add_with(for_clients("sockets"));
    let requests = stages.add_with(
        for_clients("requests")
            .limit(PAGES_AT_ONCE)
            .newest_first_after(NEWEST_FIRST_AFTER),
    );
    let http = stages.add("http");

    // axum spawns its handlers, so only these layers make the stop wait for them. Pages need no
    // grace of their own: their turn comes after the server's, which has waited for them.
    let deadlines = DeadlineLayer::new(LONGEST_TIMEOUT)
        .header(HeaderName::from_static(TIMEOUT_HEADER))
        .group(&requests, Duration::ZERO);
    // The server would wait for ever for an endless stream, so those end in the server's own turn.
    let endless = DeadlineLayer::new(Duration::MAX).group(&http, STREAM_GRACE);
    let live = Router::new()
        .route("/events", get(live::events))
        // Over HTTP/2, a WebSocket begins with `CONNECT`.
        .route("/socket", any(live::socket))
        .route_layer(endless.streaming())
        .with_state(LiveViews {
            store: store.clone(),
            stopping: stages.stopping().clone(),
            sockets,
        });
    let stopping = stages.stopping().clone();
    let ready = async move || match stopping.is_cancelled() {
        true => StatusCode::SERVICE_UNAVAILABLE,
        false => StatusCode::OK,
    };
    let app = Router::new()
        .route("/", get(page::get))
        .layer(deadlines.streaming())
        .layer(map_request(with_a_valid_timeout))
        .route("/ready", get(ready))
        .with_state(Arc::new(Dashboard { back_ends, store }))
        .merge(live);

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/", listener.local_addr()?);
    http.named("server").spawn_graceful(GRACE, async |ctx| {
        let its_turn = async move { _ = ctx.cancelled().await };
        Ok(axum::serve(listener, app)
            .with_graceful_shutdown(its_turn)
            .await?)
    });
    Ok(url)
}

/// This service's own rules: a caller who sets no timeout gets a short one, and one who sets a bad
/// one is told why.
async fn with_a_valid_timeout(mut request: Request) -> Result<Request, (StatusCode, String)> {
    let header = request.headers_mut().entry(TIMEOUT_HEADER);
    let millis = header.or_insert(DEFAULT_TIMEOUT).to_str();
    if millis.is_ok_and(|millis| millis.parse::<u64>().is_ok()) {
        return Ok(request);
    }
    let why = format!("{TIMEOUT_HEADER} must be a whole number");
    Err((StatusCode::BAD_REQUEST, why))
}
