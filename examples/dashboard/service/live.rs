//! The number of views as it changes, for clients that stay connected.

use std::time::Duration;

use anyhow::Result;
use axum::extract::State;
use axum::extract::ws::{CloseFrame, Message, WebSocket, WebSocketUpgrade, close_code};
use axum::response::sse::{Event, Sse};
use axum::response::{IntoResponse, Response};
use futures::{Stream, StreamExt, stream};
use taskgroup::{Ctx, Spawner};
use tokio::time::{MissedTickBehavior, interval};

use super::STREAM_GRACE;
use super::store::Store;

const SEND_EVERY: Duration = Duration::from_millis(250);
/// How long a client has to answer our close frame.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(super) struct LiveViews {
    pub(super) store: Store,
    pub(super) stopping: Ctx,
    pub(super) sockets: Spawner<(), anyhow::Error>,
}

fn counts(store: Store) -> impl Stream<Item = Result<String>> {
    let mut ticks = interval(SEND_EVERY);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    stream::poll_fn(move |cx| ticks.poll_tick(cx).map(Some))
        .map(move |_| Ok(format!("{} views", store.views()?)))
}

/// The stream ends as soon as the stop begins, so the client sees a clean end and can reconnect.
pub(super) async fn events(State(live): State<LiveViews>) -> Response {
    let events = counts(live.store).map(|count| count.map(|text| Event::default().data(text)));
    Sse::new(events.take_until(async move { live.stopping.cancelled().await })).into_response()
}

/// axum runs the closure in a task that the stop knows nothing of, so it only hands the socket on.
pub(super) async fn socket(State(live): State<LiveViews>, upgrade: WebSocketUpgrade) -> Response {
    upgrade.on_upgrade(async move |socket| {
        let task = live.sockets.named("WebSocket");
        task.spawn_graceful(STREAM_GRACE, |_| {
            send_counts(socket, live.store, live.stopping)
        });
    })
}

/// It closes the socket as soon as the stop begins, because over HTTP/2 the server waits for that.
/// A client that leaves is no failure.
async fn send_counts(mut socket: WebSocket, store: Store, stopping: Ctx) -> Result<()> {
    let mut counts = counts(store);
    loop {
        let is_open = tokio::select! {
            _ = stopping.cancelled() => break,
            Some(count) = counts.next() => socket.send(Message::text(count?)).await.is_ok(),
            received = socket.recv() => matches!(received, Some(Ok(_))),
        };
        if !is_open {
            return Ok(());
        }
    }
    let going_away = CloseFrame {
        code: close_code::AWAY,
        reason: "the server is stopping".into(),
    };
    if socket.send(Message::Close(Some(going_away))).await.is_ok() {
        // Closing with input unread would reset the connection, which can lose the close frame.
        _ = taskgroup::timeout(CLOSE_TIMEOUT, socket.count()).await;
    }
    Ok(())
}
