//! The behaviour of `WaitGroup`, `SingleFlight`, `RateLimiter` and `Retry`.

mod rate_limiter;
mod retry;
mod single_flight;
mod wait_group;

use std::pin::Pin;
use std::thread;
use std::time::Duration;

use crate::support::{ms, spend_the_budget};
use tokio::runtime::Runtime;
use tokio::time::Instant;

const HOUR: u64 = 3_600_000;

/// Polls `future` once, and it must have to wait.
async fn waiting<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(futures::poll!(&mut future).is_pending());
    future
}

/// The output of `future`, and the time it took.
async fn timed<F: Future>(future: F) -> (F::Output, Duration) {
    let start = Instant::now();
    (future.await, start.elapsed())
}

/// Drops `future`, which must still be waiting, after `millis`.
async fn drop_after(millis: u64, future: impl Future) {
    assert!(tokio::time::timeout(ms(millis), future).await.is_err());
}

/// On the real clock: a paused one would leap ahead while it waits for another thread.
fn real_runtime() -> Runtime {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().build().unwrap()
}

/// Runs `work(0)` and `work(1)`, each on a thread and a runtime of its own.
fn on_two_runtimes<F: Future>(work: impl Fn(usize) -> F + Sync) {
    thread::scope(|scope| {
        scope.spawn(|| drop(real_runtime().block_on(work(0))));
        real_runtime().block_on(work(1));
    });
}
