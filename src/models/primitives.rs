use std::future::ready;
use std::time::Duration;

use futures::FutureExt;

use super::*;
use crate::{AcquireError, RateLimiter, Semaphore, SingleFlight, WaitGroup};

#[test]
fn a_wait_group_waiter_sees_the_work_of_every_member() {
    model(3, || {
        let (group, alive) = (WaitGroup::new(), Alive::default());
        for _ in 0..2 {
            let work_then_done = (alive.guard(), group.add());
            thread(move || drop(work_then_done));
        }
        block_on(group.wait());
        assert_eq!(alive.count(), 0);
    });
}

#[test]
fn a_wait_group_threshold_is_heard_while_another_waiter_leaves() {
    model(3, || {
        let group = WaitGroup::new();
        let (member, _stays, same) = (group.add(), group.add(), group.clone());
        thread(move || drop(member));
        let leaving = thread(move || same.wait().now_or_never());
        block_on(group.wait_for_less_than(2));
        assert_eq!((group.len(), leaving.join().unwrap()), (1, None));
    });
}

#[test]
fn a_wait_group_waiter_is_released_though_the_count_rises_again() {
    model(3, || {
        let group = WaitGroup::new();
        let (member, same) = (group.add(), group.clone());
        let mut wait = Box::pin(group.wait());
        assert!(wait.as_mut().now_or_never().is_none());
        let rising = thread(move || {
            drop(member);
            same.add()
        });
        block_on(wait);
        assert!(rising.join().unwrap().is_ok());
    });
}

#[test]
fn no_member_slips_in_as_a_wait_group_drains() {
    model(3, || {
        let (group, alive) = (WaitGroup::new(), Alive::default());
        let (member, same, working) = (group.add(), group.clone(), alive.clone());
        thread(move || drop(member));
        thread(move || same.add().map(|_member| drop(working.guard())));
        block_on(group.wait_and_drain());
        assert_eq!((group.len(), alive.count()), (0, 0));
    });
}

#[test]
fn single_flight_loads_never_overlap_and_leave_no_key() {
    model(2, || {
        let (flights, loading) = (SingleFlight::new(), Alive::default());
        let [first, second] = [
            (flights.clone(), loading.clone()),
            (flights.clone(), loading),
        ]
        .map(|(flights, loading)| {
            move || {
                let load = || async move {
                    let _loading = loading.guard();
                    Done::Ok(loading.count())
                };
                assert_eq!(block_on(flights.run(0, load)).unwrap(), 1);
            }
        });
        let other = thread(first);
        second();
        other.join().unwrap();
        assert!(flights.is_empty());
    });
}

#[test]
fn a_caller_that_joins_as_the_last_one_leaves_gets_a_value() {
    model(2, || {
        let flights = SingleFlight::new();
        let (same, (open, gate)) = (flights.clone(), tokio::sync::oneshot::channel::<()>());
        let leaving = thread(move || {
            let slow = || gate.map(|_| Done::Ok(7));
            drop((same.run(0, slow).now_or_never(), open));
        });
        assert_eq!(block_on(flights.run(0, || ready(Ok(7)))).unwrap(), 7);
        leaving.join().unwrap();
        assert!(flights.is_empty());
    });
}

#[test]
fn a_forgotten_load_that_ends_leaves_its_successor_in_place() {
    model(2, || {
        let flights = SingleFlight::new();
        let mut first = Box::pin(flights.run(0, || ready(Ok(()))));
        let _ = first.as_mut().now_or_never();
        flights.forget(&0);
        let mut second = Box::pin(flights.run(0, || hold(())));
        assert!(second.as_mut().now_or_never().is_none());
        assert_eq!(flights.len(), 1);
    });
}

/// A period so long that no token comes in, and no timer is set.
fn frozen(burst: usize) -> RateLimiter {
    RateLimiter::new(Duration::MAX, burst)
}

#[test]
fn a_rate_limiter_gives_its_last_token_to_one_caller() {
    model(3, || {
        let limiter = frozen(1);
        let same = limiter.clone();
        let other = thread(move || same.acquire().now_or_never().is_some());
        assert_ne!(limiter.try_acquire().is_ok(), other.join().unwrap());
    });
}

#[test]
fn a_rate_limiter_serves_the_next_in_line_when_the_head_leaves() {
    model(3, || {
        let limiter = frozen(3);
        limiter.try_acquire().unwrap();
        let (head, next) = (limiter.clone(), limiter.clone());
        let leaving = thread(move || head.acquire_many(3).now_or_never());
        let served = thread(move || next.acquire().now_or_never().is_some());
        block_on(limiter.acquire());
        assert_eq!(leaving.join().unwrap(), None);
        assert_ne!(served.join().unwrap(), limiter.try_acquire().is_ok());
    });
}

#[test]
fn a_semaphore_hands_its_permit_over_with_the_work_done_under_it() {
    model(3, || {
        let (semaphore, alive) = (Semaphore::new(1), Alive::default());
        let work = move || {
            let _permit = block_on(semaphore.acquire()).unwrap();
            let _working = alive.guard();
            assert_eq!(alive.count(), 1);
        };
        let other = thread(work.clone());
        work();
        other.join().unwrap();
    });
}

#[test]
fn a_semaphore_lowered_during_an_acquire_serves_or_fails_it() {
    model(3, || {
        let semaphore = Semaphore::new(3);
        let (held, same) = (semaphore.try_acquire().unwrap(), semaphore.clone());
        let releasing = thread(move || drop(held));
        let lowering = thread(move || same.set_capacity(2));
        let answer = block_on(semaphore.acquire_many(3)).map(drop);
        let (requested, capacity) = (3, 2);
        assert!(
            answer.is_ok()
                || answer
                    == Err(AcquireError::ExceedsCapacity {
                        requested,
                        capacity
                    })
        );
        releasing.join().unwrap();
        lowering.join().unwrap();
        assert_eq!(semaphore.available_permits(), 2);
    });
}

#[test]
fn a_semaphore_lowered_during_a_release_takes_the_permit_back() {
    model(3, || {
        let semaphore = Semaphore::new(2);
        let (kept, returned) = (semaphore.try_acquire(), semaphore.try_acquire());
        let releasing = thread(move || drop(returned));
        semaphore.set_capacity(1);
        assert!(semaphore.try_acquire().is_err());
        releasing.join().unwrap();
        assert_eq!(semaphore.available_permits(), 0);
        drop(kept);
        assert_eq!(semaphore.available_permits(), 1);
    });
}

#[test]
fn a_semaphore_raised_during_an_acquire_serves_it_though_another_request_leaves() {
    model(3, || {
        let gate = Semaphore::new(0);
        let (raised, left) = (gate.clone(), gate.clone());
        thread(move || raised.set_capacity(1));
        let leaving = thread(move || drop(left.acquire().now_or_never()));
        drop(block_on(gate.acquire()).unwrap());
        leaving.join().unwrap();
        assert_eq!(gate.available_permits(), 1);
    });
}

#[test]
fn a_single_flight_load_that_asks_for_its_own_key_as_its_caller_leaves_is_dropped() {
    model(2, || {
        let flights = SingleFlight::new();
        let (same, (held, dropped)) = (flights.clone(), tokio::sync::oneshot::channel::<()>());
        let load = async move { same.run(0, || hold(held)).await.map_err(|_| "failed") };
        let _ = flights.run(0, || load).now_or_never();
        assert!(block_on(dropped).is_err());
    });
}
