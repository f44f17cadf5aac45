//! The steps that start some pieces and wait for them: fan-outs, retries, loads and requests.

use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::{FutureExt, Stream, StreamExt, stream};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::{Bytes, Frame};
use hyper::{Request, Response};
use taskgroup::{Builder, Ctx, DeadlineLayer, Error, Retry};
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout};
use tower::{Layer, ServiceExt, service_fn};

use super::failures::{Fault, receive};
use super::groups::name_of;
use super::model::{OwnerKind, Work};
use super::piece::Life;
use super::run::{Maker, Runner, or_never};
use super::steps::{Call, FanOut, Name, Settings, Step};
use super::world::Object;
use crate::support::{Clock, ms};

type Outcome = Result<(), Error<Fault>>;

impl Runner {
    pub(super) fn fan_out<'a>(
        &'a self,
        kind: FanOut,
        settings: Settings,
        bodies: &'a [Vec<Step>],
    ) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let owner_kind = match kind.is_in_place() {
                true => OwnerKind::InPlace,
                false => OwnerKind::FanOut,
            };
            let owned = self.world.new_owner(owner_kind, settings);
            let call = call(kind, self.builder(settings), self.maker(owned.id), bodies);
            let result = self.wait_for(Work::Owner(owned.id), call).await;
            self.check_results(owned.id, result.as_slice());
        })
    }

    pub(super) fn spawn_in_scope(&self, steps: &[Step]) {
        let Some((scope, owner)) = self.world.table().scope.clone() else {
            return;
        };
        let maker = Maker {
            // The scope may be in a future that lies in the table.
            may_stand_still: true,
            ..self.maker(owner)
        };
        let handle = scope.spawn(maker.piece(steps));
        self.world
            .put(Name::ScopeHandle, Object::ScopeHandle(handle));
    }

    pub(super) fn retry<'a>(
        &'a self,
        call: Call,
        attempt_timeout: Option<u64>,
        steps: &'a [Step],
    ) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            // Only a supervisor waits for what its last run has dropped.
            let settings = Settings {
                limit: matches!(call, Call::Supervise(_)).then_some(1),
                ..Settings::default()
            };
            let owned = self.world.new_owner(OwnerKind::Retry, settings);
            let maker = self.maker(owned.id);
            let policy = Retry::new().backoff(ms(1), ms(1)).jitter(false);
            let policy = policy.healthy_after(Duration::MAX);
            let policy = policy.attempt_timeout(or_never(attempt_timeout));
            let run = match call {
                Call::Supervise(_) => {
                    (policy.supervise(Ctx::new(), |_| maker.piece(steps))).boxed()
                }
                Call::RetryWith(_) => policy.run_with(|| maker.piece(steps), retry_once).boxed(),
                _ => policy.run(|| maker.piece(steps)).boxed(),
            };
            receive(&timeout(self.patience(), run).await);
        })
    }

    pub(super) async fn load(&self, key: u8, steps: &[Step]) {
        let owner = self.world.keys[usize::from(key)];
        let maker = self.maker(owner);
        let load = self.world.flight.run(key, || maker.piece(steps));
        receive(&self.wait_for(Work::Owner(owner), load).await);
    }

    pub(super) fn request<'a>(
        &'a self,
        group: Option<u8>,
        longest: Option<u64>,
        bodies: &'a [Vec<Step>],
    ) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let alone = (self.world).new_owner(OwnerKind::Request, Settings::default());
            let layer = DeadlineLayer::new(or_never(longest));
            let (layer, owner) = match group.and_then(|group| self.world.spawner(group)) {
                Some((spawner, owner)) => (layer.group(&spawner, ms(2)), owner),
                None => (layer, alone.id),
            };
            let maker = Maker {
                may_stand_still: self.may_stand_still(),
                ..self.maker(owner)
            };
            // On a paused clock nothing comes between, so this is the number that it will get.
            let path = name_of(self.world.model().pieces.len());
            let request = Request::get(path).body(()).unwrap();
            let answer = match bodies {
                [handler, body] => stream_answer(layer, request, &maker, handler, body).boxed(),
                _ => answer(layer, request, &maker, &bodies[0]).boxed(),
            };
            _ = timeout(self.patience(), answer).await;
        })
    }
}

