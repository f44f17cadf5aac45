use std::sync::LazyLock;
use std::time::Duration;

use futures::future::join_all;
use taskgroup::AcquireError::{ExceedsCapacity, NoPermits, TimedOut};
use taskgroup::RateLimiter;
use tokio::time::{Instant, sleep};

use crate::support::*;

/// Gains a token every 100 ms, and has none.
fn empty(burst: usize) -> RateLimiter {
    let limiter = RateLimiter::new(ms(100), burst);
    limiter.try_acquire_many(burst).unwrap();
    limiter
}

/// Waits in a task of its own, so that only the limiter wakes it, and gives the time it waited.
async fn queue(limiter: &RateLimiter, tokens: usize) -> tokio::task::JoinHandle<Duration> {
    let limiter = limiter.clone();
    let wait = async move { timed(limiter.acquire_many(tokens)).await.1 };
    tokio::spawn(waiting(wait).await)
}

async fn time_to_take(limiter: &RateLimiter, tokens: u32) -> Duration {
    let start = Instant::now();
    for _ in 0..tokens {
        limiter.acquire().await;
    }
    start.elapsed()
}

#[tokio::test(start_paused = true)]
async fn the_burst_comes_at_once_and_then_a_token_each_period() {
    let (limiter, start) = (RateLimiter::new(ms(100), 5), Instant::now());
    for due in [0, 0, 0, 0, 0, 100, 200, 300, 400, 500] {
        limiter.acquire().await;
        assert_eq!(start.elapsed(), ms(due));
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_limiter_saves_up_no_more_than_its_burst() {
    let limiter = empty(3);
    sleep(HOUR).await;
    assert_eq!(time_to_take(&limiter, 3).await, ms(0));
    assert_eq!(time_to_take(&limiter, 1).await, ms(100));
}

#[tokio::test(start_paused = true)]
async fn part_of_a_token_is_kept_across_refusals() {
    let limiter = empty(1);
    for _ in 0..4 {
        assert_eq!(limiter.try_acquire(), Err(NoPermits));
        sleep(ms(25)).await;
    }
    assert_eq!(limiter.try_acquire(), Ok(()));
}

#[test]
fn clones_share_their_tokens_and_trying_needs_no_runtime() {
    let limiter = RateLimiter::new(HOUR, 3);
    assert_eq!(limiter.clone().try_acquire_many(2), Ok(()));
    assert_eq!(limiter.try_acquire_many(2), Err(NoPermits));
    assert_eq!(limiter.try_acquire(), Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_period_below_the_timers_tick_keeps_its_rate() {
    let limiter = RateLimiter::new(Duration::from_micros(10), 1);
    assert_eq!(time_to_take(&limiter, 1 + 10_000).await, ms(100));
}

#[tokio::test(start_paused = true)]
async fn per_second_is_exact_for_rates_that_do_not_divide_a_second() {
    for (rate, seconds) in [(3, 1000), (7, 1000), (1500, 10), (30_001, 1)] {
        let limiter = RateLimiter::per_second(rate, 1);
        let took = time_to_take(&limiter, 1 + rate * seconds).await;
        assert_eq!(took, Duration::from_secs(seconds.into()), "{rate} a second");
    }
}

#[tokio::test(start_paused = true)]
async fn per_second_does_not_round_its_period_to_nanoseconds() {
    let rate = 700_000_000;
    let limiter = RateLimiter::per_second(rate, rate as usize);
    for took in [0, 1000, 1000] {
        assert_eq!(
            timed(limiter.acquire_many(rate as usize)).await,
            (Ok(()), ms(took))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn waiters_are_served_in_order_whatever_their_size() {
    let limiter = empty(5);
    let waits = join_all([5, 1, 3, 1].map(|tokens| timed(limiter.acquire_many(tokens))));
    assert_eq!(
        waits.await,
        [500, 600, 900, 1000].map(|at| (Ok(()), ms(at)))
    );
}

#[tokio::test(start_paused = true)]
async fn trying_does_not_jump_the_queue() {
    let limiter = empty(5);
    let _large = queue(&limiter, 5).await;
    sleep(ms(300)).await;
    assert_eq!(limiter.try_acquire(), Err(NoPermits));
}

#[tokio::test(start_paused = true)]
async fn a_request_for_nothing_never_waits() {
    let limiter = empty(1);
    let _ahead = queue(&limiter, 1).await;
    assert_eq!(timed(limiter.acquire_many(0)).await, (Ok(()), ms(0)));
}

#[tokio::test(start_paused = true)]
async fn a_request_above_the_burst_fails_at_once_and_takes_nothing() {
    let limiter = RateLimiter::new(ms(100), 3);
    let refusal = Err(ExceedsCapacity {
        requested: 4,
        capacity: 3,
    });
    assert_eq!(limiter.try_acquire_many(4), refusal);
    assert_eq!(timed(limiter.acquire_many(4)).await, (refusal, ms(0)));
    assert_eq!(
        timed(limiter.acquire_many_timeout(4, HOUR)).await,
        (refusal, ms(0))
    );
    assert_eq!(limiter.try_acquire_many(3), Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_timeout_that_cannot_be_met_fails_at_once_and_takes_nothing() {
    let limiter = RateLimiter::new(ms(100), 3);
    limiter.try_acquire_many(2).unwrap();
    let hopeless = limiter.acquire_many_timeout(3, ms(100));
    assert_eq!(timed(hopeless).await, (Err(TimedOut), ms(0)));
    assert_eq!(limiter.try_acquire(), Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_timeout_counts_the_queue_ahead_and_may_be_met_exactly() {
    let limiter = empty(2);
    let _ahead = queue(&limiter, 2).await;
    assert_eq!(
        timed(limiter.acquire_timeout(ms(299))).await,
        (Err(TimedOut), ms(0))
    );
    assert_eq!(
        timed(limiter.acquire_timeout(ms(300))).await,
        (Ok(()), ms(300))
    );
}

#[tokio::test(start_paused = true)]
async fn a_zero_timeout_takes_what_is_there() {
    let limiter = RateLimiter::new(ms(100), 1000);
    for _ in 0..1000 {
        limiter.acquire_timeout(Duration::ZERO).await.unwrap();
    }
    assert_eq!(limiter.acquire_timeout(Duration::ZERO).await, Err(TimedOut));
}

#[tokio::test(start_paused = true)]
async fn the_longest_timeout_waits() {
    assert_eq!(
        timed(empty(1).acquire_timeout(Duration::MAX)).await,
        (Ok(()), ms(100))
    );
}

#[tokio::test(start_paused = true)]
async fn the_longest_period_gives_its_burst_and_never_refills() {
    for burst in [1, usize::MAX] {
        let limiter = RateLimiter::new(Duration::MAX, burst);
        limiter.acquire_many(burst).await.unwrap();
        assert_eq!(limiter.acquire_timeout(HOUR).await, Err(TimedOut));
        drop_after(
            HOUR_MS,
            join_all([(); 3].map(|()| limiter.acquire_many(burst))),
        )
        .await;
    }
}

#[tokio::test(start_paused = true)]
async fn five_dropped_waiters_leave_the_next_caller_first_in_line() {
    for oldest_first in [true, false] {
        let limiter = empty(1);
        let mut waiters = join_all([(); 5].map(|()| waiting(limiter.acquire()))).await;
        if !oldest_first {
            waiters.reverse();
        }
        drop(waiters);
        assert_eq!(time_to_take(&limiter, 1).await, ms(100));
    }
}

#[tokio::test(start_paused = true)]
async fn those_behind_a_dropped_waiter_move_up() {
    for position in 0..3 {
        let (limiter, mut waiters) = (empty(5), Vec::new());
        for place in 0..4 {
            waiters.push(queue(&limiter, if place == position { 5 } else { 1 }).await);
        }
        sleep(ms(50)).await;
        waiters.remove(position).abort();
        let waits = futures::future::try_join_all(waiters).await.unwrap();
        assert_eq!(waits, [100, 200, 300].map(ms));
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_waiter_leaves_the_tokens_it_had_gathered() {
    let limiter = empty(5);
    drop_after(300, limiter.acquire_many_timeout(5, HOUR)).await;
    assert_eq!(limiter.try_acquire_many(3), Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_waiter_dropped_after_its_turn_came_gives_its_token_back() {
    let limiter = empty(1);
    let served = waiting(limiter.acquire()).await;
    sleep(ms(100)).await;
    assert_eq!(limiter.try_acquire(), Err(NoPermits));
    drop(served);
    assert_eq!(limiter.try_acquire(), Ok(()));
}

#[tokio::test(start_paused = true)]
async fn a_waiter_that_is_not_polled_holds_nobody_up() {
    let limiter = empty(1);
    let _idle = waiting(limiter.acquire()).await;
    assert_eq!(time_to_take(&limiter, 1).await, ms(200));
}

#[tokio::test(start_paused = true)]
async fn waiting_spawns_no_task() {
    let limiter = empty(1);
    let _waiter = waiting(limiter.acquire()).await;
    assert_eq!(
        tokio::runtime::Handle::current()
            .metrics()
            .num_alive_tasks(),
        0
    );
}

/// Each runtime's clock starts hours behind where the last one's stopped.
#[test]
fn a_static_limiter_works_on_one_runtime_after_another() {
    static LIMITER: LazyLock<RateLimiter> = LazyLock::new(|| RateLimiter::new(HOUR, 1));
    for hours in [2, 3, 3] {
        assert_eq!(
            paused_runtime().block_on(time_to_take(&LIMITER, 3)),
            ms(hours * HOUR_MS)
        );
    }
}

#[test]
fn a_static_limiter_holds_two_runtimes_to_one_rate() {
    static LIMITER: LazyLock<RateLimiter> = LazyLock::new(|| RateLimiter::new(ms(2), 1));
    let start = Instant::now();
    on_two_runtimes(|_| time_to_take(&LIMITER, 20));
    // A lower bound, which no load on the machine can break.
    assert!(start.elapsed() >= ms(2 * 39));
}

#[tokio::test(start_paused = true)]
async fn a_new_rate_grants_no_fresh_burst() {
    for (period, burst) in [(1000, 3), (10, 3), (100, 50)] {
        let limiter = empty(3);
        limiter.set_rate(ms(period), burst);
        assert_eq!(time_to_take(&limiter, 2).await, ms(2 * period));
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_rate_per_second_is_exact() {
    for rate in [3, 7, 600_000_000, u32::MAX] {
        let limiter = empty(1);
        limiter.set_per_second(rate, rate as usize);
        let (result, took) = timed(limiter.acquire_many(rate as usize)).await;
        assert_eq!((result, took), (Ok(()), ms(1000)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_keeps_its_part_of_a_token_at_a_new_rate_per_second() {
    let limiter = empty(2);
    let waiter = queue(&limiter, 2).await;
    sleep(ms(50)).await;
    limiter.set_per_second(3, 2);
    assert_eq!(waiter.await.unwrap(), ms(550));
}

#[tokio::test(start_paused = true)]
async fn a_new_rate_keeps_the_saved_tokens_up_to_its_burst() {
    for (burst, kept) in [(2, 2), (9, 5)] {
        let limiter = RateLimiter::per_second(7, 5);
        limiter.set_rate(ms(100), burst);
        assert_eq!(time_to_take(&limiter, kept + 1).await, ms(100));
    }
}

#[tokio::test(start_paused = true)]
async fn waiters_keep_their_order_and_their_part_of_a_token_at_a_new_rate() {
    for (period, expected) in [(20, [60, 100, 120]), (1000, [550, 2550, 3550])] {
        let (limiter, mut waiters) = (empty(2), Vec::new());
        for tokens in [1, 2, 1] {
            waiters.push(queue(&limiter, tokens).await);
        }
        sleep(ms(50)).await;
        limiter.set_rate(ms(period), 2);
        let waits = futures::future::try_join_all(waiters).await.unwrap();
        assert_eq!(waits, expected.map(ms));
    }
}

#[tokio::test(start_paused = true)]
async fn a_faster_rate_reaches_those_behind_a_waiter_that_is_not_polled() {
    let limiter = RateLimiter::new(Duration::MAX, 1);
    limiter.try_acquire().unwrap();
    let _idle = waiting(limiter.acquire()).await;
    let behind = queue(&limiter, 1).await;
    sleep(ms(5)).await;
    limiter.set_rate(ms(10), 1);
    assert_eq!(behind.await.unwrap(), ms(25));
}

#[tokio::test(start_paused = true)]
async fn a_smaller_burst_fails_the_waiters_above_it_and_serves_the_next() {
    let limiter = empty(5);
    let large = waiting(limiter.acquire_many(5)).await;
    let small = queue(&limiter, 1).await;
    sleep(ms(300)).await;
    limiter.set_rate(ms(100), 2);
    assert_eq!(small.await.unwrap(), ms(300));
    let (requested, capacity) = (5, 2);
    assert_eq!(
        large.await,
        Err(ExceedsCapacity {
            requested,
            capacity
        })
    );
    assert_eq!(time_to_take(&limiter, 2).await, ms(100));
}

#[tokio::test(start_paused = true)]
async fn a_slower_rate_fails_at_once_the_waiters_whose_timeouts_it_cannot_meet() {
    let limiter = empty(1);
    let waits = [199, 200, 399, 400].map(|timeout| timed(limiter.acquire_timeout(ms(timeout))));
    let waits = waiting(join_all(waits)).await;
    limiter.set_rate(ms(200), 1);
    let refused = (Err(TimedOut), ms(0));
    assert_eq!(
        waits.await,
        [refused, (Ok(()), ms(200)), refused, (Ok(()), ms(400))]
    );
}

#[tokio::test(start_paused = true)]
async fn a_waiter_served_at_the_old_rate_and_then_dropped_gives_back_just_its_token() {
    let limiter = empty(5);
    let served = waiting(limiter.acquire()).await;
    sleep(ms(100)).await;
    limiter.set_rate(ms(10), 5);
    drop(served);
    assert_eq!(time_to_take(&limiter, 2).await, ms(10));
}

#[test]
fn the_most_extreme_rates_convert_into_each_other() {
    let limiter = RateLimiter::per_second(u32::MAX, usize::MAX);
    for period in [Duration::MAX, Duration::from_nanos(1), Duration::MAX] {
        limiter.set_rate(period, usize::MAX);
    }
    assert_eq!(limiter.try_acquire_many(usize::MAX), Ok(()));
    assert_eq!(limiter.try_acquire(), Err(NoPermits));
}
