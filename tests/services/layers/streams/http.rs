//! Downloads, event streams and WebSockets from axum, over HTTP/1.1 and HTTP/2.

use std::convert::Infallible;

use axum::Router;
use axum::body::Bytes;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::extract::{Path, State};
use axum::response::sse::{Event, Sse};
use axum::routing::{any, get};
use futures::SinkExt;
use http_body_util::BodyExt;
use tokio_tungstenite::tungstenite;

use super::*;
use crate::services::layers::servers::skip;
use crate::support::websocket;

const CHUNK: &[u8] = &[b'x'; 256 * 1024];

async fn download(State(db): State<Arc<Db>>, Path(chunks): Path<usize>) -> Body {
    Body::from_stream(db.rows().take(chunks).map(|()| Ok::<_, Infallible>(CHUNK)))
}

/// It needs no HTTP/2 window update. One that reaches a server which has just closed its socket
/// resets the connection, and the client loses what it has not read yet.
async fn small_download(State(db): State<Arc<Db>>) -> Body {
    Body::from_stream(db.rows().take(100).map(|()| Ok::<_, Infallible>("x")))
}

fn events(db: &Arc<Db>) -> impl Stream<Item = Result<Event, Infallible>> + use<> {
    db.rows().map(|()| Ok(Event::default().data("row")))
}

async fn answer_with_rows(
    mut socket: WebSocket,
    db: Arc<Db>,
    stopping: Ctx,
) -> Result<(), BoxError> {
    let mut rows = Box::pin(db.rows());
    while let Ok(Some(message)) = stopping.run(socket.recv()).await {
        rows.next().await;
        socket.send(message?).await?;
    }
    let (code, reason) = (close_code::AWAY, "stopping".into());
    let going_away = Message::Close(Some(CloseFrame { code, reason }));
    Ok(socket.send(going_away).await?)
}

async fn serve(parts: Parts, ctx: Ctx) -> Result<(), BoxError> {
    let (stopping, requests) = (parts.stopping, parts.requests);
    let sockets_stopping = stopping.clone();
    let watching = async move |State(db)| {
        Sse::new(events(&db).take_until(async move { stopping.cancelled().await }))
    };
    let socket = async move |State(db), upgrade: WebSocketUpgrade| {
        upgrade.on_upgrade(async move |socket| {
            requests.spawn_graceful(HOUR, |_| answer_with_rows(socket, db, sockets_stopping));
        })
    };
    let app = Router::new()
        .route("/watching", get(watching))
        .route("/deaf", get(async |State(db)| Sse::new(events(&db))))
        .route("/socket", any(socket))
        .route("/endless/{chunks}", get(download))
        .layer(parts.endless)
        .route("/small", get(small_download).layer(parts.finite.clone()))
        .route("/download/{chunks}", get(download).layer(parts.finite))
        .with_state(parts.db);
    serve_until(ctx, parts.listener, app).await
}

/// Returns once the first frame has come.
async fn open(service: &Service, version: Version, path: &str) -> (Bytes, Incoming) {
    let request = Request::get(service.url(path)).body(Body::empty());
    let answer = service.send(version, request.unwrap()).await;
    assert_eq!((answer.status().as_u16(), answer.version()), (200, version));
    let mut body = answer.into_body();
    let first = body.frame().await.unwrap().unwrap();
    (first.into_data().unwrap(), body)
}

async fn length(mut body: Incoming) -> hyper::Result<usize> {
    let mut length = 0;
    while let Some(frame) = body.frame().await {
        length += frame?.into_data().unwrap().len();
    }
    Ok(length)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_download_gets_its_grace() {
    for version in VERSIONS {
        let service = Service::start(HOUR, serve).await;
        let (first, body) = open(&service, version, "/small").await;
        let (stopped, rest) = tokio::join!(service.stop(), length(body));
        stopped.unwrap();
        assert_eq!(first.len() + rest.unwrap(), 100);
    }
}

#[tokio::test]
async fn an_event_stream_ends_cleanly_if_it_watches_the_stop_and_is_cut_if_it_does_not() {
    for version in VERSIONS {
        for path in ["/watching", "/deaf"] {
            let service = Service::start(HOUR, serve).await;
            let (first, body) = open(&service, version, path).await;
            assert!(first.starts_with(b"data: row"));
            let (stopped, rest) = tokio::join!(service.stop(), length(body));
            stopped.unwrap();
            assert_eq!(rest.is_ok(), path == "/watching", "{version:?} {path}");
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_download_that_outlasts_the_servers_grace_is_cut() {
    for version in VERSIONS {
        let service = Service::start(ms(50), serve).await;
        let (_, body) = open(&service, version, "/download/1000000").await;
        let (stopped, rest) = tokio::join!(service.stop(), length(body));
        assert!(stopped.unwrap_err().to_string().contains("its grace"));
        rest.unwrap_err();
    }
}

#[tokio::test]
async fn a_client_that_leaves_cancels_the_context_of_its_body() {
    for version in VERSIONS {
        let service = Service::start(HOUR, serve).await;
        drop(open(&service, version, "/deaf").await);
        let cause = service.db.released().await;
        assert_eq!(cause.reason(), Some("the request was dropped"));
        service.stop().await.unwrap();
    }
}

/// Returns once the buffers between the body and a client that does not read are full.
async fn stall(service: &Service, version: Version, route: &str) -> Incoming {
    let (_, body) = open(service, version, &format!("/{route}/1000000")).await;
    loop {
        let rows = service.db.rows_read.load(SeqCst);
        // In steps, so that a pause of the whole process does not pass for full buffers.
        for _ in 0..10 {
            sleep(ms(10)).await;
        }
        if service.db.rows_read.load(SeqCst) == rows {
            return body;
        }
    }
}

#[tokio::test]
async fn the_body_of_a_client_that_has_stopped_reading_is_dropped_at_its_deadline() {
    for version in VERSIONS {
        let service = Service::start(HOUR, serve).await;
        let body = stall(&service, version, "download").await;
        skip(HOUR).await;
        assert!(service.db.released().await.is_timeout());
        length(body).await.unwrap_err();
        service.stop().await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_body_of_a_client_that_has_stopped_reading_is_dropped_at_the_stop() {
    for version in VERSIONS {
        for route in ["download", "endless"] {
            let service = Service::start(ms(100), serve).await;
            let body = stall(&service, version, route).await;
            let error = service.stop().await.unwrap_err();
            assert!(error.to_string().contains("its grace"), "{error}");
            length(body).await.unwrap_err();
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_websocket_gets_a_close_frame_before_the_database_closes() {
    for version in VERSIONS {
        let service = Service::start(ms(10_000), serve).await;
        let connect = async || {
            let mut socket = websocket::connect(&service.url("/socket"), version).await;
            socket.send("hello".into()).await.unwrap();
            assert_eq!(socket.next().await.unwrap().unwrap(), "hello".into());
            socket
        };
        // This one's task fails, which must not stop the service.
        drop(connect().await);
        until(|| service.db.users.count() == 0).await;

        let mut socket = connect().await;
        service.stop().await.unwrap();
        let last = socket.next().await.unwrap().unwrap();
        let tungstenite::Message::Close(Some(frame)) = last else {
            panic!("{last:?}")
        };
        assert_eq!(u16::from(frame.code), close_code::AWAY);
    }
}
