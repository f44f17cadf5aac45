use std::pin::pin;
use std::time::Duration;

use futures::future::join_all;
use futures::{FutureExt, poll};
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
async fn a_request_can_be_returned_from_a_function_that_clones_the_semaphore() {
    fn count(semaphore: &Semaphore) -> impl Future<Output = usize> + use<> {
        let request = semaphore.clone().acquire();
        request.map(|permit| permit.unwrap().num_permits())
    }
    let request = count(&Semaphore::new(1));
    assert_eq!(request.await, 1);
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_request_can_be_spawned_and_outlives_its_handle() {
    let semaphore = Semaphore::new(2);
    let held = semaphore.try_acquire_many(2).unwrap();
    let requests = [
        tokio::spawn(semaphore.acquire()),
        tokio::spawn(semaphore.acquire_timeout(ms(50))),
        tokio::spawn(semaphore.acquire_with_deadline(Instant::now() + ms(50))),
        tokio::spawn(semaphore.acquire_many(2)),
        tokio::spawn(semaphore.acquire_many_timeout(2, ms(50))),
    ];
    drop(semaphore);
    sleep(ms(10)).await;
    drop(held);
    let counts =
        requests.map(|request| request.map(|permit| permit.unwrap().unwrap().num_permits()));
    assert_eq!(join_all(counts).await, [1, 1, 1, 2, 2]);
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
    assert_eq!(results[0], Err(exceeds(3, 2)));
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

fn exceeds(requested: usize, capacity: usize) -> AcquireError {
    AcquireError::ExceedsCapacity {
        requested,
        capacity,
    }
}

#[tokio::test(start_paused = true)]
async fn a_lowered_capacity_fails_a_waiting_request_that_no_longer_fits_and_serves_the_next() {
    for forgets in [false, true] {
        let semaphore = Semaphore::new(10);
        let held = semaphore.try_acquire_many(6).unwrap();
        let (mut large, mut small) = (pin!(semaphore.acquire_many(5)), pin!(semaphore.acquire()));
        assert!(poll!(&mut large).is_pending() && poll!(&mut small).is_pending());
        if forgets {
            held.forget();
        } else {
            semaphore.set_capacity(4);
            assert!(poll!(&mut small).is_pending());
            drop(held);
        }
        // The large request has not been polled again, and still holds nobody up.
        let _served = small.now_or_never().unwrap().unwrap();
        assert_eq!(large.await.unwrap_err(), exceeds(5, 4));
        assert_eq!(
            (semaphore.capacity(), semaphore.available_permits()),
            (4, 3)
        );
    }
}

#[test]
fn a_lowered_capacity_takes_permits_back_as_they_return() {
    let semaphore = Semaphore::new(5);
    let mut held = semaphore.try_acquire_many(4).unwrap();
    semaphore.set_capacity(2);
    for available in [0, 0, 1, 2] {
        drop(held.split(1).unwrap());
        assert_eq!(semaphore.available_permits(), available);
    }
}

#[test]
fn raising_a_lowered_capacity_counts_the_permits_that_are_still_held() {
    let semaphore = Semaphore::new(5);
    let _held = semaphore.try_acquire_many(5).unwrap();
    semaphore.set_capacity(1);
    semaphore.add_permits(3);
    assert_eq!(
        (semaphore.capacity(), semaphore.available_permits()),
        (4, 0)
    );
    semaphore.set_capacity(6);
    assert_eq!(semaphore.available_permits(), 1);
}

#[tokio::test(start_paused = true)]
async fn permits_granted_to_a_dropped_request_are_taken_back_by_a_lowered_capacity() {
    let semaphore = Semaphore::new(2);
    let mut held = semaphore.try_acquire_many(2).unwrap();
    let (mut granted, mut next) = (Box::pin(semaphore.acquire()), pin!(semaphore.acquire()));
    assert!(poll!(&mut granted).is_pending() && poll!(&mut next).is_pending());
    drop(held.split(1));
    semaphore.set_capacity(1);
    drop(granted);
    assert!(poll!(&mut next).is_pending());
    drop(held);
    assert!(next.now_or_never().unwrap().is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_semaphore_lowered_to_zero_is_a_gate_until_it_gets_a_capacity() {
    let semaphore = Semaphore::new(3);
    let held = semaphore.try_acquire_many(3).unwrap();
    let mut before = pin!(semaphore.acquire_many(2));
    assert!(poll!(&mut before).is_pending());
    semaphore.set_capacity(0);
    drop(held);
    let mut huge = pin!(semaphore.acquire_many(50));
    assert!(poll!(&mut before).is_pending() && poll!(&mut huge).is_pending());
    semaphore.set_capacity(3);
    assert_eq!(before.await.unwrap().num_permits(), 2);
    assert_eq!(huge.await.unwrap_err(), exceeds(50, 3));
}

#[test]
fn forgetting_more_than_a_lowered_capacity_leaves_a_gate() {
    let semaphore = Semaphore::new(5);
    let held = semaphore.try_acquire_many(5).unwrap();
    semaphore.set_capacity(2);
    held.forget();
    assert_eq!(
        (semaphore.capacity(), semaphore.available_permits()),
        (0, 0)
    );
    semaphore.add_permits(1);
    assert_eq!(semaphore.available_permits(), 1);
}

#[test]
fn splitting_and_merging_move_permits_without_releasing_them() {
    let semaphore = Semaphore::new(5);
    let mut first = semaphore.try_acquire_many(3).unwrap();
    assert!(first.split(4).is_none());
    let mut second = first.split(3).unwrap();
    second.merge(semaphore.clone().try_acquire().unwrap());
    assert_eq!((first.num_permits(), second.num_permits()), (0, 4));
    drop(first);
    assert_eq!(semaphore.available_permits(), 1);
    drop(second);
    assert_eq!(semaphore.available_permits(), 5);
}

#[tokio::test(start_paused = true)]
async fn closing_fails_a_request_that_was_granted_but_not_polled_and_is_for_good() {
    let semaphore = Semaphore::new(1);
    let (held, mut granted) = (semaphore.try_acquire(), pin!(semaphore.acquire()));
    assert!(poll!(&mut granted).is_pending() && !semaphore.is_closed());
    drop(held);
    semaphore.close();
    assert_eq!(granted.await.unwrap_err(), AcquireError::Closed);
    semaphore.set_capacity(2);
    assert_eq!(
        (semaphore.is_closed(), semaphore.available_permits()),
        (true, 2)
    );
    assert_eq!(semaphore.try_acquire().unwrap_err(), AcquireError::Closed);
}

#[test]
fn one_request_takes_at_most_what_fits_in_32_bits() {
    let (most, capacity) = (u32::MAX as usize, tokio::sync::Semaphore::MAX_PERMITS);
    if most < capacity {
        let semaphore = Semaphore::new(capacity);
        assert_eq!(
            semaphore.try_acquire_many(capacity).unwrap_err(),
            exceeds(capacity, most)
        );
        assert_eq!(
            semaphore.try_acquire_many(most).unwrap().num_permits(),
            most
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_capacity_that_keeps_changing_under_load_loses_no_permit_and_no_waiter() {
    let semaphore = Semaphore::new(4);
    let users = (0..8).map(|user| {
        let semaphore = semaphore.clone();
        tokio::spawn(async move {
            for turn in 0..2000 {
                let _permit = semaphore.acquire_many(1 + user % 3).await;
                semaphore.set_capacity(1 + (turn + user) % 4);
                tokio::task::yield_now().await;
            }
        })
    });
    futures::future::try_join_all(users).await.unwrap();
    assert_eq!(semaphore.available_permits(), semaphore.capacity());
}

#[tokio::test(start_paused = true)]
async fn a_loop_on_a_closed_semaphore_lets_other_tasks_run() {
    let semaphore = Semaphore::new(1);
    semaphore.close();
    let other = tokio::spawn(async {});
    for _ in 0..1000 {
        assert_eq!(semaphore.acquire().await.unwrap_err(), AcquireError::Closed);
    }
    assert!(other.is_finished());
}
