//! `WaitGroup`, `SingleFlight`, `RateLimiter` and `Retry`.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use futures::poll;
use taskgroup::{AcquireError, ErrorKind, RateLimiter, Retry, SingleFlight, WaitGroup};
use tokio::time::{Instant, sleep};

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
async fn load(millis: u64) -> Result<u64, ()> {
    sleep(ms(millis)).await;
    Ok(millis)
}

#[tokio::test(start_paused = true)]
async fn waiters_leave_when_the_count_touches_zero_and_not_before() {
    let group = WaitGroup::new();
    for _ in 0..8 {
        let members = [(); 16].map(|()| group.add().unwrap());
        let mut waiters = Box::pin(join_all([(); 16].map(|()| group.wait())));
        for member in members {
            assert!(poll!(&mut waiters).is_pending());
            drop(member);
        }
        let _next = group.add().unwrap();
        waiters.await;
    }
}

#[tokio::test(start_paused = true)]
async fn panicked_and_aborted_members_are_done() {
    let group = WaitGroup::new();
    group.spawn(async { panic!("bang") }).unwrap();
    group.spawn(pending::<()>()).unwrap().abort();
    group.wait_and_drain().await;
    assert!(group.add().is_err());
}

#[tokio::test(start_paused = true)]
async fn callers_share_a_load_that_outlasts_the_first() {
    let flights = SingleFlight::new();
    let calls = (0..10).map(|n| flights.run_timeout(0, ms(10 + 200 * n), move || load(100 + n)));
    let results = join_all(calls).await;
    assert!(results[0].is_err() && results[1..].iter().all(|result| matches!(result, Ok(100))));
    let calls = [(); 2].map(|()| flights.run(0, || async { panic!("bang") }));
    for result in join_all(calls).await {
        assert_eq!(result.unwrap_err().kind(), ErrorKind::Panicked);
    }
    assert!(flights.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_forgotten_load_leaves_its_successor_alone() {
    let flights = SingleFlight::new();
    let (mut a, mut b) = (
        Box::pin(flights.run(0, || load(10))),
        Box::pin(flights.run(0, || load(50))),
    );
    assert!(poll!(&mut a).is_pending());
    flights.forget(&0);
    assert!(poll!(&mut b).is_pending());
    assert_eq!(a.await.unwrap(), 10);
    assert_eq!(flights.run(0, || load(1)).await.unwrap(), 50);
}

#[tokio::test(start_paused = true)]
async fn only_a_lingering_load_outlives_its_callers() {
    for (linger, holders) in [(1000, 2), (0, 1)] {
        let (flights, guard) = (SingleFlight::with_linger(ms(linger)), Arc::new(()));
        let held = guard.clone();
        let slow = || async {
            let _held = held;
            load(200).await
        };
        flights.run_timeout(0, ms(50), slow).await.unwrap_err();
        sleep(ms(149)).await;
        assert_eq!(Arc::strong_count(&guard), holders);
        sleep(ms(2)).await;
        assert!(flights.is_empty());
    }
}

#[tokio::test(start_paused = true)]
async fn a_limiter_gives_its_burst_and_then_its_rate_even_above_the_tick() {
    let (limiter, start) = (RateLimiter::new(ms(100), 5), Instant::now());
    for due in [0, 0, 0, 0, 0, 100, 200, 300, 400, 500] {
        limiter.acquire().await;
        assert_eq!(start.elapsed(), ms(due));
    }
    let fast = RateLimiter::new(Duration::from_micros(10), 1);
    for _ in 0..=10_000 {
        fast.acquire().await;
    }
    assert_eq!(start.elapsed(), ms(600));
}

#[tokio::test(start_paused = true)]
async fn hopeless_and_dropped_requests_take_nothing() {
    let (limiter, start) = (RateLimiter::new(ms(100), 3), Instant::now());
    limiter.try_acquire_many(2).unwrap();
    assert_eq!(
        limiter.acquire_many_timeout(3, ms(100)).await,
        Err(AcquireError::TimedOut)
    );
    limiter.try_acquire().unwrap();
    let mut waiters = [(); 5].map(|()| Box::pin(limiter.acquire()));
    for waiter in &mut waiters {
        assert!(poll!(waiter).is_pending());
    }
    drop(waiters);
    limiter.acquire().await;
    assert_eq!(start.elapsed(), ms(100));
}

#[tokio::test(start_paused = true)]
async fn retry_keeps_to_its_timeouts_and_its_cap() {
    let mut latencies = vec![1, 1_000_000];
    let retry = Retry::new().attempt_timeout(ms(800));
    assert_eq!(
        retry.run(|| load(latencies.pop().unwrap())).await.unwrap(),
        1
    );

    let mut last = Instant::now();
    let retry = Retry::new().backoff(ms(500), ms(500)).timeout(ms(100));
    let error = retry
        .run(|| async { Err::<(), _>("busy") })
        .await
        .unwrap_err();
    assert_eq!(
        (error.others()[0].task_error(), last.elapsed()),
        (Some(&"busy"), ms(0))
    );

    let attempt = || {
        assert!(std::mem::replace(&mut last, Instant::now()).elapsed() <= ms(50));
        async { Err::<(), _>("busy") }
    };
    let error = Retry::new()
        .attempts(1000)
        .backoff(ms(1), ms(50))
        .run(attempt)
        .await
        .unwrap_err();
    assert_eq!(error.task().unwrap().id().index(), 999);
}
