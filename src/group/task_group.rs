use std::borrow::Cow;
use std::fmt::{self, Debug};
use std::future::{poll_fn, ready};
use std::marker::PhantomData;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::Stream;
use tokio_util::sync::CancellationToken;

use super::spawn::{Spawner, TaskBuilder, Types, spawn_methods, spawner_methods};
use crate::base::shim::Instant;
use crate::base::{TaskId, TaskInfo};
use crate::ctx::{Cancelled, Ctx};
use crate::engine::{Ended, NewTask, OwnedGroup, Reservation, TaskBody};
use crate::error::{BoxError, Error};
use crate::report::{Counts, Snapshot};
use crate::time::Expiry;
use crate::work::{Collected, Failure};

/// A group of tokio tasks that fail together and end together.
///
/// You [`spawn`](Self::spawn) tasks that each return a `Result<T, E>`, and then
/// [`wait`](Self::wait) for their values. If a task fails or panics, the group cancels the others
/// at once, whether or not you are waiting yet. The wait returns only when every task has ended and
/// its future has been dropped.
///
/// Use [`TaskGroup::builder`] to set a limit, a deadline, a parent or another [error
/// policy](crate::OnError). Tasks cannot borrow from their caller. For work that borrows, see
/// [`InPlace`](crate::InPlace).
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
/// # Ways to wait
///
/// | Method | Use it to |
/// |---|---|
/// | [`wait`](Self::wait) | get all the values, or the first failure |
/// | [`wait_timeout`](Self::wait_timeout) | do the same, and cancel the tasks that take too long |
/// | [`wait_all`](Self::wait_all) | get each task's own result, and so keep partial results |
/// | [`join_next`](Self::join_next) | handle each result as it arrives |
/// | [`shutdown`](Self::shutdown) | stop the tasks, and wait until they have ended |
/// | [`with_handle`](Self::with_handle) | await or cancel one task by itself |
///
/// # Stopping
///
/// A group is cancelled by its first failure, by [`cancel`](Self::cancel), by its parent or by its
/// deadline. What happens then depends on the kind of task:
///
/// | Task | When the group is cancelled |
/// |---|---|
/// | A plain task, from [`spawn`](Self::spawn) or [`spawn_local`](Self::spawn_local) | It is dropped at its next `.await`. |
/// | A graceful task, from [`spawn_graceful`](Self::spawn_graceful) | It sees its [`Ctx`] cancelled, and has a *grace* period to finish. After that it is dropped. |
/// | A blocking task, from [`spawn_blocking`](Self::spawn_blocking) | It sees its `Ctx` cancelled, and has to return by itself. |
/// | A task that is queued behind the limit | It never starts. |
/// | A task that is spawned afterwards | It is *refused*: the spawn returns `None`, and the task never starts. |
///
/// A blocking closure cannot be stopped, and neither can a future that never awaits. If the group
/// has no deadline, the wait lasts until such a task ends. If it has one, the wait gives up on the
/// task 100 ms after the deadline, and lists it under [`Error::still_running`]. Graceful tasks get
/// their grace first, and the 100 ms then count from the end of the last grace. A task whose grace
/// is `Duration::MAX` is given up on like a blocking one.
///
/// # The result
///
/// [`wait`](Self::wait) returns the first of these that applies:
///
/// 1. If a task failed or panicked, or the deadline was missed, it returns whichever happened
///    first. Later failures are under [`Error::others`]. The deadline is missed if a task ended
///    after it, or was refused after it.
/// 2. If a cancellation kept a task from finishing, it returns
///    [`Cancelled`](crate::ErrorKind::Cancelled). That is so if a task was dropped or refused, or
///    passed the cancellation on as its error. None of the group's own tasks has failed then. A
///    task of an inner group that was dropped may have, and that failure is only logged.
/// 3. Otherwise it returns `Ok` with the values. So if every task is graceful, and returns `Ok`
///    when it is cancelled, the result is `Ok`.
///
/// The [guide to errors](crate::guide::errors) shows how to handle the error.
///
/// # Dropping
///
/// Dropping a group, or the future of its wait, cancels the tasks. The drop does not block, so the
/// tasks end a moment later. Failures that you can no longer receive are logged with `tracing`.
///
/// Groups can be nested. If a task of an outer group drops an inner group, the outer group takes
/// over the inner one's unfinished tasks. So the outer wait covers the tasks at every depth. The
/// same goes for most other kinds of work:
///
/// | Dropped in | Who waits for its tasks |
/// |---|---|
/// | A task, a map's item, a pool's job, or a request whose layer has a `group` | That group, map or pool |
/// | An in-place call | The call. If the call is dropped, the work around it does. |
/// | A run of `Retry::supervise` | The supervisor before a restart, and otherwise the work around it |
/// | An attempt of `Retry::run`, or a request whose layer has no `group` | The work around it. For a streamed body, that is the work which drops the body. |
/// | A `SingleFlight` load | The next load of that key |
/// | Work that runs below that very group | The group, map or pool of that work, unless the dropped group's tasks wait for it in turn. No handle, slot or in-place call waits. |
/// | A current-thread runtime that a task drives, as a blocking client does | Nobody, once that code has returned. The tasks are dropped when that runtime next runs or shuts down. |
/// | Any other code | Nobody |
///
/// A task, an item, a job or a load has *ended* when its future, and the groups that it dropped,
/// have. Only then does its handle resolve, and its slot, its worker or its key pass to the next.
/// Its value or its failure is still reported at once.
///
/// # Memory
///
/// A task's future is dropped as soon as it finishes. Its outcome is kept until you collect it, but
/// a value of zero size, such as `()`, takes no memory. So a `TaskGroup<()>` with
/// [`OnError::Log`](crate::OnError::Log) can serve an accept loop for ever.
///
/// After a burst of tasks, the group keeps 32 bytes for each of them until it is next empty.
/// The list of the groups and calls inside one task keeps its room in the same way. A group that has
/// spawned 32 tasks or more frees them in batches, so it keeps tokio's 128 bytes for up to 256 ended
/// tasks, or for as many as are running.
///
/// # Rare cases
///
/// - A wait gives up on a task from `spawn_local` as on a blocking one, while nobody drives its
///   `LocalSet`.
/// - Dropping very many tasks can take more than 100 ms. The wait goes on for as long as their
///   number falls.
/// - After `mem::forget`, only a group's parent, its deadline or a failure can cancel its tasks.
/// - A cancellation drops no task on the caller's thread, unless the runtime of a queued task has
///   shut down. Dropping the group does drop its uncollected values and errors there. A waker that
///   panics during a cancellation is logged.
/// - Do not keep a group with graceful tasks in a thread-local. If tokio's clock has been paused,
///   dropping it as the thread exits can abort the process.
/// - If a group outlives its runtime and is then used on another, the destructors of the first
///   runtime's hooks, such as `on_thread_park`, may run under a lock. They must not call this crate.
#[must_use = "dropping a group cancels its tasks"]
#[doc(alias("errgroup", "ErrGroup", "nursery", "JoinSet", "scope"))]
pub struct TaskGroup<T = (), E = BoxError> {
    pub(crate) group: OwnedGroup,
    types: Types<T, E>,
}

