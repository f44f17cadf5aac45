use std::hint::black_box;
use std::num::NonZeroU32;
use std::sync::Arc;

use taskgroup::{RateLimiter, Semaphore};
use tokio::task::{JoinSet, yield_now};

use crate::{LIMIT, Workload, per_operation, workload};

const TURNS: usize = 64_000;

/// Shares the turns among `tasks`. If there are several, each yields with its permit held.
async fn take_turns<S, F>(tasks: usize, semaphore: S, acquire: fn(S) -> F) -> f64
where
    S: Copy + Send + 'static,
    F: Future<Output: Send> + Send + 'static,
{
    let task = move |_| async move {
        for _ in 0..TURNS / tasks {
            let _permit = acquire(semaphore).await;
            if tasks > 1 {
                yield_now().await;
            }
        }
    };
    per_operation(TURNS, async {
        (0..tasks)
            .map(task)
            .collect::<JoinSet<()>>()
            .join_all()
            .await;
    })
    .await
}

async fn ours(tasks: usize) -> f64 {
    let semaphore: &Semaphore = Box::leak(Box::new(Semaphore::new(4)));
    take_turns(tasks, semaphore, |semaphore| async move {
        semaphore.acquire_timeout(LIMIT).await.unwrap()
    })
    .await
}

async fn tokios(tasks: usize) -> f64 {
    let semaphore: &Arc<_> = Box::leak(Box::new(Arc::new(tokio::sync::Semaphore::new(4))));
    take_turns(tasks, semaphore, |semaphore| async move {
        let acquire = Arc::clone(semaphore).acquire_owned();
        tokio::time::timeout(LIMIT, acquire).await.unwrap().unwrap()
    })
    .await
}

async fn checks(check: impl Fn() -> bool) -> f64 {
    per_operation(TURNS, async {
        (0..TURNS).for_each(|_| assert!(black_box(check())))
    })
    .await
}

async fn rate_limiter() -> f64 {
    let limiter = RateLimiter::per_second(1_000_000, 1_000_000);
    checks(|| limiter.try_acquire().is_ok()).await
}

async fn governor() -> f64 {
    let quota = governor::Quota::per_second(NonZeroU32::new(1_000_000).unwrap());
    let limiter = governor::RateLimiter::direct(quota);
    checks(|| limiter.check().is_ok()).await
}

pub(crate) fn all() -> Vec<Workload> {
    vec![
        workload!("Timed acquire, free": ours(1), "`timeout(acquire_owned())`": tokios(1)),
        workload!("Timed acquire, 64 tasks on 4": ours(64), "`timeout(acquire_owned())`": tokios(64)),
        workload!("`RateLimiter::try_acquire`": rate_limiter(), "governor": governor()),
    ]
}
