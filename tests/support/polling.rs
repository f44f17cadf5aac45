//! Polling, waking and dropping futures by hand.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Wake, Waker};

use tokio::task::coop;
use tokio::time::sleep;

use super::ms;

/// Polls `future` once, and it must have to wait.
pub(crate) async fn waiting<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(futures::poll!(&mut future).is_pending());
    future
}

/// Drops `future`, which must still be waiting, after `millis`.
pub(crate) async fn drop_after(millis: u64, future: impl Future) {
    assert!(tokio::time::timeout(ms(millis), future).await.is_err());
}

/// Like `drop_after`, and then lets the future's tasks end.
pub(crate) async fn drop_and_settle(millis: u64, future: impl Future) {
    drop_after(millis, future).await;
    settle().await;
}

/// On a paused clock, this returns once every task is waiting.
pub(crate) async fn settle() {
    sleep(ms(1)).await;
}

/// Lets every task that has been woken run, without moving the clock.
pub(crate) async fn run_woken_tasks() {
    for _ in 0..10 {
        tokio::task::yield_now().await;
    }
}

/// Lets other tasks run until `holds`. A paused clock stands still meanwhile.
pub(crate) async fn until(holds: impl Fn() -> bool) {
    let start = std::time::Instant::now();
    while !holds() {
        assert!(start.elapsed() < ms(60_000), "the condition never held");
        tokio::task::yield_now().await;
    }
}

pub(crate) async fn spend_the_budget() {
    while coop::has_budget_remaining() {
        coop::consume_budget().await;
    }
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