fn retry_once(error: &Error<Fault>, wait: Duration) -> Option<Duration> {
    receive(error);
    (error.task()?.id().index() == 0).then_some(2 * wait)
}

fn call(
    kind: FanOut,
    builder: Builder,
    maker: Maker,
    bodies: &[Vec<Step>],
) -> BoxFuture<'_, Outcome> {
    let (len, all, same) = (bodies.len(), bodies.to_vec(), maker.clone());
    let work = move |index: usize| same.piece(all.get(index).map_or(&[], Vec::as_slice));
    let mut indices = 0..;
    let ignore_value = |result: Result<Vec<()>, _>| result.map(drop);
    let ignore_values = |result: Result<((), ()), _>| result.map(drop);
    match kind {
        FanOut::ForEach => builder.for_each(0..len, work).boxed(),
        FanOut::Map => builder.map(0..len, work).map(ignore_value).boxed(),
        FanOut::MapStream => drain(builder.map_stream(stream::iter(0..len), work)).boxed(),
        FanOut::MapStreamUnordered => {
            drain(builder.map_stream_unordered(stream::iter(0..len), work)).boxed()
        }
        FanOut::Blocking if maker.world.clock == Clock::Real => {
            (builder.blocking(move |_| Handle::current().block_on(work(0)))).boxed()
        }
        FanOut::TryJoin | FanOut::Blocking => {
            (builder.try_join((work(0), work(1))).map(ignore_values)).boxed()
        }
        FanOut::Race => builder.race((0..len).map(work)).boxed(),
        FanOut::Hedge => (builder.hedge(ms(1), len, move || work(indices.next().unwrap()))).boxed(),
        FanOut::InPlaceMap => builder
            .in_place()
            .map(0..len, work)
            .map(ignore_value)
            .boxed(),
        FanOut::InPlaceJoin => {
            let join = builder.in_place().try_join((work(0), work(1)));
            join.map(ignore_values).boxed()
        }
        FanOut::InPlaceRace => builder.in_place().race((0..len).map(work)).boxed(),
        FanOut::InPlaceHedge => {
            let attempt = move || work(indices.next().unwrap());
            builder.in_place().hedge(ms(1), len, attempt).boxed()
        }
        FanOut::Scope => Box::pin(builder.in_place().scope(move |scope| {
            (1..len).for_each(|index| drop(scope.spawn(work(index))));
            let replaced = maker.world.table().scope.replace((scope, maker.owner));
            drop(replaced);
            let body = work(0);
            body.life.edit(|piece| piece.is_scope_body = true);
            body
        })),
    }
}

/// Receives each result as it comes, in case this is dropped. Gives an error that lists stuck work.
async fn drain(mut results: impl Stream<Item = Outcome> + Unpin) -> Outcome {
    while let Some(result) = results.next().await {
        match result {
            Err(error) if !error.still_running().is_empty() => return Err(error),
            result => receive(&result),
        }
    }
    Ok(())
}

fn new_request(maker: &Maker) -> Arc<Life> {
    let life = Life::new(&maker.world, maker.owner);
    life.edit(|piece| (piece.is_request, piece.accepted_at) = (true, Some(Instant::now())));
    life
}

async fn answer(layer: DeadlineLayer, request: Request<()>, maker: &Maker, steps: &[Step]) {
    let handler = service_fn(|_| {
        let handler = maker.part_of(new_request(maker), steps, None);
        handler.map(|result| result.map(Response::new))
    });
    receive(&layer.layer(handler).oneshot(request).await);
}

async fn stream_answer(
    layer: DeadlineLayer,
    request: Request<()>,
    maker: &Maker,
    handler: &[Step],
    body: &[Step],
) {
    let handler = service_fn(|_| {
        let life = new_request(maker);
        let body = maker.part_of(Arc::clone(&life), body, None);
        let frame = body.map(|result| result.map(|()| Frame::data(Bytes::from("data"))));
        let body = StreamBody::new(stream::once(frame));
        (maker.part_of(life, handler, None)).map(|result| result.map(|()| Response::new(body)))
    });
    let collected = match layer.streaming().layer(handler).oneshot(request).await {
        Ok(response) => response.into_body().collect().await.map(drop),
        Err(error) => Err(error.into()),
    };
    receive(&collected);
}
