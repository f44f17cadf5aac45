//! What the test binaries share.

#![allow(dead_code, reason = "each binary uses its own part")]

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

/// Counts the guards that have not been dropped.
#[derive(Default)]
pub(crate) struct Alive(Arc<()>);

impl Alive {
    pub(crate) fn guard(&self) -> Arc<()> {
        Arc::clone(&self.0)
    }

    pub(crate) fn count(&self) -> usize {
        Arc::strong_count(&self.0) - 1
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
