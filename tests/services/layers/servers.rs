//! Real servers on loopback, which end with their runtime.

use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use futures::stream::Empty;
use taskgroup::{Ctx, DeadlineLayer, PropagateDeadlineLayer, PropagateDeadlineService};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic::{Request, Response, Status};
use tonic_health::pb::health_client::HealthClient;
use tonic_health::pb::health_server::{Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tower::ServiceBuilder;

pub(crate) type Client = HealthClient<PropagateDeadlineService<Channel>>;

async fn listen() -> (TcpListener, String) {
    let loopback = SocketAddr::from(([127, 0, 0, 1], 0));
    let listener = TcpListener::bind(loopback).await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    (listener, url)
}

pub(crate) async fn serve_http(app: Router) -> String {
    let (listener, url) = listen().await;
    tokio::spawn(axum::serve(listener, app).into_future());
    url
}

pub(crate) async fn serve_grpc(layer: DeadlineLayer, service: HealthServer<impl Health>) -> String {
    let (listener, url) = listen().await;
    let mut server = Server::builder().accept_http1(true).layer(layer);
    let incoming = TcpIncoming::from(listener);
    tokio::spawn(server.add_service(service).serve_with_incoming(incoming));
    url
}

pub(crate) fn http_client() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().build().unwrap()
}

pub(crate) async fn grpc_client(url: String) -> Client {
    let channel = Channel::from_shared(url).unwrap().connect().await.unwrap();
    let layers = ServiceBuilder::new().layer(PropagateDeadlineLayer::new());
    HealthClient::new(layers.service(channel))
}

pub(crate) async fn check(mut client: Client) -> Result<Response<HealthCheckResponse>, Status> {
    client.check(HealthCheckRequest::default()).await
}

/// Moves the clock of a current-thread runtime on, so that no test races a short deadline.
pub(crate) async fn skip(time: Duration) {
    tokio::time::pause();
    tokio::time::advance(time).await;
    tokio::time::resume();
}

/// A handler that has begun.
pub(crate) struct Visit {
    pub(crate) ctx: Ctx,
    pub(crate) time_left: Duration,
    handler: oneshot::Receiver<()>,
}

impl Visit {
    /// Waits until the handler has been dropped, and returns its context.
    pub(crate) async fn ended(self) -> Ctx {
        self.handler.await.unwrap_err();
        self.ctx
    }
}

/// A service that reports each visit, and then calls the next service or else hangs.
#[derive(Clone)]
pub(crate) struct Hop {
    visits: mpsc::UnboundedSender<Visit>,
    next: Option<Client>,
}

impl Hop {
    pub(crate) fn new(next: Option<Client>) -> (Self, mpsc::UnboundedReceiver<Visit>) {
        let (visits, reports) = mpsc::unbounded_channel();
        (Self { visits, next }, reports)
    }

    pub(crate) async fn handle(&self) -> Result<Response<HealthCheckResponse>, Status> {
        let (ctx, (_running, handler)) = (Ctx::current(), oneshot::channel());
        let visit = Visit {
            time_left: ctx.remaining().unwrap(),
            ctx,
            handler,
        };
        assert!(self.visits.send(visit).is_ok());
        match &self.next {
            Some(next) => check(next.clone()).await,
            None => std::future::pending().await,
        }
    }
}

#[tonic::async_trait]
impl Health for Hop {
    type WatchStream = Empty<Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        let extension = request.extensions().get::<Ctx>().unwrap();
        assert_eq!(extension.deadline(), Ctx::current().deadline());
        self.handle().await
    }

    async fn watch(
        &self,
        _: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        Err(Status::unimplemented("a hop only checks"))
    }
}
