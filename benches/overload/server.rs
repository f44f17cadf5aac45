//! One handler, behind each of the limits that are compared.

use std::net::SocketAddr;
use std::time::Duration;

use axum::error_handling::HandleErrorLayer;
use axum::serve::ListenerExt;
use axum::{Router, extract::Path, http::StatusCode, routing::get};
use taskgroup::{BoxError, Builder, DeadlineLayer, TaskGroup};
use tokio::net::TcpListener;
use tokio::runtime::{self, Runtime};
use tower::limit::GlobalConcurrencyLimitLayer;
use tower::load_shed::LoadShedLayer;
use tower::timeout::TimeoutLayer;

use crate::{PATIENCE, SLOTS};

const NEWEST_FIRST_AFTER: Duration = Duration::from_millis(100);

/// Every side drops a request that has been there for as long as its caller waits.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Side {
    NewestFirst,
    InOrder,
    TowerLimit,
    TowerShed,
}

impl Side {
    pub(crate) const ALL: [Self; 4] = [
        Self::NewestFirst,
        Self::InOrder,
        Self::TowerLimit,
        Self::TowerShed,
    ];

    /// In Markdown.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::NewestFirst => "taskgroup, `newest_first_after`",
            Self::InOrder => "taskgroup, in order of arrival",
            Self::TowerLimit => "tower `ConcurrencyLimit`",
            Self::TowerShed => "tower `ConcurrencyLimit` and `LoadShed`",
        }
    }

    async fn serve(self, listener: TcpListener) -> std::io::Result<()> {
        let app = Router::new().route("/{millis}", get(work));
        let our_limit = Builder::default().limit(SLOTS);
        let requests: TaskGroup = match self {
            Self::NewestFirst => our_limit.newest_first_after(NEWEST_FIRST_AFTER).build(),
            _ => our_limit.build(),
        };
        // With `ConcurrencyLimitLayer`, each service that axum makes would get slots of its own.
        let limit = GlobalConcurrencyLimitLayer::new(SLOTS);
        let refuse = HandleErrorLayer::new(async |_: BoxError| StatusCode::SERVICE_UNAVAILABLE);
        // `Timeout` does not cover `poll_ready`, where the limit waits. In a `layer` call of its
        // own it covers that wait too, because axum then polls the limit from the response future.
        let timeout = (refuse.clone(), TimeoutLayer::new(PATIENCE));
        let app = match self {
            Self::NewestFirst | Self::InOrder => {
                app.layer(DeadlineLayer::new(PATIENCE).group(&requests.spawner(), Duration::ZERO))
            }
            Self::TowerLimit => app.layer(limit).layer(timeout),
            Self::TowerShed => (app.layer((refuse, LoadShedLayer::new(), limit))).layer(timeout),
        };
        let listener = listener.tap_io(|stream| _ = stream.set_nodelay(true));
        axum::serve(listener, app).await
    }
}

async fn work(Path(millis): Path<u64>) {
    tokio::time::sleep(Duration::from_millis(millis)).await;
}

/// Serves on loopback, on a thread of its own, until it is dropped.
pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    _runtime: Runtime,
}

impl Server {
    pub(crate) fn start(side: Side) -> Result<Self, BoxError> {
        let mut settings = runtime::Builder::new_multi_thread();
        let runtime = settings.worker_threads(1).enable_all().build()?;
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0"))?;
        let address = listener.local_addr()?;
        runtime.spawn(side.serve(listener));
        Ok(Self {
            address,
            _runtime: runtime,
        })
    }
}
