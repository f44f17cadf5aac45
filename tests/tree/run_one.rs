//! Runs one piece of work of any kind, from the making of its owner to the end of the owner's wait.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use axum::body::Body;
use axum::http::{self, Response};
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryFutureExt, stream};
use http_body_util::BodyExt;
use taskgroup::{
    CancellationToken, Ctx, DeadlineLayer, Lifecycle, Retry, Scope, Stages, WorkerPool,
};
use tokio::task::yield_now;
use tower::{Layer, ServiceExt, service_fn};
use tracing::{Instrument, info_span};

use super::setup::{Setup, Work, or_never};
use crate::support::Kind::*;
use crate::support::*;

impl Kind {
    /// Gives `false` if the owner gave up on something that it could not stop.
    pub(crate) fn run(self, setup: &Setup, work: Work) -> BoxFuture<'static, bool> {
        let (dropping, setup) = (setup.time_for(End::OwnerIsDropped), setup.clone());
        let owner = match self {
            Task | QueuedTask | TaskUnderJoinNext | GracefulTask | BlockingTask | LocalTask => {
                task(self, setup, work).boxed()
            }
            TaskWithHandle
            | GracefulTaskWithHandle
            | BlockingTaskWithHandle
            | LocalTaskWithHandle => task_with_handle(self, setup, work).boxed(),
            MapItem
            | ForEachItem
            | StreamMapItem
            | UnorderedStreamMapItem
            | JoinEntrant
            | RaceEntrant
            | HedgeEntrant
            | BlockingCall
            | InPlaceMapItem
            | InPlaceForEachItem
            | InPlaceStreamItem
            | InPlaceJoinEntrant
            | InPlaceRaceEntrant
            | InPlaceHedgeEntrant
            | ScopeBody => fan_out(self, &setup, work).instrument(setup.span).boxed(),
            ScopeTask => scope_task(setup, work).boxed(),
            PoolJob | PoolInit => pool(self, setup, work).boxed(),
            Attempt | SupervisedRun => retry(self, &setup, work).instrument(setup.span).boxed(),
            Request | RequestInGroup | StreamedBody | StreamedBodyInGroup => {
                request(self, setup, work).boxed()
            }
            Start | StageTask | CleanUp => service(self, setup, work),
        };
        Box::pin(async move {
            tokio::select! {
                biased;
                () = dropping => true,
                waited = owner => waited.err().is_none_or(|error| {
                    all_of(&error).all(|error| error.still_running().is_empty())
                }),
            }
        })
    }
}

/// Makes an owner in a span that its work must not get.
fn elsewhere<R>(make: impl FnOnce() -> R) -> R {
    info_span!("elsewhere").in_scope(make)
}

/// Runs `wait` to its end, and calls `cancel` if the work is to be cancelled alone.
async fn cancelling_alone<F: Future>(setup: &Setup, cancel: impl FnOnce(), wait: F) -> F::Output {
    let mut wait = std::pin::pin!(wait);
    tokio::select! {
        output = &mut wait => return output,
        () = setup.time_for(End::IsCancelledAlone) => cancel(),
    }
    wait.await
}

fn group_with_sibling(kind: Kind, setup: &Setup) -> Group {
    let settings = match kind {
        QueuedTask => setup.builder().limit(1),
        _ => setup.builder(),
    };
    elsewhere(|| {
        let (group, sibling) = (settings.build(), setup.sibling(Err("boom"), Ok(())));
        group.spawn(yield_now().then(|()| sibling.into_future()));
        group
    })
}

async fn task(kind: Kind, setup: Setup, work: Work) -> Outcome {
    let group = group_with_sibling(kind, &setup);
    let id = setup.span.in_scope(|| match kind {
        GracefulTask => group.spawn_graceful(setup.grace, move |_| work.call()),
        BlockingTask => group.spawn_blocking(|ctx| work.block(ctx)),
        LocalTask => group.spawn_local(work.into_future()),
        _ => group.spawn(work.into_future()),
    });
    let spawner = group.spawner();
    let cancel = || _ = spawner.cancel_task(id.unwrap());
    let wait = async move {
        match kind {
            TaskUnderJoinNext => join_until_given_up(group).await,
            _ => group.wait().await.map(drop),
        }
    };
    cancelling_alone(&setup, cancel, wait).await
}

/// `join_next` gives up once, and a later call would go on waiting.
async fn join_until_given_up(mut group: Group) -> Outcome {
    while let Some(next) = group.join_next().await {
        if next
            .as_ref()
            .is_err_and(|error| !error.still_running().is_empty())
        {
            return next;
        }
    }
    Ok(())
}

