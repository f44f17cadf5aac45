//! A service's life: a start in order, and a stop in the reverse order.
//!
//! Each stage and each clean-up is a group of its own, called a step. `Stages` keeps the steps
//! whose turn has not come, and their failures all go to one list, `Failures`, as they happen.
//!
//! Invariants:
//! 1. A failure never cancels its step. It can only cancel `stopping`, which no stage inherits.
//! 2. A step is owned by `Stages` or by `run`, and a clean-up that is dropped unfinished says so.
//! 3. However `run` ends, it closes `Stages` and `Failures`. What comes later is refused or logged.

mod failures;
mod progress;
#[cfg(feature = "signal")]
mod signal;
mod stages;
mod start;
mod step;
mod stop;

use std::fmt::Debug;
use std::panic::Location;
use std::time::Duration;

use crate::error::Error;
#[cfg(feature = "signal")]
pub use signal::{exit_on_second_signal, shutdown_signal};
pub use stages::Stages;

/// Logs an event. A subscriber that panics must not keep the rest of the service from stopping.
macro_rules! log {
    ($level:ident, $($event:tt)+) => {
        crate::base::catch_and_log(|| tracing::event!(tracing::Level::$level, $($event)+))
    };
}
use log;

/// Runs a service: starts its parts in order, and stops them in the reverse order.
///
/// You write the start as ordinary async code. It adds [`Stages`], which are groups of tasks, and
/// clean-ups. When the service stops, they end one at a time, and the last one added goes first. So
/// a database that was opened before the server is closed only after the server has stopped.
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use taskgroup::{Lifecycle, Retry, Stages};
/// # use taskgroup::{BoxError, Ctx};
/// # #[derive(Clone)] struct Db;
/// # impl Db {
/// #     async fn connect() -> std::io::Result<Db> { Ok(Db) }
/// #     async fn close(self) -> Result<(), BoxError> { Ok(()) }
/// # }
/// # async fn consume(_: Db, ctx: Ctx) -> Result<(), BoxError> { Err(ctx.cancelled().await.into()) }
/// # async fn serve(ctx: Ctx) -> Result<(), BoxError> { ctx.cancelled().await; Ok(()) }
/// # fn shutdown_signal() -> std::io::Result<tokio::time::Sleep> { Ok(tokio::time::sleep(GRACE)) }
///
/// const GRACE: Duration = Duration::from_secs(5);
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> Result<(), BoxError> {
/// Lifecycle::new().run(shutdown_signal()?, async |stages: Stages| {
///     let db = Db::connect().await?;
///     stages.on_stop("db", GRACE, db.clone().close());
///     stages.add("jobs").spawn_graceful(GRACE, async move |ctx| {
///         Ok(Retry::new().supervise(ctx, |ctx| consume(db.clone(), ctx)).await?)
///     });
///     stages.add("http").spawn_graceful(GRACE, serve);
///     Ok(())
/// }).await?;
/// # Ok(()) }
/// ```
///
/// For another error type, write `Stages<anyhow::Error>`, for example. The function
/// `shutdown_signal` needs the feature `signal`. [Running a service](crate::guide::services) walks
/// through a whole server.
///
/// # Events
///
/// The start, the end of each stage and each clean-up, and the whole stop are `INFO` events with a
/// `duration`. Whatever the [stop timeout](Self::stop_timeout) cuts short is a `WARN` event too.
///
/// The end of a stage also has its [`Counts`](crate::Counts), and is a `WARN` event if queued tasks
/// never started. Every 5 seconds of the stop, an `INFO` event says what it is waiting for.
///
/// # Rare cases
///
/// - With a stop timeout of zero, on a real clock, no clean-up runs.
/// - If the start blocks its thread, the stop and its timeout begin late. With every worker blocked,
///   a signal is noticed, but no stage can end.
/// - A stage's own parent or deadline can cancel it before its turn. So can the shutdown of its own
///   runtime, which counts as a failure.
/// - The stop sets a timer even with a stop timeout of `Duration::MAX`. On a runtime without timers,
///   tokio's panic is printed and the stop goes on.
#[derive(Clone, Debug)]
#[must_use = "a lifecycle does nothing until it is run"]
#[doc(alias("graceful_shutdown", "service"))]
pub struct Lifecycle {
    stop_timeout: Duration,
}

impl Lifecycle {
    /// Makes a lifecycle whose stop may take 25 seconds.
    pub const fn new() -> Self {
        let stop_timeout = Duration::from_secs(25);
        Self { stop_timeout }
    }

    /// Limits the whole stop to `duration`. The default is 25 seconds, which is a little less than
    /// Kubernetes allows before it kills a process.
    ///
    /// When the time is up, all the stages that are left end together, as they do when
    /// [`TaskGroup::shutdown`](crate::TaskGroup::shutdown) runs out of time: every grace is cut
    /// short, and a task that cannot be stopped is given up on 100 ms later. A running clean-up is
    /// dropped, and those whose turn has not come never run. The error names all of them.
    pub fn stop_timeout(mut self, duration: Duration) -> Self {
        self.stop_timeout = duration;
        self
    }

    /// Calls `start`, waits for a reason to stop, and then stops all that `start` has added.
    ///
    /// The stop begins at the first of these:
    ///
    /// - `stop` completes. Its output is ignored.
    /// - Someone cancels [`Stages::stopping`].
    /// - `start` fails or panics.
    /// - A task fails or panics in a stage whose policy is the default,
    ///   [`OnError::Cancel`](crate::OnError::Cancel).
    ///
    /// Tasks that return `Ok` do not stop the service, even if no task is left.
    ///
    /// If `start` is still running when the stop begins, it is dropped. Then the stages and the
    /// clean-ups end one at a time, last added first. A stage is untouched until its turn, even if
    /// one of its own tasks has failed, and a failure does not skip the steps after it.
    ///
    /// `start` runs inside the caller's task, so it may borrow. Its
    /// [`Ctx::current`](crate::Ctx::current) is cancelled when the stop begins. If it drops a
    /// group, the stop waits for that group's tasks first.
    ///
    /// # Errors
    ///
    /// A stop that was asked for and went well is `Ok`. Otherwise the error is the first failure,
    /// and its message names the stage or the clean-up. Later failures are under
    /// [`Error::others`], and tasks that could not be stopped under [`Error::still_running`].
    ///
    /// Once the stop has begun, `start` and the tasks of any stage may pass a cancellation on with
    /// `?`. That is not a failure.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future cancels all stages at once, and runs no more clean-ups. Each clean-up
    /// that is skipped or interrupted is logged as an `ERROR` event, as is each failure. So pass a
    /// signal as `stop`, and do not race it with this future in a `select!`.
    #[track_caller]
    pub fn run<E, F>(
        self,
        stop: impl Future,
        start: impl FnOnce(Stages<E>) -> F,
    ) -> impl Future<Output = Result<(), Error<E>>>
    where
        E: Debug + Send + 'static,
        F: Future<Output = Result<(), E>>,
    {
        let location = Location::caller();
        async move {
            let (stages, mut service, leftovers) = start::prepare(location);
            let _close = stages.close_on_drop();
            start::run_until_stopping(&stages, &mut service, &leftovers, stop, start).await;
            stop::end_steps(&stages, leftovers, self.stop_timeout).await
        }
    }
}

impl Default for Lifecycle {
    fn default() -> Self {
        Self::new()
    }
}
