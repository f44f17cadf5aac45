//! The handler: three calls under one deadline.

use std::sync::Arc;
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode};
use axum::{Router, extract::State, routing::get};
use taskgroup::{BoxError, Ctx, ErrorKind, TaskGroup};

/// The milliseconds that the caller will wait.
pub(crate) const TIMEOUT_HEADER: &str = "x-timeout-ms";
const DEFAULT_TIMEOUT_MS: u64 = 1000;
const HEDGE_AFTER: Duration = Duration::from_millis(50);

pub(crate) struct BackEnds {
    pub(crate) client: reqwest::Client,
    pub(crate) user: String,
    pub(crate) posts: String,
    pub(crate) stats: String,
}

pub(crate) fn dashboard(back_ends: BackEnds) -> Router {
    Router::new()
        .route("/", get(page))
        .with_state(Arc::new(back_ends))
}

/// Serves `app` on loopback in the background, and returns its URL.
pub(crate) async fn start(app: Router) -> std::io::Result<String> {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, app).into_future());
    Ok(url)
}

fn call(
    client: &reqwest::Client,
    url: &str,
    ctx: &Ctx,
) -> impl Future<Output = Result<String, BoxError>> + use<> {
    let remaining = ctx.remaining().unwrap_or(Duration::MAX).as_millis();
    let request = client
        .get(url)
        .header(TIMEOUT_HEADER, remaining.to_string());
    async move { Ok(request.send().await?.error_for_status()?.text().await?) }
}

/// If the client goes away, axum drops this future, and that stops the calls.
async fn page(State(to): State<Arc<BackEnds>>, headers: HeaderMap) -> (StatusCode, String) {
    let millis = match headers.get(TIMEOUT_HEADER) {
        None => Some(DEFAULT_TIMEOUT_MS),
        Some(value) => value.to_str().ok().and_then(|text| text.parse().ok()),
    };
    let Some(millis) = millis else {
        return (
            StatusCode::BAD_REQUEST,
            format!("{TIMEOUT_HEADER} must be a whole number"),
        );
    };
    let ctx = Ctx::new().with_timeout(Duration::from_millis(millis));
    let calls = TaskGroup::builder().parent(&ctx);
    let user = call(&to.client, &to.user, &ctx);
    let posts = call(&to.client, &to.posts, &ctx);
    // The hedge ends with the task that awaits it. With a deadline of its own, it could report
    // the timeout first, and that would count as a failed call.
    let attempt = move || call(&to.client, &to.stats, &ctx);
    let stats = TaskGroup::builder().hedge(HEDGE_AFTER, 3, attempt);
    let stats = async { stats.await.map_err(|error| error.flatten()) };

    match calls.try_join((user, posts, stats)).await {
        Ok((user, posts, stats)) => (StatusCode::OK, format!("{user}; {posts}; {stats}")),
        Err(error) if error.kind() == ErrorKind::TimedOut => {
            (StatusCode::GATEWAY_TIMEOUT, error.to_string())
        }
        Err(error) => (StatusCode::BAD_GATEWAY, error.to_string()),
    }
}
