//! The model: a bucket that fills a little at each tick, and a line whose head is served whenever
//! the bucket covers it.

use std::collections::VecDeque;

use futures::FutureExt;
use proptest::prelude::*;
use proptest::sample::Index;
use taskgroup::{AcquireError, RateLimiter};
use tokio::task::JoinHandle;
use tokio::time::sleep;

use crate::support::*;

/// In milliseconds. Every period and timeout is a whole number of ticks.
const TICK: u64 = 10;
/// The parts of a token. At every rate, a tick brings a whole number of them.
const PARTS: u64 = 6;

#[derive(Clone, Copy, Debug)]
struct Rate {
    period_ms: u64,
    burst: u64,
}

#[derive(Clone, Debug)]
enum Step {
    Acquire { tokens: u64, timeout_ms: u64 },
    Try(u64),
    DropWaiter(Index),
    Pass { millis: u64 },
    SetRate(Rate),
}

struct Waiter {
    tokens: u64,
    deadline: u64,
    task: JoinHandle<Result<(), AcquireError>>,
}

struct Model {
    rate: Rate,
    /// In parts of a token.
    level: u64,
    now: u64,
    line: VecDeque<Waiter>,
}

impl Model {
    fn gain_in(&self, millis: u64) -> u64 {
        millis * PARTS / self.rate.period_ms
    }

    fn excess(&self, tokens: u64) -> Option<AcquireError> {
        (tokens > self.rate.burst).then_some(AcquireError::ExceedsCapacity {
            requested: tokens as usize,
            capacity: self.rate.burst as usize,
        })
    }

    /// Puts a waiter at the end of the line, or checks that it has been refused.
    fn admit(&mut self, waiter: Waiter) {
        let tokens = waiter.tokens + self.line.iter().map(|ahead| ahead.tokens).sum::<u64>();
        let is_late = tokens * PARTS > self.level + self.gain_in(waiter.deadline - self.now);
        match self
            .excess(waiter.tokens)
            .or(is_late.then_some(AcquireError::TimedOut))
        {
            Some(refusal) => assert_eq!(waiter.task.now_or_never().unwrap().unwrap(), Err(refusal)),
            None => self.line.push_back(waiter),
        }
    }

    /// Checks that exactly the waiters that the level covers have been served.
    fn serve(&mut self) {
        while self
            .line
            .front()
            .is_some_and(|head| head.tokens * PARTS <= self.level)
        {
            let head = self.line.pop_front().unwrap();
            self.level -= head.tokens * PARTS;
            let answer = head.task.now_or_never().expect("a waiter is late");
            assert_eq!(answer.unwrap(), Ok(()));
        }
        let is_early = self.line.iter().any(|waiter| waiter.task.is_finished());
        assert!(!is_early, "a waiter is early");
    }
}

async fn check(rate: Rate, steps: Vec<Step>) {
    let limiter = RateLimiter::new(ms(rate.period_ms), rate.burst as usize);
    let mut model = Model {
        rate,
        level: rate.burst * PARTS,
        now: 0,
        line: VecDeque::new(),
    };
    for step in steps {
        match step {
            Step::Acquire { tokens, timeout_ms } => {
                let same = limiter.clone();
                let task = tokio::spawn(async move {
                    same.acquire_many_timeout(tokens as usize, ms(timeout_ms))
                        .await
                });
                run_woken_tasks().await;
                let deadline = model.now + timeout_ms;
                model.admit(Waiter {
                    tokens,
                    deadline,
                    task,
                });
            }
            Step::Try(tokens) => {
                let is_short = !model.line.is_empty() || tokens * PARTS > model.level;
                let refusal = model
                    .excess(tokens)
                    .or(is_short.then_some(AcquireError::NoPermits));
                assert_eq!(limiter.try_acquire_many(tokens as usize).err(), refusal);
                model.level -= refusal.map_or(tokens * PARTS, |_| 0);
            }
            Step::DropWaiter(_) if model.line.is_empty() => {}
            Step::DropWaiter(which) => {
                let which = which.index(model.line.len());
                model.line.remove(which).unwrap().task.abort();
            }
            Step::Pass { millis } => {
                for _ in 0..millis / TICK {
                    sleep(ms(TICK)).await;
                    run_woken_tasks().await;
                    model.now += TICK;
                    model.level = (model.level + model.gain_in(TICK)).min(model.rate.burst * PARTS);
                    model.serve();
                }
            }
            // A token would be due between two ticks, which the model cannot show.
            Step::SetRate(rate) if model.level % (TICK * PARTS / rate.period_ms) != 0 => {}
            Step::SetRate(rate) => {
                limiter.set_rate(ms(rate.period_ms), rate.burst as usize);
                run_woken_tasks().await;
                model.rate = rate;
                model.level = model.level.min(rate.burst * PARTS);
                for waiter in std::mem::take(&mut model.line) {
                    model.admit(waiter);
                }
            }
        }
        run_woken_tasks().await;
        model.serve();
    }
}

fn rates() -> impl Strategy<Value = Rate> {
    (1..4_u64, 1..5_u64).prop_map(|(ticks, burst)| Rate {
        period_ms: ticks * TICK,
        burst,
    })
}

proptest! {
    #![proptest_config(super::config())]

    #[test]
    fn a_rate_limiter_acts_like_a_bucket_with_a_line(
        rate in rates(),
        steps in prop::collection::vec(prop_oneof![
            4 => (1..5_u64, 0..30_u64).prop_map(|(tokens, ticks)| Step::Acquire { tokens, timeout_ms: ticks * TICK }),
            1 => (1..4_u64).prop_map(Step::Try),
            2 => any::<Index>().prop_map(Step::DropWaiter),
            2 => (1..6_u64).prop_map(|ticks| Step::Pass { millis: ticks * TICK }),
            2 => rates().prop_map(Step::SetRate),
        ], 1..30),
    ) {
        paused_runtime().block_on(check(rate, steps));
    }
}
