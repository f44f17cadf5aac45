use std::borrow::Cow;
use std::fmt::{self, Debug};
use std::future::poll_fn;
use std::panic::Location;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::Stream;
use tokio::task::coop;
use tokio_util::sync::CancellationToken;

use super::spawn::{Spawner, TaskBuilder, spawn_methods, spawner_methods};
use super::state::{GiveUpTimer, Reservation, Shared, Spec, adopt, cause_of_host};
use crate::ctx::{Cancelled, Ctx};
use crate::error::{BoxError, Error};
use crate::shim::Instant;
use crate::task::{TaskId, TaskInfo};
use crate::time::Expiry;
use crate::work::{Ending, wait_within};

/// Tasks that fail together and end together.
///
/// The first failure cancels the siblings, whether or not anyone is waiting, and a wait returns
/// only when every task has ended and its future has been dropped. Each task returns a
/// `Result<T, E>`. [`TaskGroup::builder`] sets limits, deadlines and a parent.
///
/// # Examples
///
/// ```
/// use taskgroup::TaskGroup;
///
/// # #[tokio::main] async fn main() -> Result<(), taskgroup::BoxError> {
/// // Rust does not infer from a type's defaults, so name the type: `E` is then `BoxError`.
/// let group: TaskGroup<u32> = TaskGroup::new();
/// for text in ["1", "2", "3"] {
///     group.spawn(async move { Ok(text.parse::<u32>()? * 10) });
/// }
/// assert_eq!(group.wait().await?, [10, 20, 30]);
/// # Ok(()) }
/// ```
///
/// # Stopping
///
/// | Task | When the group is cancelled |
/// |---|---|
/// | [`spawn`](Self::spawn) | Its future is dropped at its next await. |
/// | [`spawn_graceful`](Self::spawn_graceful) | It sees its `Ctx` cancelled, and is dropped after its grace. |
/// | [`spawn_blocking`](Self::spawn_blocking) | It sees its `Ctx` cancelled. It cannot be dropped. |
/// | queued | It never starts. |
/// | spawned from then on | It is refused. |
///
/// Without a deadline, a wait waits for them all. With one, it gives what cannot be stopped
/// 100 ms past the deadline and the last bounded grace, then lists it under
/// [`Error::still_running`].
///
/// # The result
///
/// 1. The first failure or missed deadline, with later ones under [`Error::others`]. A panic is
///    a failure. A deadline is missed if a task ended after it, or was refused after it.
/// 2. Otherwise [`Cancelled`](crate::ErrorKind::Cancelled), if a task was dropped or refused, or
///    returned the cancellation as its error. None of the group's own tasks has failed then. An
///    inner group that was dropped may have, and its failures are only logged.
/// 3. Otherwise `Ok`. Graceful tasks that answer a cancellation with `Ok` are a clean shutdown.
///
/// # Dropping
///
/// Dropping a group, or its wait, cancels it and does not block. Failures that nobody will see
/// are logged. If this happens inside a task of another group, that group takes over the
/// unfinished tasks, so its wait covers every descendant.
///
/// # Memory
///
/// A finished task's future is dropped at once, and a zero-sized `T` is not stored. A
/// `TaskGroup<()>` with [`OnError::Log`](crate::OnError::Log) can run an accept loop for ever.
/// After a burst, 32 bytes for each of its tasks are kept until the group is next empty.
#[must_use = "dropping a group cancels its tasks"]
#[doc(alias("errgroup", "ErrGroup", "nursery", "JoinSet", "scope"))]
pub struct TaskGroup<T = (), E = BoxError> {
    pub(super) shared: Arc<Shared<T, E>>,
    give_up: GiveUpTimer,
    /// `join_next` has reported the tasks that could not be stopped.
    has_reported_stuck: bool,
    /// What dropping the group has to do. Stored, so that the type itself needs no bounds.
    on_drop: Option<fn(&Self)>,
}

spawner_methods!(TaskGroup);

impl<T: Send + 'static, E: Debug + Send + 'static> TaskGroup<T, E> {
    pub(super) fn owning(shared: Arc<Shared<T, E>>) -> Self {
        Self {
            shared,
            give_up: GiveUpTimer::default(),
            has_reported_stuck: false,
            on_drop: Some(Self::abandon),
        }
    }

    /// A handle through which tasks can add siblings.
    pub fn spawner(&self) -> Spawner<T, E> {
        let shared = Arc::clone(&self.shared);
        Spawner { shared }
    }

