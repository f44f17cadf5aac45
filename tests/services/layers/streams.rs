//! The service of `docs/services.md`, with real servers and clients on loopback.

mod grpc;
mod http;
mod late;
mod no_body;

use std::future::pending;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use axum::body::Body;
use axum::http::{Request, Response, Version};
use futures::{Stream, StreamExt, stream};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use taskgroup::{
    BoxError, Ctx, DeadlineLayer, Error, Lifecycle, OnError, Spawner, Stages,
    StreamingDeadlineLayer,
};
use tokio::net::{TcpListener, TcpStream};
use tokio::spawn;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Duration, sleep};

use super::direct_calls::MILLIS;
use crate::support::*;

const VERSIONS: [Version; 2] = [Version::HTTP_11, Version::HTTP_2];

/// Counts its users, and those that it still had when it closed or got afterwards.
#[derive(Default)]
struct Db {
    users: Alive,
    rows_read: AtomicUsize,
    is_closed: AtomicBool,
    late_uses: AtomicUsize,
    /// The context of the first query.
    first_ctx: OnceLock<Ctx>,
}

impl Db {
    /// An endless query, with a row every millisecond.
    fn rows(self: &Arc<Self>) -> impl Stream<Item = ()> + Send + use<> {
        let (db, user) = (Arc::clone(self), self.users.guard());
        stream::repeat(()).then(|()| sleep(ms(1))).map(move |()| {
            let _ = &user;
            db.rows_read.fetch_add(1, SeqCst);
            db.first_ctx.get_or_init(Ctx::current);
            (db.late_uses).fetch_add(db.is_closed.load(SeqCst).into(), SeqCst);
        })
    }

    fn close(&self) {
        self.is_closed.store(true, SeqCst);
        self.late_uses.fetch_add(self.users.count(), SeqCst);
    }

    /// Waits until no query is left, and gives the cause of the first one's context.
    async fn released(&self) -> taskgroup::Cancelled {
        until(|| self.users.count() == 0).await;
        self.first_ctx.get().unwrap().cause().unwrap()
    }
}

/// What a server is made from.
struct Parts {
    db: Arc<Db>,
    stopping: Ctx,
    requests: Spawner,
    finite: StreamingDeadlineLayer,
    endless: StreamingDeadlineLayer,
    listener: TcpListener,
}

async fn serve_until(ctx: Ctx, listener: TcpListener, app: axum::Router) -> Result<(), BoxError> {
    let its_turn = async move { _ = ctx.cancelled().await };
    let server = axum::serve(listener, app);
    Ok(server.with_graceful_shutdown(its_turn).await?)
}

struct Service {
    address: SocketAddr,
    db: Arc<Db>,
    stopping: Ctx,
    run: JoinHandle<Result<(), Error>>,
}

impl Service {
    /// `serve` gets the context that is cancelled at the server's turn.
    async fn start<F: Future<Output = Result<(), BoxError>> + Send + 'static>(
        server_grace: Duration,
        serve: impl FnOnce(Parts, Ctx) -> F + Send + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, db) = (listener.local_addr().unwrap(), Arc::new(Db::default()));
        let (its_db, (report, started)) = (Arc::clone(&db), oneshot::channel());
        let run = spawn(
            Lifecycle::new().run(pending::<()>(), async move |stages: Stages| {
                let db = Arc::clone(&its_db);
                stages.on_stop("db", HOUR, async move {
                    its_db.close();
                    Ok(())
                });
                let requests = stages.add_with(builder().name("requests").on_error(OnError::Log));
                let http = stages.add("http");
                let finite = DeadlineLayer::new(HOUR).header(MILLIS);
                let endless = DeadlineLayer::new(Duration::MAX).group(&http, ms(50));
                let parts = Parts {
                    db,
                    stopping: stages.stopping().clone(),
                    finite: finite.group(&requests, Duration::ZERO).streaming(),
                    endless: endless.streaming(),
                    requests,
                    listener,
                };
                http.spawn_graceful(server_grace, |ctx| serve(parts, ctx));
                _ = report.send(stages.stopping().clone());
                Ok(())
            }),
        );
        let stopping = started.await.unwrap();
        Self {
            address,
            db,
            stopping,
            run,
        }
    }

    /// Sends `request` on a connection of its own.
    async fn send(&self, version: Version, request: Request<Body>) -> Response<Incoming> {
        let io = TokioIo::new(TcpStream::connect(self.address).await.unwrap());
        if version == Version::HTTP_2 {
            let (mut client, connection) =
                http2::handshake(TokioExecutor::new(), io).await.unwrap();
            spawn(connection);
            client.send_request(request).await.unwrap()
        } else {
            let (mut client, connection) = http1::handshake(io).await.unwrap();
            spawn(connection);
            client.send_request(request).await.unwrap()
        }
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// Stops the service, and checks that nothing had the database once its clean-up began.
    async fn stop(self) -> Result<(), Error> {
        self.stopping.cancel();
        let result = unless_hung(self.run).await.unwrap();
        assert!(self.db.is_closed.load(SeqCst), "{result:?}");
        assert_eq!(self.db.late_uses.load(SeqCst), 0);
        result
    }
}