spawner_methods!(TaskGroup);

impl<T: Send + 'static, E: Debug + Send + 'static> TaskGroup<T, E> {
    pub(crate) fn owning(group: OwnedGroup) -> Self {
        let types = PhantomData;
        Self { group, types }
    }

    /// Waits until every task has ended, and returns their values in the order in which the tasks
    /// were spawned.
    ///
    /// # Errors
    ///
    /// Returns the first failure or panic, or else says that a deadline or a cancellation stopped
    /// the tasks. [The result](Self#the-result) has the exact rules.
    ///
    /// # Cancel safety
    ///
    /// This method is not cancel safe. Dropping the future [drops the group](Self#dropping), which
    /// cancels its tasks.
    pub async fn wait(mut self) -> Result<Vec<T>, Error<E>> {
        typed_result(self.group.end().await)
    }

    /// Does the same as [`wait`](Self::wait), but cancels the group after `duration`. No task
    /// starts after that moment.
    ///
    /// The wait can take longer than `duration`, because graceful tasks still get their whole
    /// grace. For an upper bound, use [`shutdown`](Self::shutdown).
    ///
    /// A [reserved slot](Self::reserve) that is neither used nor dropped makes this wait for all of
    /// `duration`. If every task has succeeded, the result is still `Ok`.
    ///
    /// # Errors
    ///
    /// Fails as [`TimedOut`](crate::ErrorKind::TimedOut) if the time runs out, and
    /// [`Error::unfinished`] lists the tasks that had not finished. The other errors are those of
    /// `wait`. A failure that came before the timeout is returned first.
    ///
    /// # Ties
    ///
    /// If a task has started, and is ready to run just as the time runs out, it gets one more turn,
    /// provided that it runs on the caller's thread. On a paused clock it always does.
    pub async fn wait_timeout(mut self, duration: Duration) -> Result<Vec<T>, Error<E>> {
        typed_result(self.group.end_within(Expiry::After(duration)).await)
    }

