//! The model: a bucket that gains one drop a tick, and a line whose head drinks when it can.

use std::collections::VecDeque;

use proptest::prelude::*;
use proptest::sample::Index;
use taskgroup::RateLimiter;
use tokio::time::sleep;

use crate::settle;
use crate::support::*;

const TICK: u64 = 10;

#[derive(Clone, Debug)]
enum Step {
    Acquire { tokens: u64, within_ticks: u64 },
    Try(u64),
    DropWaiter(Index),
    Pass { ticks: u64 },
}

async fn check(ticks_per_token: u64, burst: u64, steps: Vec<Step>) {
    let limiter = RateLimiter::new(ms(ticks_per_token * TICK), burst as usize);
    let (capacity, mut level) = (burst * ticks_per_token, burst * ticks_per_token);
    let mut line: VecDeque<(u64, tokio::task::JoinHandle<bool>)> = VecDeque::new();
    for step in steps {
        let queued: u64 = line.iter().map(|(cost, _)| cost).sum();
        let mut ticks = 0;
        match step {
            Step::Acquire {
                tokens,
                within_ticks,
            } => {
                let (same, timeout, cost) = (
                    limiter.clone(),
                    ms(within_ticks * TICK),
                    tokens * ticks_per_token,
                );
                let task = tokio::spawn(async move {
                    same.acquire_many_timeout(tokens as usize, timeout)
                        .await
                        .is_ok()
                });
                if tokens <= burst && queued + cost <= level + within_ticks {
                    line.push_back((cost, task));
                } else {
                    settle().await;
                    assert!(task.is_finished() && !task.await.unwrap());
                }
            }
            Step::Try(tokens) => {
                let granted = line.is_empty() && tokens * ticks_per_token <= level;
                assert_eq!(limiter.try_acquire_many(tokens as usize).is_ok(), granted);
                level -= if granted { tokens * ticks_per_token } else { 0 };
            }
            Step::DropWaiter(_) if line.is_empty() => {}
            Step::DropWaiter(which) => line.remove(which.index(line.len())).unwrap().1.abort(),
            Step::Pass { ticks: passing } => ticks = passing,
        }
        for tick in 0..=ticks {
            if tick > 0 {
                sleep(ms(TICK)).await;
                level = capacity.min(level + 1);
            }
            settle().await;
            while line.front().is_some_and(|(cost, _)| *cost <= level) {
                let (cost, task) = line.pop_front().unwrap();
                level -= cost;
                assert!(
                    task.is_finished() && task.await.unwrap(),
                    "a waiter is late"
                );
            }
            assert!(
                line.iter().all(|(_, task)| !task.is_finished()),
                "a waiter is early"
            );
        }
    }
}

proptest! {
    #![proptest_config(crate::config())]

    #[test]
    fn a_rate_limiter_acts_like_a_bucket_with_a_line(
        ticks_per_token in 1..4_u64,
        burst in 1..5_u64,
        steps in prop::collection::vec(prop_oneof![
            4 => (1..5_u64, 0..30_u64).prop_map(|(tokens, within_ticks)| Step::Acquire { tokens, within_ticks }),
            1 => (1..4_u64).prop_map(Step::Try),
            2 => any::<Index>().prop_map(Step::DropWaiter),
            2 => (1..6_u64).prop_map(|ticks| Step::Pass { ticks }),
        ], 1..30),
    ) {
        paused_runtime().block_on(check(ticks_per_token, burst, steps));
    }
}
