//! loom models of our protocols, through the public API. `.ci/loom` runs them.
//!
//! loom reports a lost wake-up as a deadlock. tokio's own primitives are not modelled: each of
//! their operations is one step. Time passes, and timers fire, only when a model tells the `Clock` so.

mod cancel_task;
mod ctx;
mod deadlines;
mod fan_out;
mod group;
mod handles;
mod primitives;
mod snapshots;
mod watchdog;

use std::collections::BTreeSet;
use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use crate::base::shim::atomic::{AtomicUsize, Ordering::Relaxed};
use crate::base::shim::{Clock, Instant, block_on, thread};
use crate::{ErrorKind, TaskGroup};

type Done<T = ()> = Result<T, &'static str>;
type Group<T = ()> = TaskGroup<T, &'static str>;

/// Explores every schedule with at most this many preemptions, or `LOOM_MAX_PREEMPTIONS`.
fn model(preemptions: usize, scenario: impl Fn() + Clone + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 10_000;
    builder.check(move || {
        Clock::reset();
        // The first thread's stack is too small, and cannot be set.
        thread(scenario.clone()).join().unwrap();
    });
}

/// Like `model`, for a race that `scenario` says who won. Each side must win in some schedule, or
/// the model has not reached the race.
fn model_race(preemptions: usize, scenario: impl Fn() -> bool + Clone + Send + Sync + 'static) {
    let winners = Arc::new(std::sync::Mutex::new(BTreeSet::new()));
    let seen = Arc::clone(&winners);
    model(preemptions, move || {
        let winner = scenario();
        seen.lock().unwrap().insert(winner);
    });
    assert_eq!(*winners.lock().unwrap(), BTreeSet::from([false, true]));
}

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Lets `millis` pass. Other threads can read the new time before the timers fire.
fn pass(millis: u64) {
    Clock::advance(ms(millis));
    Clock::fire_timers();
}

fn limited<T: Send + 'static>() -> Group<T> {
    TaskGroup::builder().limit(1).build()
}

/// Counts live guards with relaxed operations, so that seeing 0 proves a happens-before edge.
#[derive(Clone, Default)]
struct Alive(Arc<AtomicUsize>);

struct Guard(Alive);

impl Alive {
    fn guard(&self) -> Guard {
        self.0.fetch_add(1, Relaxed);
        Guard(self.clone())
    }

    fn count(&self) -> usize {
        self.0.load(Relaxed)
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}

async fn hold(_guard: impl Send) -> Done {
    pending().await
}

async fn release(_guard: impl Send) -> Done {
    Ok(())
}