    /// The token of the group's [context](Self::ctx). Cancelling it cancels the group.
    pub fn token(&self) -> &CancellationToken {
        self.ctx().token()
    }

    /// Starts [stopping](Self#stopping) the tasks. Wait to know that they have ended.
    pub fn cancel(&self) {
        self.ctx().cancel();
    }

    /// Returns the number of unfinished tasks. It counts queued tasks, and those taken over from
    /// inner groups that were dropped.
    ///
    /// Unlike `JoinSet::len`, this does not count a task that has ended and whose outcome you have
    /// yet to collect. For that, use [`uncollected`](Self::uncollected).
    pub fn len(&self) -> usize {
        let (group, mut len) = (self.shared.as_any_group(), 0);
        group.for_each_status(|status| len += status.tasks.len());
        len
    }

    /// Returns whether every task has ended. There may still be outcomes to collect.
    #[deprecated(
        note = "unlike `JoinSet::is_empty`, this is true while results and failures wait to be \
                collected: use `uncollected() == 0` to drain a group, or `tasks().is_empty()` to ask \
                whether every task has ended"
    )]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns how many outcomes [`join_next`](Self::join_next) has yet to give, for tasks that
    /// have ended and for those that have not. This is what `JoinSet::len` counts.
    ///
    /// Under [`OnError::Log`](crate::OnError::Log), a task leaves the count when it fails.
    ///
    /// # Examples
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), taskgroup::BoxError> {
    /// let mut group: taskgroup::TaskGroup<u32> = taskgroup::TaskGroup::new();
    /// group.spawn(async { Ok(1) });
    /// group.spawn(async { Ok(2) });
    /// let mut sum = 0;
    /// while group.uncollected() > 0 {
    ///     sum += group.join_next().await.unwrap()?;
    /// }
    /// assert_eq!(sum, 3);
    /// # Ok(()) }
    /// ```
    pub fn uncollected(&self) -> usize {
        self.shared.uncollected()
    }

    /// Lists the tasks that [`len`](Self::len) counts, the group's own first and in spawn order.
    pub fn tasks(&self) -> Vec<TaskInfo> {
        self.shared.as_any_group().list_all_tasks(true)
    }

    /// Waits until every task has ended, and returns their values in spawn order.
    ///
    /// # Errors
    ///
    /// See [the result](Self#the-result).
    ///
    /// # Cancel safety
    ///
    /// Dropping the future [drops the group](Self#dropping).
    pub async fn wait(mut self) -> Result<Vec<T>, Error<E>> {
        self.end().await.into_result()
    }

    /// Like [`wait`](Self::wait), but cancels the group `duration` from now. No task starts after
    /// that moment.
    ///
    /// The wait can take longer than `duration`, because graceful tasks still get their whole
    /// grace. For an upper bound, use [`shutdown`](Self::shutdown).
    ///
    /// A task that has started, and is ready to run as the time ends, gets one more turn if it
    /// shares the caller's thread. On a paused clock it always does.
    pub async fn wait_timeout(mut self, duration: Duration) -> Result<Vec<T>, Error<E>> {
        self.end_within(Expiry::After(duration)).await.into_result()
    }

    /// Like [`wait_timeout`](Self::wait_timeout), until `deadline`.
    pub fn wait_with_deadline(
        mut self,
        deadline: impl Into<Instant>,
    ) -> impl Future<Output = Result<Vec<T>, Error<E>>> {
        let expiry = Expiry::At(deadline.into());
        async move { self.end_within(expiry).await.into_result() }
    }

    /// Cancels the group, and waits for at most `timeout` until its tasks have ended. Their values
    /// are dropped.
    ///
    /// At `timeout` every grace is cut short, including those of inner groups that were dropped. A
    /// task that [cannot be stopped](Self#stopping) is given up on 100 ms later.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskgroup::TaskGroup;
    ///
    /// # #[tokio::main] async fn main() -> Result<(), taskgroup::BoxError> {
    /// let group: TaskGroup = TaskGroup::new();
    /// group.spawn_graceful(Duration::from_secs(30), async |ctx| {
    ///     ctx.cancelled().await;
    ///     // Flush here.
    ///     Ok(())
    /// });
    /// group.shutdown(Duration::from_secs(5)).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Being cancelled is not an error here. A task's failure or a missed deadline is, whether it
    /// came before this call or during it. If `timeout` passes, the error is
    /// [`TimedOut`](crate::ErrorKind::TimedOut) and names the unfinished tasks.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future [drops the group](Self#dropping).
    pub async fn shutdown(mut self, timeout: Duration) -> Result<(), Error<E>> {
        self.cancel();
        self.end_by_force(timeout).await.into_shutdown_result()
    }

    /// Like [`wait`](Self::wait), but returns each task's own outcome, in spawn order. This is
    /// how to keep partial results.
    ///
    /// A task that was dropped, refused or could not be stopped is an `Err`. If descendants could
    /// not be stopped, one more `Err` at the end lists them. Zero-sized values are only counted,
    /// so once tasks are absent (logged, or taken by `join_next`), go by each error's
    /// [`task`](Error::task) and not by its position.
    pub async fn wait_all(mut self) -> Vec<Result<T, Error<E>>> {
        self.end().await.into_each()
    }

    /// The outcome of the next task to end, which no wait will return again. The group is also
    /// a [`Stream`] of these.
    ///
    /// A task that was dropped or refused is an `Err`. `None` means that every task and
    /// descendant has ended; more may be spawned afterwards. Where a wait would give up on
    /// tasks, this returns one `Err` that lists them, and later calls go on waiting.
    ///
    /// # Cancel safety
    ///
    /// Cancel safe.
    pub async fn join_next(&mut self) -> Option<Result<T, Error<E>>> {
        poll_fn(|cx| self.poll_join_next(cx)).await
    }

    /// Returns the outcome of a task that has already ended, or `None` if there is no such outcome
    /// to collect. This is [`join_next`](Self::join_next) without the waiting.
    pub fn try_join_next(&mut self) -> Option<Result<T, Error<E>>> {
        self.shared.try_next()
    }

    fn poll_join_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<T, Error<E>>>> {
        let budget = ready!(coop::poll_proceed(cx));
        let has_reported = &mut self.has_reported_stuck;
        let next = ready!(self.shared.poll_next(&mut self.give_up, has_reported, cx));
        budget.made_progress();
        Poll::Ready(next)
    }

    /// Waits for the end. The group cannot be waited for again.
    pub(crate) fn end(&mut self) -> impl Future<Output = Ending<T, E>> {
        poll_fn(|cx| self.poll_end(cx))
    }

    pub(crate) fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<Ending<T, E>> {
        let ending = ready!(self.shared.poll_end(&mut self.give_up, cx));
        let ending = ending.expect("a group is waited for once");
        if ending.still_running.is_empty() {
            self.on_drop = None;
        }
        Poll::Ready(ending)
    }

    /// Gives `None` if the time runs out first, with the group's context expired.
    pub(crate) async fn end_in_time(&mut self, expiry: Expiry) -> Option<Ending<T, E>> {
        let shared = Arc::clone(&self.shared);
        let unfinished = || shared.lock().status.tasks.len();
        let end = pin!(self.end());
        wait_within(&shared.ctx, &shared.settings, expiry, end, unfinished).await
    }

    async fn end_within(&mut self, expiry: Expiry) -> Ending<T, E> {
        match self.end_in_time(expiry).await {
            Some(ending) => ending,
            None => self.end().await,
        }
    }

    /// Ends a group that has been cancelled, and cuts its graces short at `timeout`.
    pub(crate) async fn end_by_force(&mut self, timeout: Duration) -> Ending<T, E> {
        if let Some(ending) = self.end_in_time(Expiry::After(timeout)).await {
            return ending;
        }
        self.shared.as_any_group().cut_graces();
        self.give_up.forget_graces();
        self.end().await
    }

    fn abandon(&self) {
        if let Some(ending) = self.shared.end_now() {
            ending.discard(cause_of_host());
        }
        adopt(self.shared.clone());
    }
}

impl<T, E> Drop for TaskGroup<T, E> {
    fn drop(&mut self) {
        if let Some(abandon) = self.on_drop {
            abandon(self);
        }
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> Stream for TaskGroup<T, E> {
    type Item = Result<T, Error<E>>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().poll_join_next(cx)
    }
}

impl<T, E> Debug for TaskGroup<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tasks = self.shared.lock().status.tasks.len();
        f.debug_struct("TaskGroup")
            .field("name", &self.shared.settings.name)
            .field("tasks", &tasks)
            .field("ctx", &self.shared.ctx)
            .finish()
    }
}
