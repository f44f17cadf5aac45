//! Maps, races and pools.

use std::cell::Cell;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use taskgroup::{Builder, Ctx, ErrorKind, OnError, TaskGroup, WorkerPool};
use tokio::time::{Instant, sleep};

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
fn limit(tasks: usize) -> Builder {
    TaskGroup::builder().limit(tasks)
}

/// Takes `millis`, and fails if that is 13.
async fn take(millis: u64) -> Result<u64, u64> {
    sleep(ms(millis)).await;
    if millis == 13 { Err(13) } else { Ok(millis) }
}

#[tokio::test(start_paused = true)]
async fn map_keeps_input_order() {
    let values = limit(8).map(1..=32, |n| take(100 - n)).await.unwrap();
    assert_eq!(values, Vec::from_iter((68..100).rev()));
}

#[tokio::test(start_paused = true)]
async fn a_failure_names_its_item_and_a_panicking_input_is_no_end() {
    let error = limit(8)
        .for_each(0.., |n| async move { take(n).await.map(drop) })
        .await
        .unwrap_err();
    assert_eq!(error.task().unwrap().id().index(), 13);
    let input = (0..5).inspect(|n| assert!(*n < 3));
    assert_eq!(
        limit(2).map(input, take).await.unwrap_err().kind(),
        ErrorKind::Panicked
    );
}

#[tokio::test(start_paused = true)]
async fn a_stream_follows_each_policy() {
    for (policy, expected) in [
        (OnError::Cancel, vec![Some(1), None]),
        (OnError::Continue, vec![Some(1), Some(50), None, Some(2)]),
        (OnError::Log, vec![Some(1), Some(50), Some(2)]),
    ] {
        let results = limit(4)
            .on_error(policy)
            .map_stream(stream::iter([1, 50, 13, 2]), take);
        assert_eq!(results.map(Result::ok).collect::<Vec<_>>().await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_consumer_causes_no_timeouts_and_a_slow_item_bounds_the_input() {
    let pulled = Cell::new(0);
    let input =
        stream::iter([900].into_iter().chain([10; 20])).inspect(|_| pulled.set(pulled.get() + 1));
    let mut results = limit(2).task_timeout(ms(1000)).map_stream(input, take);
    assert_eq!(results.try_next().await.unwrap(), Some(900));
    assert!(pulled.get() <= 5);
    while results.try_next().await.unwrap().is_some() {
        sleep(ms(5000)).await;
    }
    assert_eq!(pulled.get(), 21);
}

#[tokio::test(start_paused = true)]
async fn a_map_cancelled_between_items_is_not_ok() {
    let parent = Ctx::new();
    let run = limit(1).parent(&parent).for_each(0..3, move |_| {
        parent.cancel();
        async { Ok::<_, u64>(()) }
    });
    assert_eq!(run.await.unwrap_err().kind(), ErrorKind::Cancelled);
}

#[tokio::test]
async fn a_deadline_stops_endless_ready_items() {
    let run = limit(4)
        .timeout(ms(5))
        .for_each(0u64.., |_| async { Ok::<_, u64>(()) });
    assert_eq!(run.await.unwrap_err().kind(), ErrorKind::TimedOut);
}

#[tokio::test(start_paused = true)]
async fn the_first_success_wins_a_hedge_or_a_race() {
    let (mut latencies, start) = (vec![20, 10_000], Instant::now());
    assert_eq!(
        limit(2)
            .hedge(ms(50), 2, || take(latencies.pop().unwrap()))
            .await
            .unwrap(),
        20
    );
    assert_eq!(start.elapsed(), ms(70));
    assert_eq!(
        limit(2)
            .race([13, 13].map(take))
            .await
            .unwrap_err()
            .others()
            .len(),
        1
    );
    assert!(limit(2).race([0; 0].map(take)).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn every_ticket_resolves_however_the_pool_ends() {
    for (patience, finished) in [(Some(60_000), 10), (Some(1500), 3), (None, 0)] {
        let (pool, start) = (WorkerPool::new(3, 10, take), Instant::now());
        let tickets = [1000; 10].map(|job| pool.try_submit(job).unwrap());
        if let Some(patience) = patience {
            assert_eq!(pool.shutdown(ms(patience)).await.is_ok(), finished == 10);
            assert_eq!(start.elapsed(), ms(patience.min(4000)));
        }
        drop(pool);
        assert_eq!(
            futures::future::join_all(tickets)
                .await
                .iter()
                .flatten()
                .count(),
            finished
        );
    }
}
