//! A WebSocket client for HTTP/1.1 and HTTP/2.

use axum::body::Body;
use axum::http::{Request, Uri, Version};
use hyper::client::conn::{http1, http2};
use hyper::ext::Protocol;
use hyper::upgrade::{self, Upgraded};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::protocol::Role;

/// Opens a socket to an `http` URL, on a connection of its own.
pub(crate) async fn connect(url: &str, version: Version) -> WebSocketStream<TokioIo<Upgraded>> {
    let url: Uri = url.parse().unwrap();
    let address = url.authority().unwrap().as_str();
    let io = TokioIo::new(TcpStream::connect(address).await.unwrap());
    let request = Request::builder().header("sec-websocket-version", "13");
    let answer = if version == Version::HTTP_2 {
        let (mut client, connection) = http2::handshake(TokioExecutor::new(), io).await.unwrap();
        tokio::spawn(connection);
        let request = request.method("CONNECT").uri(&url);
        let request = request.extension(Protocol::from_static("websocket"));
        client
            .send_request(request.body(Body::empty()).unwrap())
            .await
    } else {
        let (mut client, connection) = http1::handshake(io).await.unwrap();
        tokio::spawn(connection.with_upgrades());
        let request = (request.uri(url.path()).header("host", address))
            .header("connection", "upgrade")
            .header("upgrade", "websocket")
            .header("sec-websocket-key", generate_key());
        client
            .send_request(request.body(Body::empty()).unwrap())
            .await
    };
    let answer = answer.unwrap();
    assert!(matches!(answer.status().as_u16(), 101 | 200), "{answer:?}");
    let io = TokioIo::new(upgrade::on(answer).await.unwrap());
    WebSocketStream::from_raw_socket(io, Role::Client, None).await
}
