//! Tests that cannot pass wrongly.

mod running;
mod time_limit;

use std::future::poll_fn;
use std::panic::Location;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project_lite::pin_project;

use crate::group::Spawner;
use running::{Body, RunningTest};

/// Runs an async test so that it cannot pass wrongly, and cannot hang in silence. It needs the
/// feature `test-util`.
///
/// A plain `#[tokio::test]` passes although a spawned task has panicked or is still running.
/// Under [`run`](Self::run), the test fails in each of these cases, with one message that says what
/// went wrong and where:
///
/// | Case | When | The message has |
/// |---|---|---|
/// | A task on the test's runtime panics, also one from `tokio::spawn` or `spawn_blocking`. | At once | The panic's text and line |
/// | A background task fails, or a failure reaches no caller, unless [`OnError::Log`](crate::OnError::Log) asked for that. | At once | The failure and its path |
/// | The time runs out. | Before anything is dropped | The tree of work, with what each task waits for |
/// | Tasks are still alive a second after the test has ended. | At the end | Their tree, and the number of those from `tokio::spawn` |
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use taskgroup::Harness;
/// use tokio::sync::{mpsc, oneshot};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// Harness::new(Duration::from_secs(60)).run(async |background| {
///     let (server, mut requests) = mpsc::channel::<(u32, oneshot::Sender<u32>)>(1);
///     background.spawn(async move {
///         while let Some((number, reply)) = requests.recv().await {
///             // If this fails, the test does.
///             assert!(number < 100);
///             _ = reply.send(2 * number);
///         }
///         Ok(())
///     });
///
///     let (reply, doubled) = oneshot::channel();
///     server.send((21, reply)).await.unwrap();
///     assert_eq!(doubled.await, Ok(42));
/// }).await;
/// # }
/// ```
///
/// # Limits
///
/// - A test is known by its runtime, and `#[tokio::test]` gives each test its own. Tests that share
///   a runtime hear of each other's panics and tasks. A plain thread, or another runtime, is not
///   watched.
/// - Panics are seen by a panic hook, which calls the hook that was set before it. If you replace
///   it, the harness puts its own in front again. But if you take its hook and keep it without
///   calling it, no panic is seen until a test starts while no other is under a harness.
/// - tokio does not count closures from `tokio::task::spawn_blocking`, or tasks from
///   `tokio::task::spawn_local`, so their leaks are not found. Those of a group are.
/// - A paused clock stands still while a blocking closure runs or a task keeps yielding, so the
///   timeout does not come then.
/// - A paused clock does not wait for another thread or process, so a test that does can run out of
///   time at once. It allows for about 4,000 exchanges over loopback. For more, use the real clock.
/// - tokio only gives the number of its tasks. So if one from before the test ends during it, that
///   can hide a leaked one.
/// - A failure reaches no caller if the group, ticket or call that holds it is dropped, as by a
///   timeout around it. Give such a call a timeout of its own, whose error has the failures.
/// - A test that blocks its own thread cannot be interrupted.
#[derive(Clone, Debug)]
#[must_use = "a harness does nothing until it runs a test"]
#[doc(alias("runTest", "goleak"))]
pub struct Harness {
    timeout: Duration,
    allows_panics: bool,
    allows_leaks: bool,
}

impl Harness {
    /// Makes a harness that gives the test, and the stop of its background tasks, `timeout` in all.
    /// The time is that of tokio's clock, which may be paused.
    pub fn new(timeout: Duration) -> Self {
        Self {
            timeout,
            allows_panics: false,
            allows_leaks: false,
        }
    }

    /// Lets tasks panic, for a test of what happens when one does.
    ///
    /// The panic of a group's task is still a failure of that task. So it fails the test if the task
    /// is in the background, or if the failure reaches no caller.
    pub fn allow_panics(mut self) -> Self {
        self.allows_panics = true;
        self
    }

    /// Lets tasks outlive the test, such as those of a client that is kept in a `static`.
    pub fn allow_leaks(mut self) -> Self {
        self.allows_leaks = true;
        self
    }

    /// Runs `test`, and returns its value once the background tasks have been stopped.
    ///
    /// `test` may borrow, and need not be `Send`. It is given a [`Spawner`] for background tasks,
    /// such as mock servers. Those may run for ever: when `test` returns, they are cancelled, and
    /// graceful ones get their grace. Make clients and pools inside `test`, so that their tasks end
    /// with it.
    ///
    /// # Panics
    ///
    /// Panics, at the caller's `.await`, in the cases that [`Harness`] lists. A panic of `test`
    /// itself passes through. Also panics outside a tokio runtime with timers enabled.
    #[track_caller]
    pub fn run<T>(self, test: impl AsyncFnOnce(Spawner) -> T) -> impl Future<Output = T> {
        let location = Location::caller();
        let verdict = async move {
            let mut running = RunningTest::start(self, location);
            let background = running.background();
            let future = pin!(Some(async move { test(background).await }));
            let mut body = Body::new(&mut running, future);
            let value = poll_fn(|cx| body.poll(cx)).await;
            drop(body);
            let value = value?;
            running.end().await?;
            Ok(value)
        };
        PanicAtAwait { verdict }
    }
}

pin_project! {
    /// An async block cannot panic at its caller's line, but a `poll` can.
    struct PanicAtAwait<F> {
        #[pin]
        verdict: F,
    }
}

impl<T, F: Future<Output = Result<T, String>>> Future for PanicAtAwait<F> {
    type Output = T;

    #[track_caller]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        match ready!(self.project().verdict.poll(cx)) {
            Ok(value) => Poll::Ready(value),
            Err(message) => panic!("{message}"),
        }
    }
}
