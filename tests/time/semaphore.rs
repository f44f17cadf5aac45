use std::pin::pin;
use std::time::Duration;

use futures::future::join_all;
use futures::poll;
use taskgroup::{AcquireError, Semaphore};
use tokio::time::{Instant, sleep};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn it_gives_out_only_what_it_has() {
    for timed in [false, true] {
        let semaphore = Semaphore::with_timeout(2, ms(10));
        let refusal = if timed {
            AcquireError::TimedOut
        } else {
            AcquireError::NoPermits
        };
        let attempt = async || {
            if timed {
                semaphore.acquire().await
            } else {
                semaphore.try_acquire()
            }
        };
        let both = (semaphore.acquire().await.unwrap(), attempt().await.unwrap());
        assert_eq!(attempt().await.unwrap_err(), refusal);
        drop(both);
        let _both = (attempt().await.unwrap(), semaphore.acquire().await.unwrap());
        assert_eq!(attempt().await.unwrap_err(), refusal);
    }
}

#[tokio::test(start_paused = true)]
async fn each_timeout_overrides_the_default() {
    let (gate, start) = (Semaphore::with_timeout(0, ms(1)), Instant::now());
    gate.acquire_timeout(Duration::ZERO).await.unwrap_err();
    assert_eq!(start.elapsed(), ms(0));
    gate.acquire_timeout(ms(10)).await.unwrap_err();
    gate.acquire_many_timeout(2, ms(10)).await.unwrap_err();
    gate.acquire_many(2).await.unwrap_err();
    assert_eq!(start.elapsed(), ms(21));
    gate.acquire_with_deadline(start + ms(50))
        .await
        .unwrap_err();
    assert_eq!(start.elapsed(), ms(50));
}

#[tokio::test(start_paused = true)]
async fn a_request_above_the_capacity_fails_at_once_and_holds_nobody_up() {
    let semaphore = Semaphore::new(2);
    let take = async |permits| semaphore.acquire_many(permits).await.map(drop);
    let results = join_all([3, 1, 1, 1, 1, 1, 1].map(take)).await;
    let (requested, capacity) = (3, 2);
    assert_eq!(
        results[0],
        Err(AcquireError::ExceedsCapacity {
            requested,
            capacity
        })
    );
    assert_eq!(results[1..], [Ok(()); 6]);
    semaphore.add_permits(1);
    assert_eq!(take(3).await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn the_next_in_line_is_served_when_a_large_request_times_out_or_is_dropped() {
    for drops in [false, true] {
        let (semaphore, start) = (Semaphore::new(10), Instant::now());
        let _held = semaphore.try_acquire().unwrap();
        let large = async {
            if drops {
                tokio::time::timeout(ms(50), semaphore.acquire_many(10))
                    .await
                    .is_ok()
            } else {
                semaphore.acquire_many_timeout(10, ms(50)).await.is_ok()
            }
        };
        let small = async { (semaphore.acquire().await.unwrap(), start.elapsed()) };
        let (served, (_permit, waited)) = tokio::join!(biased; large, small);
        assert_eq!(
            (served, waited, semaphore.available_permits()),
            (false, ms(50), 8)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_for_everything_is_served_while_small_ones_keep_coming() {
    let (semaphore, start) = (Semaphore::new(4), Instant::now());
    for offset in 0..4 {
        let semaphore = semaphore.clone();
        tokio::spawn(async move {
            sleep(ms(offset)).await;
            while let Ok(_permit) = semaphore.acquire().await {
                sleep(ms(10)).await;
            }
        });
    }
    sleep(ms(5)).await;
    let _all = semaphore.acquire_many_timeout(4, ms(1000)).await.unwrap();
    assert_eq!(start.elapsed(), ms(13));
}

#[tokio::test(start_paused = true)]
async fn a_gate_serves_a_request_once_enough_has_been_added() {
    let gate = Semaphore::new(0);
    let mut request = pin!(gate.acquire_many(3));
    for _ in 0..3 {
        assert!(poll!(&mut request).is_pending());
        gate.add_permits(1);
    }
    drop(request.await.unwrap());
    assert_eq!(gate.available_permits(), 3);
}

#[tokio::test(start_paused = true)]
async fn closing_fails_waiting_and_later_requests() {
    let semaphore = Semaphore::new(1);
    let (_held, mut waiting) = (semaphore.try_acquire(), pin!(semaphore.acquire()));
    assert!(poll!(&mut waiting).is_pending());
    semaphore.close();
    let results = [
        waiting.await,
        semaphore.try_acquire(),
        semaphore.acquire_many(9).await,
    ];
    assert_eq!(results.map(Result::unwrap_err), [AcquireError::Closed; 3]);
}

#[tokio::test(start_paused = true)]
async fn a_loop_of_free_acquires_never_times_out_and_lets_other_tasks_run() {
    let (semaphore, other) = (Semaphore::new(1), tokio::spawn(async {}));
    for _ in 0..1000 {
        drop(semaphore.acquire_timeout(Duration::ZERO).await.unwrap());
    }
    assert!(other.is_finished());
}
