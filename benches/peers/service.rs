//! The shapes that a service runs: many requests at once, each in a tracing span, under a shared
//! shutdown signal and a deadline of its own. Times are for one request. Each piece of work is a
//! future of 500 bytes, unless the name of the workload says otherwise.

use std::cell::Cell;
use std::convert::Infallible;
use std::hint::black_box;
use std::io;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use axum::http::{Request, Response};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use taskgroup::{Builder, CancellationToken, Ctx, DeadlineLayer, TaskGroup, WorkerPool};
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::task::JoinSet;
use tower::timeout::Timeout;
use tower::{Layer, Service, ServiceExt, service_fn};
use tracing::dispatcher::{self, DefaultGuard};
use tracing::level_filters::LevelFilter;
use tracing::{Dispatch, Instrument, Span, info_span};
use tracing_subscriber::layer::SubscriberExt;

use crate::work::{Work, http_call, large_call, yield_once};
use crate::{Runtimes, Workload, per_operation, workload};

const CONCURRENT_REQUESTS: usize = 64;
/// About how many pieces of work one run does, however many of them a request has.
const WORK_PER_RUN: usize = 20_000;
const TIMEOUT: Duration = Duration::from_secs(5);
const POOL_WORKERS: usize = 8;

pub(crate) static ROOT: LazyLock<Ctx> = LazyLock::new(Ctx::new);
pub(crate) static TOKEN: LazyLock<CancellationToken> = LazyLock::new(CancellationToken::new);

/// Calls `measure` with runtimes whose threads have a tracing registry. It is not installed
/// globally, since that cannot be undone for the other workloads.
pub(crate) fn with_registry<T>(measure: impl FnOnce(&Runtimes) -> T) -> io::Result<T> {
    thread_local! {
        static INSTALLED: Cell<Option<DefaultGuard>> = const { Cell::new(None) };
    }
    let registry = Dispatch::new(tracing_subscriber::registry());
    let on_this_thread = dispatcher::set_default(&registry);
    let runtimes = Runtimes::new(|workers| {
        workers
            .on_thread_start(move || INSTALLED.set(Some(dispatcher::set_default(&registry))))
            .on_thread_stop(|| INSTALLED.set(None));
    })?;
    let measured = measure(&runtimes);
    drop((runtimes, on_this_thread));
    // tracing remembers that the registry wanted every level, until another subscriber is made.
    Dispatch::new(tracing_subscriber::registry().with(LevelFilter::OFF));
    assert_eq!(LevelFilter::current(), LevelFilter::OFF);
    Ok(measured)
}

/// Serves one request at each call.
pub(crate) trait Handler: Clone + Send + Sync + 'static {
    fn handle(&self) -> impl Future<Output = ()> + Send;
}

impl<H: Fn() -> F + Clone + Send + Sync + 'static, F: Future<Output = ()> + Send> Handler for H {
    fn handle(&self) -> impl Future<Output = ()> + Send {
        self()
    }
}

/// Keeps `CONCURRENT_REQUESTS` requests in flight, each of which does `size` pieces of work.
pub(crate) async fn serve<H: Handler>(size: usize, handler: H) -> f64 {
    let in_turn = requests_per_connection(size);
    per_operation(in_turn * CONCURRENT_REQUESTS, async {
        let connections = (0..CONCURRENT_REQUESTS).map(|_| connection(in_turn, handler.clone()));
        JoinSet::from_iter(connections).join_all().await;
    })
    .await
}

/// Like `serve`, but each connection is a task of a group.
async fn serve_in_a_group<H: Handler>(size: usize, handler: H) -> f64 {
    let in_turn = requests_per_connection(size);
    per_operation(in_turn * CONCURRENT_REQUESTS, async {
        let connections = TaskGroup::builder().parent(&*ROOT).build();
        for _ in 0..CONCURRENT_REQUESTS {
            connections.spawn(connection(in_turn, handler.clone()).map(Ok::<_, Infallible>));
        }
        connections.wait().await.unwrap();
    })
    .await
}

fn requests_per_connection(size: usize) -> usize {
    WORK_PER_RUN.div_ceil(size * CONCURRENT_REQUESTS)
}

async fn connection(requests: usize, handler: impl Handler) {
    assert!(
        !info_span!("request").is_disabled(),
        "no registry is active"
    );
    for _ in 0..requests {
        handler.handle().instrument(info_span!("request")).await;
    }
}

/// How we put a request under the shutdown signal and its deadline.
pub(crate) fn settings(parent: impl Into<Ctx>) -> Builder {
    TaskGroup::builder().parent(parent).timeout(TIMEOUT)
}

/// How a peer does the same.
pub(crate) async fn by_hand<T>(request: impl Future<Output = Result<T, Infallible>>) {
    let timed = tokio::time::timeout(TIMEOUT, request);
    black_box(TOKEN.run_until_cancelled(timed).await.unwrap().unwrap()).unwrap();
}

async fn group<F: Work>(size: usize, parent: impl Into<Ctx>, work: impl Fn(()) -> F) {
    let group = settings(parent).build();
    for _ in 0..size {
        group.spawn(work(()));
    }
    group.wait().await.unwrap();
}

async fn join_set<F: Work>(size: usize, work: impl Fn(()) -> F) {
    by_hand(async {
        let mut set = JoinSet::from_iter((0..size).map(|_| work(()).in_current_span()));
        while let Some(result) = set.join_next().await {
            result.unwrap()?;
        }
        Ok(())
    })
    .await;
}