    /// Does the same as [`wait_timeout`](Self::wait_timeout), but cancels the group at `deadline`.
    pub fn wait_with_deadline(
        mut self,
        deadline: impl Into<Instant>,
    ) -> impl Future<Output = Result<Vec<T>, Error<E>>> {
        let expiry = Expiry::At(deadline.into());
        async move { typed_result(self.group.end_within(expiry).await) }
    }

    /// Cancels the group, and waits for at most `timeout` until its tasks have ended. Their values
    /// are dropped.
    ///
    /// Graceful tasks that are still running at `timeout` are dropped, even if they have grace
    /// left. That includes tasks that the group [took over](Self#dropping) from inner groups. If a
    /// task [cannot be stopped](Self#stopping), this gives up on it 100 ms later.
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
    /// A task that was stopped by the cancellation is not an error here. A task's failure or a
    /// missed deadline is one, whether it came before this call or during it. If `timeout` passes,
    /// the error is [`TimedOut`](crate::ErrorKind::TimedOut), and names the unfinished tasks.
    ///
    /// # Cancel safety
    ///
    /// This method is not cancel safe. Dropping the future [drops the group](Self#dropping).
    pub async fn shutdown(mut self, timeout: Duration) -> Result<(), Error<E>> {
        self.cancel();
        let ending = self.group.end_by_force(timeout).await;
        ending.into_shutdown_result().map_err(Failure::typed)
    }

    /// Waits until every task has ended, and returns each task's own result, in the order in which
    /// the tasks were spawned.
    ///
    /// Use this to keep partial results. A task that failed is an `Err`, and so is one that was
    /// dropped, was refused or could not be stopped. To let the other tasks finish after a failure,
    /// set [`OnError::Continue`](crate::OnError::Continue).
    ///
    /// # Examples
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskgroup::{ErrorKind, TaskGroup};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let group: TaskGroup<&str> = TaskGroup::builder().timeout(Duration::from_secs(1)).build();
    /// group.spawn(async { Ok("fast") });
    /// group.spawn(std::future::pending());
    ///
    /// let results = group.wait_all().await;
    /// assert!(matches!(results[0], Ok("fast")));
    /// assert!(matches!(&results[1], Err(error) if error.kind() == ErrorKind::TimedOut));
    /// # }
    /// ```
    ///
    /// # Cancel safety
    ///
    /// This method is not cancel safe. Dropping the future [drops the group](Self#dropping).
    ///
    /// # Rare cases
    ///
    /// - If tasks of inner groups could not be stopped, one extra `Err` at the end lists them.
    /// - A task is left out if [`join_next`](Self::join_next) has returned it, if its failure was
    ///   only [logged](crate::OnError::Log) or it passed on such a failure, or if its [handle](crate::TaskHandle) stopped it. If
    ///   some are left out and `T` has zero size, as `()` does, an `Err` may be out of order among
    ///   the `Ok`s, because the group only counts such values. Use [`Error::task`] to tell which
    ///   task an error belongs to.
    pub async fn wait_all(mut self) -> Vec<Result<T, Error<E>>> {
        let (ending, mut values) = self.group.end().await;
        let each = ending.into_each(values.sort()).into_iter();
        Vec::from_iter(each.map(|outcome| match outcome {
            Collected::Value => typed_outcome(Ok(()), values.pop()),
            Collected::Error(error) => Err(error.typed()),
        }))
    }

