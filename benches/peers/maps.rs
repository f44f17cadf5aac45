use std::convert::Infallible;
use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use taskgroup::TaskGroup;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::work::yield_once;
use crate::{Workload, per_operation, workload};

const ITEMS: usize = 100_000;
const CPU_ITEMS: usize = 4_000;
const AT_ONCE: usize = 64;

async fn for_each() -> f64 {
    let run = TaskGroup::builder()
        .limit(AT_ONCE)
        .for_each(0..ITEMS, |_| yield_once(()));
    per_operation(ITEMS, async { run.await.unwrap() }).await
}

async fn buffered<F: Future>(items: usize, start: fn(usize) -> F) -> f64 {
    let results = stream::iter(0..items).map(start).buffer_unordered(AT_ONCE);
    per_operation(
        items,
        results.map(|result| drop(black_box(result))).collect(),
    )
    .await
}

async fn semaphore_and_join_set() -> f64 {
    let (semaphore, mut set) = (Arc::new(Semaphore::new(AT_ONCE)), JoinSet::new());
    per_operation(ITEMS, async {
        for _ in 0..ITEMS {
            let permit = Arc::clone(&semaphore).acquire_owned().await.unwrap();
            set.spawn(async move {
                let _permit = permit;
                yield_once(()).await
            });
            while let Some(result) = set.try_join_next() {
                result.unwrap().unwrap();
            }
        }
        set.join_all().await;
    })
    .await
}

async fn compute(item: usize) -> Result<usize, Infallible> {
    let start = Instant::now();
    while start.elapsed() < Duration::from_micros(10) {}
    Ok(item)
}

async fn map() -> f64 {
    let run = TaskGroup::builder()
        .limit(AT_ONCE)
        .map(0..CPU_ITEMS, compute);
    per_operation(CPU_ITEMS, async { drop(black_box(run.await.unwrap())) }).await
}

async fn all_at_once_in_place(items: usize) -> f64 {
    let run = TaskGroup::builder().in_place().map(0..items, yield_once);
    per_operation(items, async { drop(black_box(run.await.unwrap())) }).await
}

async fn try_join_all(items: usize) -> f64 {
    let run = async { futures::future::try_join_all((0..items).map(yield_once)).await };
    per_operation(items, async { drop(black_box(run.await.unwrap())) }).await
}

pub(crate) fn all() -> Vec<Workload> {
    vec![
        workload!("`for_each`, limit 64": for_each(),
            "`buffer_unordered` over `spawn`": buffered(ITEMS, |_| tokio::spawn(yield_once(()))),
            "plain `buffer_unordered`": buffered(ITEMS, |_| yield_once(())),
            "semaphore + `JoinSet`": semaphore_and_join_set())
        .charted(),
        workload!("`map`, 10 µs of CPU an item": map(),
            "plain `buffer_unordered`": buffered(CPU_ITEMS, compute),
            "`buffer_unordered` over `spawn`": buffered(CPU_ITEMS, |item| tokio::spawn(compute(item)))),
        workload!("In place, no limit, 100,000 items": all_at_once_in_place(100_000),
            "`try_join_all`": try_join_all(100_000)),
        workload!("In place, no limit, 1,000,000 items": all_at_once_in_place(1_000_000),
            "`try_join_all`": try_join_all(1_000_000)),
    ]
}
