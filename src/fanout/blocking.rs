//! One blocking call.

use std::fmt::Debug;
use std::future::ready;
use std::panic::Location;

use crate::ctx::Ctx;
use crate::engine::{NewTask, TaskBody};
use crate::error::Error;
use crate::group::{Builder, TaskGroup};
use crate::report::{FanOut, OwnerKind};

impl Builder {
    /// Runs one closure on tokio's blocking pool, and returns its value.
    ///
    /// This is a group whose only task is from [`spawn_blocking`](TaskGroup::spawn_blocking). So
    /// the closure's [`Ctx`] is cancelled by the parent and at the deadline, and a panic becomes an
    /// error. The closure cannot be stopped, and should check that context now and then.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskgroup::{BoxError, Ctx, TaskGroup};
    ///
    /// fn sum(ctx: Ctx) -> Result<u64, BoxError> {
    ///     (1..=100).try_fold(0, |sum, n| ctx.cause().map_or(Ok(sum + n), |why| Err(why.into())))
    /// }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let settings = TaskGroup::builder().timeout(Duration::from_secs(60));
    /// assert_eq!(settings.blocking(sum).await?, 5050);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The errors are those of [`TaskGroup::wait`]. The result needs the value, so
    /// [`OnError::Log`](crate::OnError::Log) acts as `Continue` here.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future cancels the closure's context. If that happens inside other work, such
    /// as a group's task, the owner of that work waits for the closure to return.
    ///
    /// So a closure that waits for other work has to watch its context. Suppose that it reads from a
    /// channel, in a `try_join` beside the future that feeds it. If that future fails while a sender is
    /// still alive, the join waits for the closure, and the closure waits for ever. Move the only
    /// sender into the future, or receive with a timeout and check the context in between.
    #[track_caller]
    #[doc(alias = "spawn_blocking")]
    pub fn blocking<T: Send + 'static, E: Debug + Send + 'static>(
        self,
        work: impl FnOnce(Ctx) -> Result<T, E> + Send + 'static,
    ) -> impl Future<Output = Result<T, Error<E>>> {
        let (kind, location) = (OwnerKind::FanOut(FanOut::Blocking), Location::caller());
        async move {
            let group = self.keeping_failures().build_as(kind, location);
            let body = TaskBody::from_ctx(|ctx| ready(work(ctx)));
            group.spawn_blocking(NewTask::at(location), body);
            let mut values = TaskGroup::owning(group).wait().await?;
            Ok(values.pop().expect("an `Ok` wait has each task's value"))
        }
    }
}