/// Waits for the handle, and not for the group.
async fn task_with_handle(kind: Kind, setup: Setup, work: Work) -> Outcome {
    let group = group_with_sibling(kind, &setup);
    let task = group.with_handle();
    let mut handle = setup.span.in_scope(|| match kind {
        GracefulTaskWithHandle => task.spawn_graceful(setup.grace, move |_| work.call()),
        BlockingTaskWithHandle => task.spawn_blocking(|ctx| work.block(ctx)),
        LocalTaskWithHandle => task.spawn_local(work.into_future()),
        _ => task.spawn(work.into_future()),
    });
    tokio::select! {
        _ = &mut handle => return Ok(()),
        () = setup.time_for(End::IsCancelledAlone) => handle.cancel(),
    }
    _ = handle.await;
    Ok(())
}

fn fan_out(kind: Kind, setup: &Setup, work: Work) -> BoxFuture<'static, Outcome> {
    let sibling = match kind.is_race() {
        true => setup.sibling(Ok(()), Err("lost")),
        false => setup.sibling(Err("boom"), Ok(())),
    };
    let (spawned, in_place) = (setup.builder().limit(2), setup.builder().in_place());
    let call = |work: Work| work.call();
    let entrants = |both: [Work; 2]| both.map(Work::into_future);
    let attempts = |both| {
        let mut entrants = entrants(both).into_iter();
        move || entrants.next().unwrap()
    };
    let last_error = |all: Vec<Outcome>| all.into_iter().rfind(Result::is_err).unwrap_or(Ok(()));
    let both = [work, sibling];
    match kind {
        MapItem => spawned.map(both, call).map_ok(drop).boxed(),
        ForEachItem => spawned.for_each(both, call).boxed(),
        StreamMapItem => {
            let results = spawned.map_stream(stream::iter(both), call);
            results.collect().map(last_error).boxed()
        }
        UnorderedStreamMapItem => {
            let results = spawned.map_stream_unordered(stream::iter(both), call);
            results.collect().map(last_error).boxed()
        }
        JoinEntrant => (spawned
            .try_join(<(_, _)>::from(entrants(both)))
            .map_ok(drop))
        .boxed(),
        RaceEntrant => spawned.race(entrants(both)).boxed(),
        HedgeEntrant => spawned.hedge(ms(0), 2, attempts(both)).boxed(),
        BlockingCall => {
            let [work, _] = both;
            spawned.blocking(|ctx| work.block(ctx)).boxed()
        }
        InPlaceMapItem => in_place.map(both, call).map_ok(drop).boxed(),
        InPlaceForEachItem => in_place.for_each(both, call).boxed(),
        InPlaceStreamItem => in_place.for_each_stream(stream::iter(both), call).boxed(),
        InPlaceJoinEntrant => (in_place
            .try_join(<(_, _)>::from(entrants(both)))
            .map_ok(drop))
        .boxed(),
        InPlaceRaceEntrant => in_place.race(entrants(both)).boxed(),
        InPlaceHedgeEntrant => in_place.hedge(ms(0), 2, attempts(both)).boxed(),
        ScopeBody => {
            let [work, sibling] = both;
            let body = move |scope: Scope<'static, _>| {
                scope.spawn(sibling.into_future());
                work.call()
            };
            in_place.scope(body).boxed()
        }
        _ => unreachable!("{kind:?} is no fan-out"),
    }
}

fn scope_task(setup: Setup, work: Work) -> impl Future<Output = Outcome> {
    let settings = setup.builder().in_place();
    settings.scope(|scope: Scope<'static, _>| {
        elsewhere(|| scope.spawn(setup.sibling(Err("boom"), Ok(())).into_future()));
        let handle = setup.span.in_scope(|| scope.spawn(work.into_future()));
        async move {
            if setup.end == End::IsCancelledAlone {
                setup.time_for(setup.end).await;
                handle.cancel();
            }
            Ok(())
        }
        .boxed()
    })
}

async fn pool(kind: Kind, setup: Setup, work: Work) -> Outcome {
    let settings = setup.builder();
    let pool: WorkerPool<(), (), _> = elsewhere(|| match kind {
        PoolJob => settings.pool(1, 1, move |()| work.call()),
        _ => settings.pool_with_state(1, 1, move || work.call(), |_, ()| async { Ok(()) }.boxed()),
    });
    if let Ok(ticket) = setup.span.in_scope(|| pool.try_submit(())) {
        _ = ticket.await;
    }
    pool.shutdown(Duration::MAX).await
}

