//! Calls the server layer without a server.

use std::convert::Infallible;
use std::future::pending;
use std::sync::{Arc, OnceLock};

use axum::http::{HeaderName, HeaderValue, Request, Response};
use taskgroup::{Ctx, DeadlineLayer};
use tokio::time::{Instant, sleep};
use tower::{Layer, Service, service_fn};

use crate::support::*;

pub(crate) const MILLIS: HeaderName = HeaderName::from_static("x-timeout-ms");
pub(crate) const TIMED_OUT: &str = "request ran out of time";

pub(crate) type Answer = Response<String>;

pub(crate) fn layer(millis: u64) -> DeadlineLayer {
    DeadlineLayer::new(ms(millis)).header(MILLIS)
}

pub(crate) fn request(headers: &[(&str, &str)]) -> Request<()> {
    let mut request = Request::get("/users?key=secret");
    for (name, value) in headers {
        request = request.header(*name, HeaderValue::from_bytes(value.as_bytes()).unwrap());
    }
    request.body(()).unwrap()
}

/// Hands `request` to the layer at once. `handler` runs as the result is polled.
pub(crate) fn send<F: Future<Output = Answer>>(
    layer: &DeadlineLayer,
    request: Request<()>,
    handler: F,
) -> impl Future<Output = Answer> + use<F> {
    let mut handler = Some(handler);
    let inner = service_fn(move |_| {
        let handler = handler.take().unwrap();
        async { Ok::<_, Infallible>(handler.await) }
    });
    let answer = layer.layer(inner).call(request);
    async { answer.await.unwrap() }
}

/// Like `send`, with no headers. Gives the status, and the milliseconds from now until it came.
pub(crate) fn call<F: Future<Output = Answer>>(
    layer: &DeadlineLayer,
    handler: F,
) -> impl Future<Output = (u16, u128)> + use<F> {
    let (start, answer) = (Instant::now(), send(layer, request(&[]), handler));
    async move { (answer.await.status().as_u16(), start.elapsed().as_millis()) }
}

pub(crate) fn status(code: u16) -> Answer {
    let answer = Response::builder().status(code);
    answer.body("from the handler".to_owned()).unwrap()
}

pub(crate) async fn ok_after(millis: u64) -> Answer {
    sleep(ms(millis)).await;
    status(200)
}

pub(crate) async fn must_not_start() -> Answer {
    panic!("the handler started")
}

/// Keeps a handler's context for the test to look at.
#[derive(Clone, Default)]
pub(crate) struct Seen(Arc<OnceLock<Ctx>>);

impl Seen {
    pub(crate) async fn then(self, handler: impl Future<Output = Answer>) -> Answer {
        self.0.set(Ctx::current()).unwrap();
        handler.await
    }

    pub(crate) fn hang(&self) -> impl Future<Output = Answer> + use<> {
        self.clone().then(pending())
    }

    pub(crate) fn ctx(&self) -> &Ctx {
        self.0.get().expect("the handler has started")
    }
}
