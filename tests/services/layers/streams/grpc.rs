//! Streaming calls to tonic, with its own client and with gRPC-Web.

use std::convert::Infallible;

use axum::http::uri::PathAndQuery;
use futures::stream::BoxStream;
use http_body_util::BodyExt;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Channel, Server};
use tonic::{Code, Status, Streaming};
use tonic_prost::ProstCodec;
use tonic_web::GrpcWebLayer;
use tower::layer::util::Identity;
use tower::service_fn;

use super::*;
use crate::services::layers::servers::skip;

type Codec = ProstCodec<u32, u32>;

const WATCH: &str = "/rows/Watch";
const ECHO: &str = "/rows/Echo";

/// `Watch` streams rows for ever. `Echo` is bidirectional, and sends each message back.
async fn rows(db: Arc<Db>, request: Request<tonic::body::Body>) -> Response<tonic::body::Body> {
    let is_watch = request.uri().path() == WATCH;
    let handler = service_fn(move |request: tonic::Request<Streaming<u32>>| {
        let answers: BoxStream<_> = match is_watch {
            true => stream::repeat(Ok(7)).boxed(),
            false => request.into_inner().boxed(),
        };
        let answers = db.rows().zip(answers).map(|((), answer)| answer);
        // Like a stream that a task feeds, it ends as if all were well once it is cancelled.
        let answers = answers.take_until(async { Ctx::current().cancelled().await });
        async { Ok::<_, Status>(tonic::Response::new(answers)) }
    });
    let mut grpc = tonic::server::Grpc::new(Codec::default());
    grpc.streaming(handler, request).await
}

macro_rules! serve {
    ($parts:ident => $outer:expr, $inner:expr) => {
        async |$parts: Parts, ctx: Ctx| {
            let service = service_fn(move |request| {
                let answer = rows(Arc::clone(&$parts.db), request);
                async { Ok::<_, Infallible>(answer.await) }
            });
            let server = Server::builder().accept_http1(true);
            let server = server.layer($outer).layer($inner);
            let incoming = TcpIncoming::from($parts.listener);
            let its_turn = async move { _ = ctx.cancelled().await };
            Ok((server.serve_with_incoming_shutdown(service, incoming, its_turn)).await?)
        }
    };
}

async fn start() -> Service {
    Service::start(HOUR, serve!(parts => parts.endless, Identity::new())).await
}

/// Sends one message, and for `Echo` keeps its side open. Returns at the first answer.
async fn call(service: &Service, path: &'static str, timeout: Option<Duration>) -> Streaming<u32> {
    let channel = Channel::from_shared(service.url("")).unwrap();
    let mut client = tonic::client::Grpc::new(channel.connect().await.unwrap());
    let messages = stream::iter([7]).chain(stream::pending());
    let mut request = tonic::Request::new(messages.take(if path == WATCH { 1 } else { 2 }));
    timeout.inspect(|&timeout| request.set_timeout(timeout));
    client.ready().await.unwrap();
    let call = client.streaming(request, PathAndQuery::from_static(path), Codec::default());
    let mut answers = call.await.unwrap().into_inner();
    assert_eq!(answers.message().await.unwrap(), Some(7));
    answers
}

async fn final_code(mut answers: Streaming<u32>) -> Code {
    loop {
        match unless_hung(answers.message()).await {
            Ok(Some(_)) => {}
            Ok(None) => return Code::Ok,
            Err(status) => return status.code(),
        }
    }
}

#[tokio::test]
async fn a_stream_ends_with_deadline_exceeded_at_its_callers_deadline() {
    for path in [WATCH, ECHO] {
        let service = start().await;
        let answers = call(&service, path, Some(HOUR)).await;
        skip(HOUR).await;
        assert_eq!(final_code(answers).await, Code::DeadlineExceeded);
        assert!(service.db.released().await.is_timeout());
        service.stop().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_stream_ends_with_unavailable_at_the_stop() {
    for path in [WATCH, ECHO] {
        let service = start().await;
        let answers = call(&service, path, None).await;
        let (stopped, code) = tokio::join!(service.stop(), final_code(answers));
        stopped.unwrap();
        assert_eq!(code, Code::Unavailable);
    }
}

#[tokio::test]
async fn a_caller_that_leaves_cancels_the_context_of_its_stream() {
    let service = start().await;
    drop(call(&service, WATCH, None).await);
    let cause = service.db.released().await;
    assert_eq!(cause.reason(), Some("the request was dropped"));
}

#[tokio::test]
async fn grpc_web_gets_the_same_trailers_in_either_order_of_the_layers() {
    let cases = VERSIONS.into_iter().flat_map(|version| {
        let kinds = ["application/grpc-web", "application/grpc-web-text"];
        kinds.map(|kind| [(version, kind, true), (version, kind, false)])
    });
    for (version, kind, times_out) in cases.flatten() {
        let mut endings = Vec::new();
        for service in [
            Service::start(HOUR, serve!(parts => GrpcWebLayer::new(), parts.endless)).await,
            Service::start(HOUR, serve!(parts => parts.endless, GrpcWebLayer::new())).await,
        ] {
            let request = Request::post(service.url(WATCH))
                .header("content-type", kind)
                .header("accept", kind)
                .header("grpc-timeout", "1H");
            let request = request.body(Body::empty()).unwrap();
            let mut body = service.send(version, request).await.into_body();
            let message = body.frame().await.unwrap().unwrap().into_data().unwrap();
            let message = &message[..if kind.ends_with("text") { 12 } else { 7 }];
            if times_out {
                skip(HOUR).await;
            }
            let (stopped, rest) = tokio::join!(service.stop(), body.collect());
            stopped.unwrap();
            let mut rest = rest.unwrap().to_bytes();
            while rest.starts_with(message) {
                rest = rest.slice(message.len()..);
            }
            endings.push(rest);
        }
        assert_eq!(endings[0], endings[1]);
        if kind == "application/grpc-web" {
            let status = format!("grpc-status:{}\r\n", if times_out { 4 } else { 14 });
            assert!(endings[0][0] == 0x80 && endings[0][5..].starts_with(status.as_bytes()));
        }
    }
}