/// A supervised run that fails is followed by one that succeeds.
fn retry(kind: Kind, setup: &Setup, work: Work) -> BoxFuture<'static, Outcome> {
    let policy = Retry::new().name("owner").backoff(ms(0), ms(0));
    let policy = setup.owner_timeout.into_iter().fold(policy, Retry::timeout);
    let policy = (setup.own_timeout.into_iter()).fold(policy, Retry::attempt_timeout);
    match kind {
        Attempt => {
            let run = policy.parent(setup.parent()).run(move || work.call());
            let caught = AssertUnwindSafe(run).catch_unwind();
            caught.map(|waited| waited.unwrap_or(Ok(()))).boxed()
        }
        _ => (policy.supervise(setup.parent(), move |_| work.call())).boxed(),
    }
}

/// The work is cancelled alone by a client that leaves.
async fn request(kind: Kind, setup: Setup, work: Work) -> Outcome {
    let mut request = http::Request::get("/owner").extension({
        let outer_layer = Ctx::new();
        outer_layer.with_timeout(or_never(setup.parent_timeout))
    });
    let (mut layer, mut group) = (DeadlineLayer::new(or_never(setup.owner_timeout)), None);
    if matches!(kind, RequestInGroup | StreamedBodyInGroup) {
        let settings = builder().name("owner").parent(setup.stop());
        let settings = settings.task_timeout(or_never(setup.own_timeout));
        let group: &Group = group.insert(elsewhere(|| settings.build()));
        layer = layer.group(&group.spawner(), setup.grace);
    } else if let Some(timeout) = setup.own_timeout {
        request = request.header("grpc-timeout", format!("{}m", timeout.as_millis()));
    }
    let (request, span) = (request.body(work).unwrap(), setup.span.clone());
    let exchange = match kind {
        Request | RequestInGroup => answer(layer, request).instrument(span).boxed(),
        _ => stream_answer(layer, request, span).boxed(),
    };
    tokio::select! {
        _ = AssertUnwindSafe(exchange).catch_unwind() => {}
        () = setup.time_for(End::IsCancelledAlone) => {}
    }
    match group {
        Some(group) => group.wait().await.map(drop),
        None => Ok(()),
    }
}

async fn answer(layer: DeadlineLayer, request: http::Request<Work>) {
    let handler = |request: http::Request<Work>| {
        let work = request.into_body().into_future();
        work.map_ok(|()| Response::new(Body::empty())).boxed()
    };
    _ = layer.layer(service_fn(handler)).oneshot(request).await;
}

/// The body is read outside `span`, as a server reads it.
async fn stream_answer(layer: DeadlineLayer, request: http::Request<Work>, span: tracing::Span) {
    let handler = |request: http::Request<Work>| {
        let frame = request.into_body().into_future().map_ok(|()| "done");
        let body = Body::from_stream(stream::once(frame));
        std::future::ready(Done::Ok(Response::new(body)))
    };
    let service = layer.streaming().layer(service_fn(handler));
    let response = service.oneshot(request).instrument(span).await;
    _ = response.unwrap().into_body().collect().await;
}

/// The service stops once the work has ended.
fn service(kind: Kind, setup: Setup, work: Work) -> BoxFuture<'static, Outcome> {
    let stop_timeout = or_never(setup.owner_timeout.filter(|_| kind == CleanUp));
    let ended = CancellationToken::new();
    let stop = setup.stop().merge(&Ctx::from(ended.clone()));
    let (ends, span) = (ended.drop_guard(), setup.span.clone());
    let until_ended = |work: BoxFuture<'static, Done>| work.inspect(move |_| drop(ends)).boxed();
    let start = move |stages: Stages<&'static str>| {
        let sibling = setup.sibling(Err("boom"), Ok(())).into_future();
        elsewhere(|| stages.add("sibling").spawn(sibling));
        match kind {
            Start => return until_ended(work.call()),
            StageTask => {
                let stage = elsewhere(|| stages.add_with(setup.builder()));
                let task = move |_| until_ended(work.call());
                (setup.span).in_scope(|| stage.spawn_graceful(setup.grace, task));
            }
            _ => {
                let grace = or_never(setup.own_timeout);
                (setup.span).in_scope(|| stages.on_stop("owner", grace, work.into_future()));
            }
        }
        async { Ok(()) }.boxed()
    };
    let stop = async move { stop.cancelled().await };
    let run = Lifecycle::new().stop_timeout(stop_timeout).run(stop, start);
    match kind {
        Start => run.instrument(span).boxed(),
        _ => run.boxed(),
    }
}
