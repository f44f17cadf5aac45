//! What lives for ever holds memory for its live jobs only. `--nocapture` prints the figures.

use std::future::pending;

use taskgroup::{Lifecycle, OnError, Spawner, Stages, TaskGroup, TaskHandle};
use tokio::task::yield_now;

use crate::support::*;

const KEYS: usize = 100;

/// Each call of `round` replaces `KEYS` jobs. All must run on this thread.
async fn assert_stays_flat(jobs: usize, mut round: impl AsyncFnMut()) {
    for _ in 0..10 {
        round().await;
    }
    let warm = heap::bytes();
    for _ in 0..jobs / KEYS {
        round().await;
    }
    let growth = heap::bytes() - warm;
    println!("{jobs} jobs left {growth} bytes");
    assert!(growth < 16 * 1024, "{jobs} jobs left {growth} bytes");
}

async fn assert_replacing_stays_flat(jobs: usize, spawn: impl Fn(usize) -> TaskHandle<String>) {
    let mut handles = Vec::new();
    assert_stays_flat(jobs, async || {
        handles.iter().for_each(TaskHandle::cancel);
        for old in handles.drain(..) {
            _ = old.await;
        }
        handles.extend((0..KEYS).map(&spawn));
        yield_now().await;
    })
    .await;
}

/// Jobs that end by themselves, that fail, that are graceful, and that drop a group.
fn any_job(spawner: &Spawner, key: usize) -> TaskHandle<String> {
    let task = spawner.named(format!("job {key}")).with_handle();
    match key % 4 {
        0 => task.spawn(async { Ok("done".to_owned()) }),
        1 => task.spawn(async { Err("lost".into()) }),
        2 => task.spawn_graceful(HOUR, async |ctx| Ok(ctx.cancelled().await.to_string())),
        _ => task.spawn(async {
            let inner: TaskGroup = builder().parent(taskgroup::Ctx::current()).build();
            inner.spawn(pending());
            pending().await
        }),
    }
}

#[tokio::test]
async fn a_million_replaced_jobs_leave_a_groups_memory_flat() {
    let group: TaskGroup = TaskGroup::new();
    assert_replacing_stays_flat(1_000_000, |_| group.with_handle().spawn(pending())).await;
    assert_eq!(group.uncollected(), KEYS);
}

#[tokio::test]
async fn replaced_jobs_of_every_sort_leave_a_limited_groups_memory_flat() {
    let group: TaskGroup = builder().on_error(OnError::Log).limit(KEYS / 4).build();
    let spawner = group.spawner();
    assert_replacing_stays_flat(40_000, |key| any_job(&spawner, key)).await;
}

#[tokio::test]
async fn replaced_jobs_of_every_sort_leave_a_stages_memory_flat() {
    let mut has_run = false;
    let run = Lifecycle::new().run(pending::<()>(), async |stages: Stages| {
        let stage = stages.add_with(builder().on_error(OnError::Log));
        assert_replacing_stays_flat(40_000, |key| any_job(&stage, key)).await;
        has_run = true;
        stages.stopping().cancel();
        Ok(())
    });
    run.await.unwrap();
    assert!(has_run);
}

#[tokio::test]
async fn cancelled_tasks_leave_a_scopes_memory_flat() {
    let scope = builder().limit(KEYS / 2).in_place().scope(async |scope| {
        assert_stays_flat(40_000, async || {
            let handles = [(); KEYS].map(|()| scope.spawn(hold::<()>(())));
            yield_now().await;
            handles.into_iter().for_each(|handle| handle.cancel());
            yield_now().await;
        })
        .await;
        Ok(())
    });
    scope.await.unwrap();
}
