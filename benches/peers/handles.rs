//! Tasks that are awaited or cancelled one by one, in a group that lives on. Times are for one task.

use std::convert::Infallible;
use std::future::pending;
use std::hint::black_box;

use taskgroup::TaskGroup;
use tokio::task::yield_now;

use crate::work::http_call;
use crate::{Workload, per_operation, workload};

const TASKS: usize = 30_000;

type Group = TaskGroup<(), Infallible>;

/// Spawns `size` tasks and awaits each of them, again and again.
async fn awaiting<H: Future>(size: usize, spawn: impl Fn(usize) -> H) -> f64 {
    let mut handles = Vec::with_capacity(size);
    per_operation(TASKS, async {
        for _ in 0..TASKS / size {
            handles.extend((0..size).map(&spawn));
            for handle in handles.drain(..) {
                black_box(handle.await);
            }
        }
    })
    .await
}

/// Like `awaiting`, for tasks that get a turn to start and are then cancelled.
async fn cancelling<H: Future>(size: usize, spawn: impl Fn() -> H, cancel: impl Fn(&H)) -> f64 {
    let mut handles = Vec::with_capacity(size);
    per_operation(TASKS, async {
        for _ in 0..TASKS / size {
            handles.extend((0..size).map(|_| spawn()));
            yield_now().await;
            handles.iter().for_each(&cancel);
            for handle in handles.drain(..) {
                black_box(handle.await);
            }
        }
    })
    .await
}

async fn hang() -> Result<usize, Infallible> {
    pending::<()>().await;
    // Never reached, but it gives this future a call's size.
    http_call(0).await
}

async fn await_ours(size: usize) -> f64 {
    let group = Group::new();
    awaiting(size, |value| group.with_handle().spawn(http_call(value))).await
}

async fn await_tokios(size: usize) -> f64 {
    awaiting(size, |value| tokio::spawn(http_call(value))).await
}

async fn cancel_ours(size: usize) -> f64 {
    let group = Group::new();
    cancelling(size, || group.with_handle().spawn(hang()), |it| it.cancel()).await
}

async fn cancel_tokios(size: usize) -> f64 {
    cancelling(size, || tokio::spawn(hang()), |it| it.abort()).await
}

pub(crate) fn all() -> Vec<Workload> {
    vec![
        workload!("Handles: spawn and await 1 task": await_ours(1),
            "`JoinHandle`": await_tokios(1)),
        workload!("Handles: spawn and await 100 tasks": await_ours(100),
            "`JoinHandle`": await_tokios(100)),
        workload!("Handles: spawn and cancel 1 task": cancel_ours(1),
            "`JoinHandle`": cancel_tokios(1)),
        workload!("Handles: spawn and cancel 100 tasks": cancel_ours(100),
            "`JoinHandle`": cancel_tokios(100)),
    ]
}
