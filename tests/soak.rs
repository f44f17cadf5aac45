//! Random trees of groups on two threads, with failures, panics, timeouts, cancels and drops.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;
use futures::future::BoxFuture;
use taskgroup::{OnError, TaskGroup};
use tokio::task::yield_now;

/// Every task holds a clone, so the strong count tells how many are alive.
type Spawned = Arc<AtomicUsize>;

fn random_group(rng: &mut Rng, depth: u32, spawned: &Spawned) -> (TaskGroup<(), ()>, usize) {
    let policy = if rng.bool() {
        OnError::Cancel
    } else {
        OnError::Continue
    };
    let mut builder = TaskGroup::builder().on_error(policy);
    if rng.bool() {
        builder = builder.limit(rng.usize(1..8));
    }
    let group = builder.build();
    let size = rng.usize(1..20);
    spawned.fetch_add(size, SeqCst);
    for _ in 0..size {
        let task = random_task(rng.fork(), depth, Arc::clone(spawned));
        if rng.u8(..100) == 0 {
            group.cancel();
        }
        if rng.u8(..10) == 0 {
            group.spawn_graceful(Duration::ZERO, |_| task);
        } else {
            group.spawn(task);
        }
    }
    (group, size)
}

fn random_task(mut rng: Rng, depth: u32, spawned: Spawned) -> BoxFuture<'static, Result<(), ()>> {
    Box::pin(async move {
        yield_now().await;
        match rng.u16(..1000) {
            0..10 => return Err(()),
            // Without the panic hook, which would print.
            10..15 => std::panic::resume_unwind(Box::new("injected")),
            15 => taskgroup::timeout(Duration::ZERO, pending())
                .await
                .map_err(drop)?,
            16..150 if depth > 0 => {
                let (inner, _) = random_group(&mut rng, depth - 1, &spawned);
                if rng.bool() {
                    inner.wait().await.map_err(drop)?;
                }
            }
            _ => {}
        }
        Ok(())
    })
}

async fn soak(tasks: usize, seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let spawned = Spawned::default();
    while spawned.load(SeqCst) < tasks {
        let (group, size) = random_group(&mut rng, 3, &spawned);
        if rng.bool() {
            assert_eq!(group.wait_all().await.len(), size, "seed {seed}");
        } else if let Ok(values) = group.wait().await {
            assert_eq!(values.len(), size, "`Ok` hid missing work, seed {seed}");
        }
        assert_eq!(
            Arc::strong_count(&spawned),
            1,
            "a descendant is alive, seed {seed}"
        );
    }
    println!("{spawned:?} tasks, seed {seed}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_descendant_outlives_a_wait() {
    soak(50_000, 1).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "long: run it in release mode"]
async fn no_descendant_outlives_a_wait_in_ten_million_tasks() {
    tokio::spawn(soak(10_000_000, fastrand::u64(..)))
        .await
        .unwrap();
}