    /// Waits for the next task to end, and returns its result. Results come in the order in which
    /// the tasks ended, and a later wait does not return them again.
    ///
    /// A task that was dropped or refused is an `Err`. `None` means that every task has ended,
    /// including those of inner groups. You can still spawn more after that.
    ///
    /// The group is also a [`Stream`] of these results.
    ///
    /// # Cancel safety
    ///
    /// This method is cancel safe. If you drop the future, no result is lost.
    ///
    /// # Tasks that cannot be stopped
    ///
    /// At the moment when `wait` would [give up](Self#stopping) on such tasks, this returns one
    /// `Err` that lists them. Later calls go on waiting for them.
    pub async fn join_next(&mut self) -> Option<Result<T, Error<E>>> {
        poll_fn(|cx| self.poll_join_next(cx)).await
    }

    /// Does the same as [`join_next`](Self::join_next), but never waits. Returns `None` if no
    /// result is ready, even if tasks are still running.
    pub fn try_join_next(&mut self) -> Option<Result<T, Error<E>>> {
        let mut value = None;
        let next = self.group.try_next(&mut |values| value = values.pop())?;
        Some(typed_outcome(next, value))
    }

    /// Returns a handle that adds tasks to this group. Move it into a task that needs to spawn
    /// others.
    pub fn spawner(&self) -> Spawner<T, E> {
        Spawner::new(&self.group)
    }

    /// Returns the group's [context](Self::ctx) as a token, for libraries that take one. Cancelling
    /// the token cancels the group.
    pub fn token(&self) -> &CancellationToken {
        self.ctx().token()
    }

    /// Cancels the group, which begins to [stop its tasks](Self#stopping), and returns at once.
    ///
    /// To know that the tasks have ended, wait for the group. [`shutdown`](Self::shutdown) does
    /// both.
    pub fn cancel(&self) {
        self.ctx().cancel();
    }

    /// Returns the number of unfinished tasks. That includes queued tasks, and those that the group
    /// [took over](Self#dropping) from inner groups.
    ///
    /// Unlike `JoinSet::len`, this does not count a task that has ended and whose outcome you have
    /// not collected yet. For that, use [`uncollected`](Self::uncollected).
    pub fn len(&self) -> usize {
        self.group.len()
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

    /// Returns how many more outcomes [`join_next`](Self::join_next) will give. That counts the
    /// unfinished tasks, and the finished ones that you have not collected yet, as `JoinSet::len`
    /// does.
    ///
    /// A task that its [handle](crate::TaskHandle::cancel) has cancelled is not counted, unless it
    /// then fails. Under [`OnError::Log`](crate::OnError::Log), a task is no longer counted once it
    /// has failed, or has passed on a sibling's failure. In both cases the count can fall while you
    /// await `join_next`, which may then give `None`.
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
        self.group.uncollected()
    }

    /// Lists the unfinished tasks. To see the work inside them too, take a
    /// [`snapshot`](Self::snapshot).
    ///
    /// The group's own tasks come first, in the order in which they were spawned. Those that it
    /// [took over](Self#dropping) from inner groups follow.
    pub fn tasks(&self) -> Vec<TaskInfo> {
        self.group.list_all_tasks(false)
    }

    fn poll_join_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<T, Error<E>>>> {
        let mut value = None;
        let next = ready!(self.group.poll_next(&mut |values| value = values.pop(), cx));
        Poll::Ready(next.map(|next| typed_outcome(next, value)))
    }
}

fn typed_outcome<T, E: 'static>(
    outcome: Result<(), Failure>,
    value: Option<T>,
) -> Result<T, Error<E>> {
    outcome.map_err(Failure::typed)?;
    Ok(value.expect("each success has left a value"))
}

fn typed_result<T: 'static, E: 'static>((ending, mut values): Ended) -> Result<Vec<T>, Error<E>> {
    ending.into_result().map_err(Failure::typed)?;
    values.sort();
    Ok(values.into_vec())
}

impl<T: Send + 'static, E: Debug + Send + 'static> Stream for TaskGroup<T, E> {
    type Item = Result<T, Error<E>>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.get_mut().poll_join_next(cx)
    }
}

impl<T, E> Debug for TaskGroup<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tasks = self.group.own_len();
        f.debug_struct("TaskGroup")
            .field("name", &self.group.settings.name)
            .field("tasks", &tasks)
            .field("ctx", &self.group.ctx)
            .finish()
    }
}
