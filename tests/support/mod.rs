//! What the test binaries share.

#![allow(dead_code, reason = "each binary uses its own part")]

pub(crate) mod flavours;
pub(crate) mod heap;
pub(crate) mod kinds;
pub(crate) mod log;
pub(crate) mod websocket;

use std::future::pending;
use std::sync::Arc;
use std::task::{Wake, Waker};
use std::time::Duration;

use taskgroup::{Builder, Error, ErrorKind, TaskGroup};
use tokio::runtime::{self, Runtime};
use tokio::task::coop;
use tokio::time::{Instant, sleep};

pub(crate) type Group<T = ()> = TaskGroup<T, &'static str>;
pub(crate) type Done<T = ()> = Result<T, &'static str>;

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

pub(crate) fn builder() -> Builder {
    TaskGroup::builder()
}

pub(crate) async fn after<T>(millis: u64, result: Done<T>) -> Done<T> {
    sleep(ms(millis)).await;
    result
}

/// Never ends, and owns `guard` even before its first poll.
pub(crate) async fn hold<T>(_guard: impl Send) -> Done<T> {
    pending().await
}

pub(crate) async fn spend_the_budget() {
    while coop::has_budget_remaining() {
        coop::consume_budget().await;
    }
}

/// An error, then its others.
pub(crate) fn all_of<E>(error: &Error<E>) -> impl Iterator<Item = &Error<E>> {
    std::iter::once(error).chain(error.others())
}

pub(crate) fn kinds<E>(error: &Error<E>) -> Vec<ErrorKind> {
    all_of(error).map(Error::kind).collect()
}

pub(crate) fn paused_runtime() -> Runtime {
    let mut builder = runtime::Builder::new_current_thread();
    builder.enable_all().start_paused(true).build().unwrap()
}

pub(crate) fn two_workers() -> Runtime {
    let mut workers = runtime::Builder::new_multi_thread();
    workers.worker_threads(2).enable_time().build().unwrap()
}

/// Counts the guards that have not been dropped.
#[derive(Clone, Default)]
pub(crate) struct Alive(Arc<Arc<()>>);

impl Alive {
    pub(crate) fn guard(&self) -> Arc<()> {
        Arc::clone(&*self.0)
    }

    pub(crate) fn count(&self) -> usize {
        Arc::strong_count(&*self.0) - 1
    }
}

/// Runs a closure when it is dropped.
pub(crate) struct OnDrop<F: FnOnce()>(Option<F>);

pub(crate) fn on_drop<F: FnOnce()>(action: F) -> OnDrop<F> {
    OnDrop(Some(action))
}

impl<F: FnOnce()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0.take().unwrap()();
    }
}

/// Panics with "bang" when it is dropped.
#[derive(Debug)]
pub(crate) struct Bomb;

impl Drop for Bomb {
    fn drop(&mut self) {
        panic!("bang")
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

/// A waker that runs `action` in place.
pub(crate) fn waker(action: impl Fn() + Send + Sync + 'static) -> Waker {
    struct Action<F>(F);
    impl<F: Fn()> Wake for Action<F> {
        fn wake(self: Arc<Self>) {
            self.0();
        }
    }
    Waker::from(Arc::new(Action(action)))
}

/// Runs `test` on one thread with a paused clock, and then on two workers with the real one.
pub(crate) fn on_both_flavours(test: impl AsyncFn()) {
    for runtime in [paused_runtime(), two_workers()] {
        println!("on {:?}", runtime.handle().runtime_flavor());
        runtime.block_on(unless_hung(test()));
    }
}

pub(crate) async fn unless_hung<F: Future>(future: F) -> F::Output {
    let ended = tokio::time::timeout(ms(60_000), future).await;
    ended.expect("the test hung")
}

/// Lets other tasks run until `holds`. A paused clock stands still meanwhile.
pub(crate) async fn until(holds: impl Fn() -> bool) {
    let start = std::time::Instant::now();
    while !holds() {
        assert!(start.elapsed() < ms(60_000), "the condition never held");
        tokio::task::yield_now().await;
    }
}

pub(crate) fn local_runtime(is_paused: bool) -> runtime::LocalRuntime {
    let mut builder = runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(is_paused);
    builder.build_local(Default::default()).unwrap()
}

/// Each outcome's value, or the kind of its error.
pub(crate) fn by_kind<T, E>(
    outcomes: impl IntoIterator<Item = Result<T, Error<E>>>,
) -> Vec<Result<T, ErrorKind>> {
    let kind = |outcome: Result<T, Error<E>>| outcome.map_err(|error| error.kind());
    outcomes.into_iter().map(kind).collect()
}
