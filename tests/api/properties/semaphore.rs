//! The model: a count, and a line whose head is served whenever the count covers it.

use std::collections::VecDeque;

use proptest::prelude::*;
use proptest::sample::Index;
use taskgroup::{AcquireError, Semaphore};
use tokio::time::sleep;

use crate::support::*;

/// The time between two steps. A deadline falls on an offset of its own within one, so that no
/// two tie.
const STEP: u64 = 100;

#[derive(Clone, Debug)]
enum Step {
    Acquire {
        permits: usize,
        steps: u64,
    },
    Try(usize),
    /// Drops a request, whether it waits or holds its permits.
    Leave(Index),
    Add(usize),
    SetCapacity(usize),
    /// Like `Leave`, but a request that holds permits forgets them.
    Forget(Index),
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Waiting { until: u64 },
    Holding,
    Refused(AcquireError),
    Left,
}

struct Model {
    capacity: usize,
    requests: Vec<(usize, State)>,
    line: VecDeque<usize>,
}

impl Model {
    fn excess(&self, requested: usize) -> Option<AcquireError> {
        let capacity = self.capacity;
        (capacity > 0 && requested > capacity).then_some(AcquireError::ExceedsCapacity {
            requested,
            capacity,
        })
    }

    fn free(&self) -> usize {
        let holding = self
            .requests
            .iter()
            .filter(|request| request.1 == State::Holding);
        self.capacity
            .saturating_sub(holding.map(|request| request.0).sum())
    }

    fn set_capacity(&mut self, capacity: usize) {
        self.capacity = capacity;
        for request in std::mem::take(&mut self.line) {
            match self.excess(self.requests[request].0) {
                Some(refusal) => self.requests[request].1 = State::Refused(refusal),
                None => self.line.push_back(request),
            }
        }
    }

    fn available(&self) -> usize {
        if self.line.is_empty() { self.free() } else { 0 }
    }

    fn serve(&mut self) {
        while let Some(&head) = self
            .line
            .front()
            .filter(|&&head| self.requests[head].0 <= self.free())
        {
            self.requests[head].1 = State::Holding;
            self.line.pop_front();
        }
    }

    fn end(&mut self, request: usize, state: State) {
        self.requests[request].1 = state;
        self.line.retain(|&waiting| waiting != request);
        self.serve();
    }
}

async fn check(capacity: usize, steps: Vec<Step>) {
    let (semaphore, mut tasks) = (Semaphore::new(capacity), Vec::new());
    let mut model = Model {
        capacity,
        requests: Vec::new(),
        line: VecDeque::new(),
    };
    for (turn, step) in (0..).zip(steps) {
        match step {
            Step::Acquire { permits, steps } => {
                let (same, timeout) = (semaphore.clone(), steps * STEP + turn + 1);
                tasks.push(Some(tokio::spawn(async move {
                    same.acquire_many_timeout(permits, ms(timeout)).await
                })));
                let (refusal, until) = (model.excess(permits), turn * STEP + timeout);
                model
                    .line
                    .extend(refusal.is_none().then_some(model.requests.len()));
                model.requests.push((
                    permits,
                    refusal.map_or(State::Waiting { until }, State::Refused),
                ));
            }
            Step::Try(permits) => {
                let shortage = (permits > model.available()).then_some(AcquireError::NoPermits);
                assert_eq!(
                    semaphore.try_acquire_many(permits).err(),
                    model.excess(permits).or(shortage)
                );
            }
            Step::Leave(_) | Step::Forget(_) if tasks.is_empty() => {}
            Step::Leave(which) | Step::Forget(which) => {
                let request = which.index(tasks.len());
                if let Some(task) = tasks[request].take() {
                    task.abort();
                    let state = match task.await {
                        Ok(Ok(permit)) if matches!(step, Step::Forget(_)) => {
                            model.set_capacity(model.capacity.saturating_sub(permit.num_permits()));
                            permit.forget();
                            State::Holding
                        }
                        Ok(result) => result.map_or_else(State::Refused, |_| State::Holding),
                        Err(_) => model.requests[request].1,
                    };
                    assert!(state == model.requests[request].1);
                    model.end(request, State::Left);
                }
            }
            Step::Add(permits) => {
                semaphore.add_permits(permits);
                model.capacity += permits;
            }
            Step::SetCapacity(capacity) => {
                semaphore.set_capacity(capacity);
                model.set_capacity(capacity);
            }
        }
        model.serve();
        run_woken_tasks().await;
        sleep(ms(STEP)).await;
        for until in turn * STEP..(turn + 1) * STEP {
            if let Some(late) = model
                .requests
                .iter()
                .position(|request| request.1 == State::Waiting { until })
            {
                model.end(late, State::Refused(AcquireError::TimedOut));
            }
        }
        assert_eq!(semaphore.capacity(), model.capacity);
        assert_eq!(semaphore.available_permits(), model.available());
        for (request, task) in tasks.iter().enumerate() {
            assert_eq!(
                task.as_ref().is_some_and(|task| !task.is_finished()),
                model.line.contains(&request)
            );
        }
    }
}

proptest! {
    #![proptest_config(super::config())]

    #[test]
    fn a_semaphore_acts_like_a_count_with_a_line(
        capacity in 0..6_usize,
        steps in prop::collection::vec(prop_oneof![
            6 => (1..5_usize, 0..8_u64).prop_map(|(permits, steps)| Step::Acquire { permits, steps }),
            2 => (1..5_usize).prop_map(Step::Try),
            6 => any::<Index>().prop_map(Step::Leave),
            1 => (0..3_usize).prop_map(Step::Add),
            2 => (0..7_usize).prop_map(Step::SetCapacity),
            1 => any::<Index>().prop_map(Step::Forget),
        ], 1..40),
    ) {
        paused_runtime().block_on(check(capacity, steps));
    }
}
