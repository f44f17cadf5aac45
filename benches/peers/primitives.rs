use std::convert::Infallible;
use std::hint::black_box;
use std::num::NonZeroU32;
use std::sync::Arc;

use taskgroup::{RateLimiter, Semaphore, SingleFlight, TaskGroup, WaitGroup};
use tokio::task::{JoinSet, yield_now};
use tokio::time::timeout;
use tokio_util::task::TaskTracker;

use crate::fan_out::{repeat, tracker};
use crate::work::yield_once;
use crate::{LIMIT, Workload, per_operation, workload};

const TURNS: usize = 64_000;
const PERMITS: usize = 4;
const RATE: u32 = 1_000_000;

/// Shares the turns among `tasks`. `shared` is leaked, so that a turn borrows it for free.
async fn take_turns<S: Sync, F>(tasks: usize, shared: S, turn: fn(&'static S) -> F) -> f64
where
    F: Future<Output = ()> + Send + 'static,
{
    let shared: &S = Box::leak(Box::new(shared));
    let task = move |_| async move {
        for _ in 0..TURNS / tasks {
            turn(shared).await;
        }
    };
    per_operation(TURNS, async {
        JoinSet::from_iter((0..tasks).map(task)).join_all().await;
    })
    .await
}

/// If there are several tasks, each yields with its permit held.
async fn hold<const TASKS: usize>(_permit: impl Send) {
    if TASKS > 1 {
        yield_now().await;
    }
}

async fn ours<const TASKS: usize>() -> f64 {
    take_turns(TASKS, Semaphore::new(PERMITS), |semaphore| async move {
        hold::<TASKS>(semaphore.acquire_timeout(LIMIT).await.unwrap()).await;
    })
    .await
}

/// Only a piece of work records what it waits for, so a `JoinSet`'s tasks do not pay for that.
async fn ours_in_a_group() -> f64 {
    const TASKS: usize = 64;
    let (group, semaphore) = (TaskGroup::<(), Infallible>::new(), Semaphore::new(PERMITS));
    per_operation(TURNS, async {
        for semaphore in vec![semaphore; TASKS] {
            group.spawn(async move {
                for _ in 0..TURNS / TASKS {
                    hold::<TASKS>(semaphore.acquire_timeout(LIMIT).await.unwrap()).await;
                }
                Ok(())
            });
        }
        group.wait().await.unwrap();
    })
    .await
}

async fn tokios<const TASKS: usize>() -> f64 {
    take_turns(
        TASKS,
        Arc::new(tokio::sync::Semaphore::new(PERMITS)),
        |semaphore| async move {
            let acquire = Arc::clone(semaphore).acquire_owned();
            hold::<TASKS>(timeout(LIMIT, acquire).await.unwrap().unwrap()).await;
        },
    )
    .await
}

async fn async_lock<const TASKS: usize>() -> f64 {
    take_turns(
        TASKS,
        Arc::new(async_lock::Semaphore::new(PERMITS)),
        |semaphore| async move {
            hold::<TASKS>(timeout(LIMIT, semaphore.acquire_arc()).await.unwrap()).await;
        },
    )
    .await
}

async fn untimed<const TASKS: usize>() -> f64 {
    take_turns(
        TASKS,
        Arc::new(tokio::sync::Semaphore::new(PERMITS)),
        |semaphore| async move {
            hold::<TASKS>(Arc::clone(semaphore).acquire_owned().await.unwrap()).await;
        },
    )
    .await
}

async fn calls(call: impl Fn() -> bool) -> f64 {
    per_operation(TURNS, async {
        (0..TURNS).for_each(|_| assert!(black_box(call())))
    })
    .await
}

async fn rate_limiter() -> f64 {
    let limiter = RateLimiter::per_second(RATE, RATE as usize);
    calls(|| limiter.try_acquire().is_ok()).await
}

async fn governor(clock: impl governor::clock::Clock) -> f64 {
    let quota = governor::Quota::per_second(NonZeroU32::new(RATE).unwrap());
    let limiter = governor::RateLimiter::direct_with_clock(quota, clock);
    calls(|| limiter.check().is_ok()).await
}

async fn single_flight(callers: usize) -> f64 {
    take_turns(callers, SingleFlight::new(), |flights| async move {
        black_box(flights.run(0, || yield_once(7)).await.unwrap());
    })
    .await
}

async fn async_singleflight(callers: usize) -> f64 {
    let group = async_singleflight::Group::<u32, u32, Infallible>::new();
    take_turns(callers, group, |flights| async move {
        black_box(flights.work(&0, yield_once(7)).await.unwrap());
    })
    .await
}

async fn wait_group(size: usize) {
    let members = WaitGroup::new();
    for _ in 0..size {
        members.spawn(yield_once(())).unwrap();
    }
    members.wait().await;
}

async fn guards() -> f64 {
    let members = WaitGroup::new();
    calls(|| black_box(members.add()).is_ok()).await
}

async fn tokens() -> f64 {
    let tracker = TaskTracker::new();
    calls(|| {
        drop(black_box(tracker.token()));
        true
    })
    .await
}

pub(crate) fn all() -> Vec<Workload> {
    vec![
        workload!("Timed acquire, free": ours::<1>(),
            "`timeout(acquire_owned())`": tokios::<1>(),
            "async-lock under `timeout`": async_lock::<1>(),
            "no timeout": untimed::<1>())
        .charted(),
        workload!("Timed acquire, 64 on 4": ours::<64>(),
            "`timeout(acquire_owned())`": tokios::<64>(),
            "async-lock under `timeout`": async_lock::<64>(),
            "no timeout": untimed::<64>()),
        workload!("Timed acquire, 64 on 4, in a group": ours_in_a_group(),
            "`timeout(acquire_owned())`": tokios::<64>()),
        workload!("`RateLimiter::try_acquire`": rate_limiter(),
            "governor": governor(governor::clock::DefaultClock::default()),
            "governor on std's clock": governor(governor::clock::MonotonicClock)),
        workload!("`SingleFlight`, 64 callers": single_flight(64),
            "async_singleflight": async_singleflight(64)),
        workload!("`SingleFlight`, 1 caller": single_flight(1),
            "async_singleflight": async_singleflight(1)),
        workload!("`WaitGroup`, spawn 100": repeat(100, wait_group),
            "`TaskTracker`": repeat(100, tracker)),
        workload!("`WaitGroup`, add and done": guards(), "`TaskTracker`": tokens()),
    ]
}
