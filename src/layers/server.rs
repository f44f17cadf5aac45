use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::{HeaderName, Request, Response};
use tower_layer::Layer;
use tower_service::Service;

use super::future::{DeadlineFuture, Handling};
use super::headers::TimeoutHeaders;
use super::refusal::{Protocol, Refusal};
use super::request::{RequestLine, RunningRequest};
use super::streaming::StreamingDeadlineLayer;
use crate::base::catch_and_log;
use crate::base::shim::Instant;
use crate::ctx::Ctx;
use crate::engine::{ExternalSpawner, is_any_running};
use crate::group::Spawner;
use crate::time::{deadline_after, earlier};

/// Gives each request of an HTTP or gRPC server a [`Ctx`] with a deadline. This needs the feature
/// `tower`.
///
/// A request's timeout is the shortest of the layer's own, the `grpc-timeout` header, and the
/// [header that you name](Self::header). So a caller can shorten it, and never lengthen it. The
/// `Ctx` is [current](Ctx::current) in the handler, and is also an extension of the request.
///
/// At the deadline, or when the server drops the request because the client has left, the `Ctx`
/// is cancelled and the handler is dropped. The `Ctx` is not cancelled when the handler answers.
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use axum::{Router, routing::get};
/// use taskgroup::{Ctx, DeadlineLayer};
///
/// let layer = DeadlineLayer::new(Duration::from_secs(10));
///
/// let http: Router = Router::new()
///     .route("/", get(async || format!("{:?} left", Ctx::current().remaining())))
///     .layer(layer.clone());
/// let grpc = tonic::transport::Server::builder().layer(layer);
/// ```
///
/// # The layer's own answers
///
/// | When | HTTP | gRPC |
/// |---|---|---|
/// | The deadline has passed | 504 | `DEADLINE_EXCEEDED` |
/// | A timeout header is malformed | 400 | `INVALID_ARGUMENT` |
/// | The [group](Self::group) has been cancelled | 503 | `UNAVAILABLE` |
///
/// They have an empty body, and never hold an error's text. A request is gRPC if its content type
/// is that of gRPC or gRPC-Web. `grpc-timeout` is digits and then `H`, `M`, `S`, `m`, `u` or `n`.
/// If a header is repeated, or holds a list with commas, the shortest value counts. A timeout of
/// zero has already passed, so the handler does not start.
///
/// An answer that the handler has ready at the deadline, or gives late because it blocked its
/// thread, is still sent. The exception is a server error: an `Err` of the inner service, any 5xx
/// status, or gRPC's `CANCELLED`, `UNKNOWN`, `DEADLINE_EXCEEDED`, `INTERNAL` or `UNAVAILABLE`. That
/// is most likely how the handler reports its cancelled work, so it is replaced by the answer for a
/// deadline. An `Err` that comes in time is passed on to the server, and so is a panic.
///
/// A request that runs out of time is [logged](crate::guide::operating#what-is-logged) as the `INFO`
/// event `request ran out of time`, with the paths to its nested work in the field `unfinished`.
/// If the server drops it after its deadline, while the handler still runs, each of several nested
/// layers logs that.
///
/// # Streamed bodies
///
/// Call [`streaming`](Self::streaming) to cover the response body too. Without that, the layer's
/// work ends when the handler answers, so it never cuts a body short. A body can keep a clone of
/// the `Ctx`, which is still cancelled at the deadline. That `Ctx` is not current in the body, and
/// is not cancelled if the client leaves then: the server drops the body instead.
///
/// # With other timeouts
///
/// If the request already has a `Ctx` as an extension, as it does inside another `DeadlineLayer`,
/// the new one has that deadline at the latest.
///
/// tonic enforces `grpc-timeout` too, and reports it as `CANCELLED`. If you add this layer to
/// tonic's `Server`, its deadline comes just before tonic's. As a layer of one service it starts
/// later, and tonic's timer sometimes wins. In tonic's `Channel`, the caller's own timer usually
/// fires before the server's answer arrives, so a tonic client should expect either code.
#[derive(Clone, Debug)]
#[must_use = "a layer does nothing until it is added to a service"]
pub struct DeadlineLayer {
    longest: Duration,
    location: &'static Location<'static>,
    headers: TimeoutHeaders,
    group: Option<Arc<ExternalSpawner>>,
}

impl DeadlineLayer {
    /// Makes a layer that gives a request at most `longest`, from when it reaches the layer. With
    /// `Duration::MAX`, a request has a deadline only if its caller sets one.
    #[track_caller]
    pub fn new(longest: Duration) -> Self {
        Self {
            location: Location::caller(),
            longest,
            headers: TimeoutHeaders::default(),
            group: None,
        }
    }

    /// Also reads a timeout from the header `name`, as a number of milliseconds. A fraction is
    /// rounded down. A second call replaces the first.
    ///
    /// # Panics
    ///
    /// Panics if `name` is `grpc-timeout`, which has a format of its own and is always read.
    #[track_caller]
    pub fn header(mut self, name: HeaderName) -> Self {
        self.headers = TimeoutHeaders::with_millis_in(name);
        self
    }