async fn map(size: usize, limit: usize) {
    let values = settings(&*ROOT).limit(limit).map(0..size, http_call);
    black_box(values.await.unwrap());
}

pub(crate) async fn buffered<F>(size: usize, limit: usize, start: fn(usize) -> F)
where
    F: Future<Output = Result<usize, Infallible>>,
{
    let values = stream::iter(0..size).map(start).buffered(limit);
    by_hand(values.try_collect::<Vec<_>>()).await;
}

fn spawned(item: usize) -> impl Future<Output = Result<usize, Infallible>> {
    tokio::spawn(http_call(item).in_current_span()).map(Result::unwrap)
}

async fn under_a_context<T>(request: impl Future<Output = Result<T, Infallible>>) {
    black_box(ROOT.with_timeout(TIMEOUT).run(request).await.unwrap()).unwrap();
}

impl Handler for WorkerPool<usize, usize, Infallible> {
    async fn handle(&self) {
        under_a_context(async { Ok(self.submit(1).await.unwrap().await.unwrap()) }).await;
    }
}

async fn pool() -> f64 {
    let settings = TaskGroup::builder().parent(&*ROOT);
    let pool = settings.pool(POOL_WORKERS, CONCURRENT_REQUESTS, http_call::<usize>);
    let time = serve(1, pool.clone()).await;
    pool.shutdown(TIMEOUT).await.unwrap();
    time
}

struct Job {
    input: usize,
    span: Span,
    reply: oneshot::Sender<Result<usize, Infallible>>,
}

impl Handler for mpsc::Sender<Job> {
    async fn handle(&self) {
        by_hand(async {
            let (span, (reply, replied)) = (Span::current(), oneshot::channel());
            let job = Job {
                input: 1,
                span,
                reply,
            };
            self.send(job).await.unwrap();
            replied.await.unwrap()
        })
        .await;
    }
}

async fn workers_on_a_channel() -> f64 {
    let (jobs, queue) = mpsc::channel::<Job>(CONCURRENT_REQUESTS);
    let queue = Arc::new(Mutex::new(queue));
    let workers = JoinSet::from_iter((0..POOL_WORKERS).map(|_| {
        let queue = Arc::clone(&queue);
        async move {
            loop {
                // Unlike `while let`, this unlocks the queue before the job runs.
                let Some(job) = queue.lock().await.recv().await else {
                    break;
                };
                _ = job
                    .reply
                    .send(http_call(job.input).instrument(job.span).await);
            }
        }
    }));
    let time = serve(1, jobs).await;
    workers.join_all().await;
    time
}

async fn call_a_back_end(request: Request<()>) -> Result<Response<()>, Infallible> {
    drop(black_box(request));
    http_call(()).await.map(Response::new)
}

async fn deadline_layer() {
    let mut service = DeadlineLayer::new(TIMEOUT).layer(service_fn(call_a_back_end));
    let service = service.ready().await.unwrap();
    black_box(service.call(Request::new(())).await.unwrap());
}

/// The token is an extension, as our context is, and is cancelled if the request is dropped.
async fn timeout_layer() {
    let mut service = Timeout::new(service_fn(call_a_back_end), TIMEOUT);
    let service = service.ready().await.unwrap();
    let (mut request, token) = (Request::new(()), TOKEN.child_token());
    request.extensions_mut().insert(token.clone());
    let guard = token.drop_guard();
    black_box(service.call(request).await.unwrap());
    guard.disarm();
}

pub(crate) fn all() -> Vec<Workload> {
    vec![
        workload!("Service: a group of 3": serve(3, || group(3, &*ROOT, http_call)),
            "`JoinSet`": serve(3, || join_set(3, http_call)))
        .charted(),
        workload!("Service: a group of 3 under a token": serve(3, || group(3, &*TOKEN, http_call)),
            "`JoinSet`": serve(3, || join_set(3, http_call))),
        workload!("Service: a group of 3 inside another group's task":
            serve_in_a_group(3, || group(3, Ctx::current(), http_call)),
            "`JoinSet`": serve(3, || join_set(3, http_call))),
        workload!("Service: a group of 3, empty futures": serve(3, || group(3, &*ROOT, yield_once)),
            "`JoinSet`": serve(3, || join_set(3, yield_once))),
        workload!("Service: a group of 3, 4 KiB futures": serve(3, || group(3, &*ROOT, large_call)),
            "`JoinSet`": serve(3, || join_set(3, large_call))),
        workload!("Service: a group of 16": serve(16, || group(16, &*ROOT, http_call)),
            "`JoinSet`": serve(16, || join_set(16, http_call)))
        .charted(),
        workload!("Service: `map` of 20, limit 8": serve(20, || map(20, 8)),
            "`buffered` over `spawn`": serve(20, || buffered(20, 8, spawned)))
        .charted(),
        workload!("Service: `with_timeout` and `run`": serve(1, || under_a_context(http_call(()))),
            "token + `timeout`": serve(1, || by_hand(http_call(())))),
        workload!("Service: `DeadlineLayer` around a handler": serve(1, deadline_layer),
            "tower's `Timeout` + a child token": serve(1, timeout_layer))
        .charted(),
        workload!("Service: a pool's job, 8 workers": pool(),
            "mpsc behind a mutex + oneshot": workers_on_a_channel())
        .charted(),
    ]
}
