//! Durations, and ways to let time pass.

use std::thread;
use std::time::Duration;

use taskgroup::Ctx;
use tokio::time::{Instant, sleep};

/// Longer than a test may take.
pub(crate) const HOUR: Duration = ms(HOUR_MS);
pub(crate) const HOUR_MS: u64 = 3_600_000;

pub(crate) const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Where a random tree or program runs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Clock {
    /// On a `LocalRuntime`. There is one thread, so the order of events is certain.
    Paused,
    /// On any runtime. Tasks that would be local are plain ones.
    Real,
}

/// A pause of zero yields.
pub(crate) async fn pause(duration: Duration) {
    match duration {
        Duration::ZERO => tokio::task::yield_now().await,
        _ => tokio::time::sleep(duration).await,
    }
}

/// The last instant that can be represented.
pub(crate) fn largest_instant() -> Instant {
    let (mut last, mut step) = (Instant::now(), Duration::MAX);
    while !step.is_zero() {
        match last.checked_add(step) {
            Some(later) => last = later,
            None => step /= 2,
        }
    }
    last
}

/// The output of `future`, and the time it took.
pub(crate) async fn timed<F: Future>(future: F) -> (F::Output, Duration) {
    let start = Instant::now();
    (future.await, start.elapsed())
}

pub(crate) fn cancelled_after(millis: u64) -> Ctx {
    let ctx = Ctx::new();
    let canceller = ctx.clone();
    tokio::spawn(async move {
        sleep(ms(millis)).await;
        canceller.cancel();
    });
    ctx
}

/// Holds the thread as computing would, but leaves the processor to the other tests.
pub(crate) fn compute(duration: Duration) {
    thread::sleep(duration);
}

pub(crate) fn compute_past(deadline: Instant) {
    compute(deadline.saturating_duration_since(Instant::now()) + ms(5));
}