    /// Makes each request a task of `group` until its handler has ended, although the server
    /// spawned it. The group's wait then covers the handlers, and the groups that they drop. It
    /// covers a streamed body only with [`streaming`](Self::streaming). A second call replaces the
    /// first.
    ///
    /// Once the group is cancelled, requests that have not started get 503. Those in flight have
    /// `grace` to finish, with their [`Ctx`] intact. One that does not finish is dropped and gets
    /// 503, and a `WARN` event has its `method`, its `path` and the work that was `unfinished`. The
    /// timeout of [`shutdown`](crate::TaskGroup::shutdown) cuts the grace short.
    ///
    /// A request leaves no outcome in the group, so its error, panic or timeout is never the
    /// group's failure. In the group's [counts](crate::Counts), those are `failed`. So are a body
    /// that fails or is cut, and an inner layer's own answer. Any other answer has `succeeded`,
    /// whatever its status.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskgroup::{DeadlineLayer, TaskGroup};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), taskgroup::BoxError> {
    /// let requests: TaskGroup = TaskGroup::new();
    /// let layer = DeadlineLayer::new(Duration::from_secs(10))
    ///     .group(&requests.spawner(), Duration::from_secs(5));
    /// let app: axum::Router = axum::Router::new().layer(layer);
    /// // Serve `app` until it is time to stop.
    ///
    /// requests.shutdown(Duration::from_secs(6)).await?;
    /// // No handler is running now, so the database can be closed.
    /// # Ok(()) }
    /// ```
    ///
    /// # The group's settings
    ///
    /// - [`tasks`](crate::TaskGroup::tasks) lists a request by its method and path, as in
    ///   `GET /users`. [`cancel_task`](Spawner::cancel_task) begins that request's grace.
    ///   axum's `Router::nest` strips its prefix from the path before the nested router's layers see
    ///   it. To keep the prefix, add this layer to the outer router.
    /// - Past the [`limit`](crate::Builder::limit), a request waits in the group's queue while its
    ///   deadline runs. The inner service has been called by then, but its future is not polled.
    ///   Every task of the group takes a slot, so leave one for a server that runs in it.
    ///   To keep answering under overload, also set
    ///   [`newest_first_after`](crate::Builder::newest_first_after).
    /// - [`task_timeout`](crate::Builder::task_timeout) is one more bound on a request's timeout.
    ///   Like the others, it counts from the request's arrival, and so includes time in the queue.
    /// - The group's own deadline is not the request's. It cancels the group, and the grace begins.
    #[track_caller]
    pub fn group<E: Send + 'static>(mut self, group: &Spawner<(), E>, grace: Duration) -> Self {
        self.group = Some(Arc::new(group.for_external_tasks(grace)));
        self
    }

    /// Makes each request last until its response body has ended, so that the deadline, the `Ctx`
    /// and the group cover the body too. Call this after the other settings.
    pub fn streaming(self) -> StreamingDeadlineLayer {
        StreamingDeadlineLayer(self)
    }

    pub(super) fn call<S: Service<Request<B>>, B>(
        &self,
        inner: &mut S,
        request: Request<B>,
    ) -> DeadlineFuture<S::Future> {
        let handling = Handling::new(Protocol::of(request.headers()), self.accept(&request));
        DeadlineFuture::new(handling, request, |request| inner.call(request))
    }

    fn accept<B>(&self, request: &Request<B>) -> Result<RunningRequest, Refusal> {
        let timeout = self.headers.read(request.headers(), self.longest);
        let timeout = timeout.map_err(|header| {
            catch_and_log(|| tracing::debug!(header = header.as_str(), "malformed timeout header"));
            Refusal::Malformed
        })?;
        let task_timeout = self.group.as_ref().and_then(|group| group.task_timeout);
        let timeout = timeout.min(task_timeout.unwrap_or(Duration::MAX));

        // Here and not at the first poll, so that our deadline comes before that of tonic's server.
        let now = Instant::now();
        let outer = request.extensions().get::<Ctx>();
        let deadline = earlier(deadline_after(now, timeout), outer.and_then(Ctx::deadline));
        let line = RequestLine::of(request);
        let group = self.group.as_deref();
        let mut running = RunningRequest::admit(line, now, deadline, group, self.location)?;
        running.may_be_nested = outer.is_some() || is_any_running();
        Ok(running)
    }
}

impl<S> Layer<S> for DeadlineLayer {
    type Service = DeadlineService<S>;

    fn layer(&self, inner: S) -> Self::Service {
        let layer = self.clone();
        DeadlineService { inner, layer }
    }
}

/// The service that [`DeadlineLayer`] makes. This needs the feature `tower`.
///
/// # Panics
///
/// A call panics outside a tokio runtime with timers enabled.
#[derive(Clone, Debug)]
pub struct DeadlineService<S> {
    inner: S,
    layer: DeadlineLayer,
}

impl<S, RequestBody, ResponseBody> Service<Request<RequestBody>> for DeadlineService<S>
where
    S: Service<Request<RequestBody>, Response = Response<ResponseBody>>,
    ResponseBody: Default,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = DeadlineFuture<S::Future>;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, request: Request<RequestBody>) -> Self::Future {
        self.layer.call(&mut self.inner, request)
    }
}
