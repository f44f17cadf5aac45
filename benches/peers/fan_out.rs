use std::future::pending;
use std::hint::black_box;

use taskgroup::{CancellationToken, TaskGroup};
use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tokio_util::task::TaskTracker;

use crate::work::yield_once;
use crate::{Workload, per_operation, workload};

const TASKS: usize = 30_000;
const PARKED: usize = 20_000;

/// Repeats a fan-out of `size`, and returns the time for each task.
pub(crate) async fn repeat<F: Future<Output = ()>>(size: usize, fan_out: fn(usize) -> F) -> f64 {
    let times = TASKS.div_ceil(size);
    per_operation(times * size, async {
        for _ in 0..times {
            fan_out(size).await;
        }
    })
    .await
}

async fn group(size: usize) {
    let group = TaskGroup::new();
    for _ in 0..size {
        group.spawn(yield_once(()));
    }
    group.wait().await.unwrap();
}

async fn drain<T: 'static>(mut set: JoinSet<T>) {
    while let Some(result) = set.join_next().await {
        result.unwrap();
    }
}

async fn join_set(size: usize) {
    drain((0..size).map(|_| yield_once(())).collect()).await;
}

async fn with_token(size: usize) {
    let token = CancellationToken::new();
    let task = |_| token.clone().run_until_cancelled_owned(yield_once(()));
    drain((0..size).map(task).collect()).await;
}

pub(crate) async fn tracker(size: usize) {
    let tracker = TaskTracker::new();
    for _ in 0..size {
        tracker.spawn(yield_once(()));
    }
    tracker.close();
    tracker.wait().await;
}

async fn handles(size: usize) {
    for handle in Vec::from_iter((0..size).map(|_| tokio::spawn(yield_once(())))) {
        handle.await.unwrap().unwrap();
    }
}

async fn group_values(size: usize) {
    let group = TaskGroup::new();
    for value in 0..size {
        group.spawn(yield_once(value));
    }
    black_box(group.wait().await.unwrap());
}

/// In the order of completion, which spares it the sorting that ours does.
async fn join_set_values(size: usize) {
    black_box(
        JoinSet::from_iter((0..size).map(yield_once))
            .join_all()
            .await,
    );
}

async fn handles_values(size: usize) {
    let mut values = Vec::with_capacity(size);
    for handle in Vec::from_iter((0..size).map(|value| tokio::spawn(yield_once(value)))) {
        values.push(handle.await.unwrap().unwrap());
    }
    black_box(values);
}

async fn let_tasks_park(tasks: usize) {
    let millis = 10 * tasks.div_ceil(PARKED) as u64;
    tokio::time::sleep(std::time::Duration::from_millis(millis)).await;
    assert!(Handle::current().metrics().num_alive_tasks() > tasks);
}

async fn cancel_group() -> f64 {
    let group: TaskGroup = TaskGroup::new();
    for _ in 0..PARKED {
        group.spawn(pending());
    }
    let_tasks_park(PARKED).await;
    per_operation(PARKED, async {
        group.cancel();
        group.wait().await.unwrap_err();
    })
    .await
}

async fn shut_down_join_set() -> f64 {
    let mut set: JoinSet<()> = (0..PARKED).map(|_| pending()).collect();
    let_tasks_park(PARKED).await;
    per_operation(PARKED, set.shutdown()).await
}

async fn cancel_token() -> f64 {
    let token = CancellationToken::new();
    let task = |_| token.clone().run_until_cancelled_owned(pending::<()>());
    let set = (0..PARKED).map(task).collect();
    let_tasks_park(PARKED).await;
    per_operation(PARKED, async {
        token.cancel();
        drain(set).await;
    })
    .await
}

async fn cancel_each(tasks: usize) -> f64 {
    let group: TaskGroup = TaskGroup::new();
    let ids = Vec::from_iter((0..tasks).flat_map(|_| group.spawn(pending())));
    let_tasks_park(tasks).await;
    per_operation(tasks, async {
        for id in ids {
            assert!(group.cancel_task(id));
        }
        group.wait().await.unwrap();
    })
    .await
}

async fn abort_each(tasks: usize) -> f64 {
    let mut set: JoinSet<()> = JoinSet::new();
    let handles = Vec::from_iter((0..tasks).map(|_| set.spawn(pending())));
    let_tasks_park(tasks).await;
    per_operation(tasks, async {
        handles.into_iter().for_each(|handle| handle.abort());
        while set.join_next().await.is_some() {}
    })
    .await
}

pub(crate) fn all() -> Vec<Workload> {
    vec![
        workload!("Fan-out of 3": repeat(3, group),
            "`JoinSet` + token": repeat(3, with_token),
            "`JoinSet`": repeat(3, join_set),
            "bare `JoinHandle`s": repeat(3, handles)),
        workload!("Fan-out of 100": repeat(100, group),
            "`JoinSet` + token": repeat(100, with_token),
            "`JoinSet`": repeat(100, join_set),
            "`TaskTracker`": repeat(100, tracker),
            "bare `JoinHandle`s": repeat(100, handles)),
        workload!("Fan-out of 10,000": repeat(10_000, group),
            "`JoinSet` + token": repeat(10_000, with_token),
            "`JoinSet`": repeat(10_000, join_set),
            "`TaskTracker`": repeat(10_000, tracker),
            "bare `JoinHandle`s": repeat(10_000, handles))
        .charted(),
        workload!("Fan-out of 1,000,000": repeat(1_000_000, group),
            "`JoinSet`": repeat(1_000_000, join_set)),
        workload!("100 tasks with values": repeat(100, group_values),
            "`JoinSet::join_all`": repeat(100, join_set_values),
            "bare `JoinHandle`s": repeat(100, handles_values)),
        workload!("Cancel 20,000 parked": cancel_group(),
            "`JoinSet::shutdown`": shut_down_join_set(),
            "`JoinSet` + token": cancel_token()),
        workload!("Cancel each of 10,000 parked": cancel_each(10_000),
            "`JoinSet` + `AbortHandle::abort`": abort_each(10_000)),
        workload!("Cancel each of 100,000 parked": cancel_each(100_000),
            "`JoinSet` + `AbortHandle::abort`": abort_each(100_000)),
    ]
}
