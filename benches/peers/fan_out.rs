use std::convert::Infallible;
use std::future::pending;
use std::time::Duration;

use futures::{StreamExt, stream};
use taskgroup::{CancellationToken, TaskGroup};
use tokio::task::{JoinSet, yield_now};

use crate::{Workload, per_operation, workload};

const TASKS: usize = 30_000;
const PARKED: usize = 20_000;
const ITEMS: usize = 100_000;

async fn yield_once() -> Result<(), Infallible> {
    yield_now().await;
    Ok(())
}

async fn group(size: usize) -> f64 {
    per_operation(TASKS, async {
        for _ in 0..TASKS / size {
            let group = TaskGroup::new();
            for _ in 0..size {
                group.spawn(yield_once());
            }
            group.wait().await.unwrap();
        }
    })
    .await
}

async fn drain<T: 'static>(mut set: JoinSet<T>) {
    while let Some(result) = set.join_next().await {
        result.unwrap();
    }
}

async fn join_set(size: usize) -> f64 {
    per_operation(TASKS, async {
        for _ in 0..TASKS / size {
            drain((0..size).map(|_| yield_once()).collect()).await;
        }
    })
    .await
}

async fn join_set_with_token(size: usize) -> f64 {
    per_operation(TASKS, async {
        for _ in 0..TASKS / size {
            let token = CancellationToken::new();
            let task = |_| token.clone().run_until_cancelled_owned(yield_once());
            drain((0..size).map(task).collect()).await;
        }
    })
    .await
}

async fn let_tasks_park() {
    tokio::time::sleep(Duration::from_millis(10)).await;
}

async fn cancel_group() -> f64 {
    let group: TaskGroup = TaskGroup::new();
    for _ in 0..PARKED {
        group.spawn(pending());
    }
    let_tasks_park().await;
    per_operation(PARKED, async {
        group.cancel();
        group.wait().await.unwrap_err();
    })
    .await
}

async fn shut_down_join_set() -> f64 {
    let mut set: JoinSet<()> = (0..PARKED).map(|_| pending()).collect();
    let_tasks_park().await;
    per_operation(PARKED, set.shutdown()).await
}

async fn for_each() -> f64 {
    let run = TaskGroup::builder()
        .limit(64)
        .for_each(0..ITEMS, |_| yield_once());
    per_operation(ITEMS, async { run.await.unwrap() }).await
}

async fn buffered<F: Future>(start: fn(usize) -> F) -> f64 {
    let results = stream::iter(0..ITEMS).map(start).buffer_unordered(64);
    per_operation(ITEMS, results.for_each(|_| async {})).await
}

pub(crate) fn all() -> Vec<Workload> {
    vec![
        workload!("Fan-out of 3": group(3),
            "`JoinSet` + token": join_set_with_token(3), "`JoinSet`": join_set(3)),
        workload!("Fan-out of 100": group(100),
            "`JoinSet`": join_set(100), "`JoinSet` + token": join_set_with_token(100)),
        workload!("Fan-out of 10,000": group(10_000),
            "`JoinSet`": join_set(10_000), "`JoinSet` + token": join_set_with_token(10_000)),
        workload!("Cancel 20,000 parked": cancel_group(), "`JoinSet::shutdown`": shut_down_join_set()),
        workload!("`for_each`, limit 64": for_each(),
            "`buffer_unordered` over `spawn`": buffered(|_| tokio::spawn(yield_once())),
            "plain `buffer_unordered`": buffered(|_| yield_once())),
    ]
}
