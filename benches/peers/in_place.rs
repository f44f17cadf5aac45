//! A service's fan-outs that spawn nothing, in the setting of `service`.

use std::convert::Infallible;
use std::hint::black_box;

use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use futures_buffered::BufferedStreamExt;
use futures_concurrency::concurrent_stream::{ConcurrentStream, IntoConcurrentStream};
use futures_concurrency::future::{FutureGroup, TryJoin};

use crate::service::{ROOT, buffered, by_hand, serve, settings};
use crate::work::{Work, http_call};
use crate::{Workload, workload};

fn three() -> (impl Work, impl Work, impl Work) {
    (http_call(()), http_call(()), http_call(()))
}

async fn try_join() {
    settings(&*ROOT).in_place().try_join(three()).await.unwrap();
}

async fn try_join_macro() {
    by_hand(async { tokio::try_join!(http_call(()), http_call(()), http_call(())) }).await;
}

async fn map(size: usize, limit: usize) {
    let values = settings(&*ROOT).limit(limit).in_place();
    black_box(values.map(0..size, http_call).await.unwrap());
}

async fn buffered_ordered(size: usize, limit: usize) {
    let values = stream::iter(0..size).map(http_call);
    by_hand(values.buffered_ordered(limit).try_collect::<Vec<_>>()).await;
}

/// Without the values, since its `collect` does not keep to the limit.
async fn concurrent_stream(size: usize, limit: usize) {
    let items = Vec::from_iter(0..size).into_co_stream();
    let items = items.limit(limit.try_into().ok());
    by_hand(items.try_for_each(|_| http_call(()))).await;
}

async fn scope(size: usize) {
    let scope = settings(&*ROOT).in_place().scope(async |scope| {
        (0..size).for_each(|_| _ = scope.spawn(http_call(())));
        Ok(())
    });
    scope.await.unwrap();
}

async fn boxed<S>(size: usize)
where
    S: FromIterator<futures::future::BoxFuture<'static, Result<(), Infallible>>>,
    S: futures::Stream<Item = Result<(), Infallible>>,
{
    let futures = S::from_iter((0..size).map(|_| http_call(()).boxed()));
    by_hand(futures.try_collect::<()>()).await;
}

pub(crate) fn all() -> Vec<Workload> {
    vec![
        workload!("In place: `try_join` of 3": serve(3, try_join),
            "`tokio::try_join!`": serve(3, try_join_macro),
            "futures-buffered": serve(3, || by_hand(futures_buffered::try_join_all([(); 3].map(http_call)))),
            "futures-concurrency": serve(3, || by_hand(three().try_join()))).charted(),
        workload!("In place: `map` of 20, limit 8": serve(20, || map(20, 8)),
            "`buffered`": serve(20, || buffered(20, 8, http_call)),
            "futures-buffered": serve(20, || buffered_ordered(20, 8)),
            "futures-concurrency, with no values": serve(20, || concurrent_stream(20, 8))).charted(),
        workload!("In place: `map` of 10,000, limit 64": serve(10_000, || map(10_000, 64)),
            "`buffered`": serve(10_000, || buffered(10_000, 64, http_call)),
            "futures-buffered": serve(10_000, || buffered_ordered(10_000, 64)),
            "futures-concurrency, with no values": serve(10_000, || concurrent_stream(10_000, 64))),
        workload!("In place: `scope` with 16 tasks": serve(16, || scope(16)),
            "`FuturesUnordered` of boxed futures": serve(16, || boxed::<FuturesUnordered<_>>(16)),
            "futures-buffered": serve(16, || boxed::<futures_buffered::FuturesUnordered<_>>(16)),
            "futures-concurrency": serve(16, || boxed::<FutureGroup<_>>(16))).charted(),
    ]
}
