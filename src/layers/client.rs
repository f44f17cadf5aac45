use std::task::{Context, Poll};

use http::{HeaderName, Request};
use tower_layer::Layer;
use tower_service::Service;

use super::headers::TimeoutHeaders;
use crate::ctx::Ctx;

/// Writes the time that is left in [`Ctx::current`] into each request of an HTTP or gRPC client,
/// for a [`DeadlineLayer`](crate::DeadlineLayer) or any gRPC server to read. This needs the
/// feature `tower`.
///
/// The time goes into `grpc-timeout`, whatever the protocol, and into the
/// [header that you name](Self::header). It is rounded down, but never to zero, which some servers
/// read as no timeout: the least is `1n`, and `1` in your header. A shorter timeout that is already
/// in the header stays, and a longer or malformed one is replaced. If the context has no deadline,
/// the request is left as it is.
///
/// The layer only writes headers, and does not stop the call. It reads the context when it is
/// called, so put it outside any layer that moves requests to another task, such as tower's
/// `Buffer`, and inside any that retries them. The time that a request then waits in a queue, such
/// as that of tonic's `Channel`, is not taken off the header.
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use taskgroup::{Ctx, PropagateDeadlineLayer};
/// use tonic::transport::Channel;
/// use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
///
/// async fn check(channel: Channel) -> Result<(), tonic::Status> {
///     let channel = tower::ServiceBuilder::new()
///         .layer(PropagateDeadlineLayer::new())
///         .service(channel);
///     let mut client = HealthClient::new(channel);
///
///     // In a handler or a task, the current context has its deadline already.
///     let ctx = Ctx::current().with_timeout(Duration::from_secs(2));
///     ctx.scope(client.check(HealthCheckRequest::default())).await?;
///     Ok(())
/// }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "a layer does nothing until it is added to a service"]
pub struct PropagateDeadlineLayer {
    headers: TimeoutHeaders,
}

impl PropagateDeadlineLayer {
    /// Makes a layer that writes `grpc-timeout`.
    pub fn new() -> Self {
        Self::default()
    }

    /// Also writes the time into the header `name`, as a whole number of milliseconds. A second
    /// call replaces the first.
    ///
    /// # Panics
    ///
    /// Panics if `name` is `grpc-timeout`, which has a format of its own and is always written.
    #[track_caller]
    pub fn header(mut self, name: HeaderName) -> Self {
        self.headers = TimeoutHeaders::with_millis_in(name);
        self
    }
}

impl<S> Layer<S> for PropagateDeadlineLayer {
    type Service = PropagateDeadlineService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        let headers = self.headers.clone();
        PropagateDeadlineService { inner, headers }
    }
}

/// The service that [`PropagateDeadlineLayer`] makes. This needs the feature `tower`.
#[derive(Clone, Debug)]
pub struct PropagateDeadlineService<S> {
    inner: S,
    headers: TimeoutHeaders,
}

impl<S: Service<Request<B>>, B> Service<Request<B>> for PropagateDeadlineService<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<B>) -> S::Future {
        if let Some(left) = Ctx::current().remaining() {
            self.headers.shorten(request.headers_mut(), left);
        }
        self.inner.call(request)
    }
}
