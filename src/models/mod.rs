//! loom models of our protocols, through the public API. `.ci/loom` runs them.
//!
//! loom reports a lost wake-up as a deadlock. tokio's own primitives are not modelled: each of
//! their operations is one step.

mod ctx;
mod fan_out;
mod group;
mod primitives;

use std::future::pending;
use std::sync::Arc;

use crate::shim::atomic::{AtomicUsize, Ordering::Relaxed};
use crate::shim::{block_on, thread};

type Done<T = ()> = Result<T, &'static str>;

/// Explores every schedule with at most this many preemptions, or `LOOM_MAX_PREEMPTIONS`.
fn model(preemptions: usize, scenario: fn()) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 10_000;
    builder.check(move || {
        // The first thread's stack is too small, and cannot be set.
        thread(scenario).join().unwrap();
    });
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
