use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http::{Request, Response};
use http_body::Body;
use pin_project_lite::pin_project;
use tower_layer::Layer;
use tower_service::Service;

use super::body::DeadlineBody;
use super::future::DeadlineFuture;
use super::server::DeadlineLayer;
use crate::error::BoxError;

/// A [`DeadlineLayer`] whose requests last until their response bodies have ended.
/// [`DeadlineLayer::streaming`] makes one. This needs the feature `tower`.
///
/// The handler and the body share one deadline, so give routes with endless streams a layer of
/// their own, with `Duration::MAX`. The request's [`Ctx`](crate::Ctx) is
/// [current](crate::Ctx::current) in the body, and is cancelled if the server drops the body before
/// its end, as it does when the client leaves. With a [group](DeadlineLayer::group), the body is a
/// part of the request's task: it keeps the request's slot, and has the same grace.
///
/// A server sends no body in answer to `HEAD`, for a successful `CONNECT`, or with the status 1xx,
/// 204 or 304. Such an answer is complete with its head, so dropping its body cancels nothing.
///
/// # Examples
///
/// ```
/// use std::{convert::Infallible, time::Duration};
/// use axum::response::sse::{Event, Sse};
/// use axum::{Router, routing::get};
/// use futures::{StreamExt, stream};
/// use taskgroup::{DeadlineLayer, Spawner};
///
/// fn routes(group: &Spawner) -> Router {
///     let ticks = async || {
///         let ticks = stream::repeat(()).then(|()| tokio::time::sleep(Duration::from_secs(1)));
///         Sse::new(ticks.map(|()| Ok::<_, Infallible>(Event::default().data("tick"))))
///     };
///     // A second after `group` is cancelled, the streams that are left are cut.
///     let endless = DeadlineLayer::new(Duration::MAX).group(group, Duration::from_secs(1));
///     Router::new().route("/ticks", get(ticks)).layer(endless.streaming())
/// }
/// ```
///
/// [Running a service](crate::guide::services#streams) shows how a stream ends cleanly at the stop.
///
/// # A body that is cut
///
/// At the deadline, or at the end of the grace, the `Ctx` is cancelled and the body is dropped.
/// That also happens if the server is not polling the body, because its client has stopped reading.
/// The client can tell that the answer is incomplete:
///
/// | The response's content type | How the body ends |
/// |---|---|
/// | gRPC | With trailers that say `DEADLINE_EXCEEDED`, or `UNAVAILABLE` at the end of the grace |
/// | gRPC-Web | The same. This layer may be inside or outside tonic-web's. |
/// | Any other | With a [`Cancelled`](crate::Cancelled) as its error. The server then resets the HTTP/2 stream, or closes the HTTP/1 connection. |
///
/// A gRPC body also ends with the error if trailers cannot follow: in the middle of a message, or
/// if the response has a fixed length or a `content-encoding`. An HTTP/1.0 client can notice a cut
/// only if the response has a length.
///
/// A body that ends or fails after the deadline counts as cut, because it may have stopped only for
/// its cancelled `Ctx`. The exception is a body of a known length that gives all its bytes. So a
/// late answer that is in memory is still sent, but a late gRPC answer ends with
/// `DEADLINE_EXCEEDED`.
///
/// The client gets a response all the same. If the handler answers when the time is already up, and
/// the body would end with the error, the layer answers 504 in its place, or 503 at the end of the
/// grace. That is what becomes of a late answer that a layer inside this one compresses, since it has
/// no known length. If a body is cut just after the handler has answered, it is dropped at once, but
/// its error waits for up to 50 ms so that the server can send the head first.
///
/// If streaming layers are nested, the first one that cuts a body logs that.
///
/// The layer cannot close a connection. A client that has stopped reading keeps its socket after its
/// body has been cut.
#[derive(Clone, Debug)]
#[must_use = "a layer does nothing until it is added to a service"]
pub struct StreamingDeadlineLayer(pub(super) DeadlineLayer);

impl<S> Layer<S> for StreamingDeadlineLayer {
    type Service = StreamingDeadlineService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        let layer = self.0.clone();
        StreamingDeadlineService { inner, layer }
    }
}

/// The service that [`StreamingDeadlineLayer`] makes. This needs the feature `tower`.
///
/// # Panics
///
/// A call panics outside a tokio runtime with timers enabled.
#[derive(Clone, Debug)]
pub struct StreamingDeadlineService<S> {
    inner: S,
    layer: DeadlineLayer,
}

impl<S, RequestBody, B> Service<Request<RequestBody>> for StreamingDeadlineService<S>
where
    S: Service<Request<RequestBody>, Response = Response<B>>,
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response<DeadlineBody<B>>;
    type Error = S::Error;
    type Future = StreamingDeadlineFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        let head = self.layer.call(&mut self.inner, request);
        StreamingDeadlineFuture { head }
    }
}

pin_project! {
    /// The response future of a [`StreamingDeadlineService`]. This needs the feature `tower`.
    ///
    /// # Cancel safety
    ///
    /// Dropping it cancels the request's [`Ctx`](crate::Ctx), and drops the handler.
    #[must_use = "futures do nothing unless you `.await` or poll them"]
    pub struct StreamingDeadlineFuture<F> {
        #[pin]
        head: DeadlineFuture<F>,
    }
}

impl<F, B, E> Future for StreamingDeadlineFuture<F>
where
    F: Future<Output = Result<Response<B>, E>>,
    B: Body<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Output = Result<Response<DeadlineBody<B>>, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().head.poll_answer(cx, |response, request| {
            let (mut parts, body) = response.into_parts();
            let body = DeadlineBody::new(body, &mut parts, request)?;
            Ok(Response::from_parts(parts, body))
        })
    }
}

impl<F> fmt::Debug for StreamingDeadlineFuture<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StreamingDeadlineFuture")
            .finish_non_exhaustive()
    }
}
