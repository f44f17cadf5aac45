use std::fmt::{self, Debug};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::Stream;
use tokio::task::coop;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::family::{self, Group};
use super::patience::Patience;
use super::roster::Interest;
use super::shared::Shared;
use super::{Builder, Ending, Reservation, Spawner};
use crate::error::{BoxError, Error};
use crate::task::TaskInfo;
use crate::time::{Expiry, within_a_last_turn};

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
///    a failure. A deadline is missed if a task was unfinished at it, or was refused after it.
/// 2. Otherwise [`Cancelled`](crate::ErrorKind::Cancelled), if a task was dropped or refused.
///    This hides no failure, so it is safe to ignore.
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
/// After a burst, 24 bytes for each of its tasks are kept until the group is next empty.
#[must_use = "dropping a group cancels its tasks"]
#[doc(alias("errgroup", "ErrGroup", "nursery", "JoinSet", "scope"))]
pub struct TaskGroup<T = (), E = BoxError> {
    pub(super) shared: Arc<Shared<T, E>>,
    patience: Patience,
    /// `join_next` has reported the tasks that could not be stopped.
    reported_stuck: bool,
    /// What dropping the group has to do. Stored, so that the type itself needs no bounds.
    on_drop: Option<fn(&Self)>,
}

impl TaskGroup {
    /// Starts the settings of a group or a fan-out.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> TaskGroup<T, E> {
    /// Makes a group with no limit, deadline or parent. This needs no runtime.
    pub fn new() -> Self {
        Builder::default().build()
    }

    pub(super) fn owning(shared: Arc<Shared<T, E>>) -> Self {
        Self {
            shared,
            patience: Patience::default(),
            reported_stuck: false,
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

    /// The number of unfinished tasks, counting queued ones and those taken over from dropped
    /// inner groups.
    pub fn len(&self) -> usize {
        let mut len = 0;
        self.shared
            .for_each_roster(&mut |roster| len += roster.len());
        len
    }

    /// Whether no task is unfinished. There may still be outcomes to collect.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The tasks that [`len`](Self::len) counts, the group's own first and in spawn order.
    pub fn tasks(&self) -> Vec<TaskInfo> {
        self.shared.census().tasks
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

    /// Like [`wait`](Self::wait), with a deadline `duration` from now, at which the group is
    /// cancelled. Tasks that are ready to run at that moment get one more turn if they share the
    /// caller's thread, as they do on a paused clock.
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

    fn poll_join_next(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<T, Error<E>>>> {
        let budget = ready!(coop::poll_proceed(cx));
        let shared = &*self.shared;
        let mut registered = false;
        let next = loop {
            let mut state = shared.lock();
            let cause = shared.ctx.marked();
            let next = state
                .outcomes
                .as_mut()
                .and_then(|outcomes| outcomes.pop(cause));
            if next.is_some() || state.roster.is_idle(cause.is_some()) {
                break next;
            }
            state.roster.interest = Interest::AnyChange;
            let overdue_since = state.roster.overdue_since.filter(|_| !self.reported_stuck);
            drop(state);
            if !registered {
                shared.owner.register(cx.waker());
                registered = true;
                continue;
            }
            let Some(since) = overdue_since else {
                return Poll::Pending;
            };
            ready!(self.patience.poll_exhausted(shared, since, cx));
            self.reported_stuck = true;
            let stuck = shared.census().tasks;
            if !stuck.is_empty() {
                if let Some(outcomes) = &mut shared.lock().outcomes {
                    outcomes.forget_missed_deadline();
                }
                break Some(Err(
                    Error::missed_deadline(stuck.clone()).with_still_running(stuck)
                ));
            }
        };
        budget.made_progress();
        Poll::Ready(next.map(|next| {
            next.map_err(|error| {
                // The failed task's thread may still be on its way to cancelling the token.
                if shared.is_cancelled() {
                    shared.ctx.cancel();
                }
                error.in_group(shared.settings.name.as_ref())
            })
        }))
    }

    /// Waits for the end. The group cannot be waited for again.
    pub(crate) fn end(&mut self) -> impl Future<Output = Ending<T, E>> {
        self.shared.sweep_before_waiting();
        poll_fn(|cx| self.poll_end(cx))
    }

    async fn end_within(&mut self, expiry: Expiry) -> Ending<T, E> {
        let shared = Arc::clone(&self.shared);
        let unfinished = move || shared.lock().roster.len();
        if let Ok(ending) = within_a_last_turn(expiry, pin!(self.end()), unfinished).await {
            return ending;
        }
        self.ctx().expire();
        self.end().await
    }

    pub(crate) fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<Ending<T, E>> {
        let ending = ready!(self.shared.poll_end(&mut self.patience, cx))
            .expect("a group is waited for once");
        if ending.still_running.is_empty() {
            self.on_drop = None;
        }
        Poll::Ready(ending)
    }

    /// For one of several callers, which share a waker. `None` means that another ended the group.
    pub(crate) fn poll_shared_end(
        &self,
        patience: &mut Patience,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Ending<T, E>>> {
        self.shared.poll_end(patience, cx)
    }

    /// Waits until more than `seen` tasks have ended, or the group is cancelled.
    pub(crate) fn more_ended_than(&mut self, seen: usize) -> impl Future<Output = ()> {
        poll_fn(move |cx| {
            self.shared.owner.register(cx.waker());
            let roster = &mut self.shared.lock().roster;
            if roster.spawned - roster.len() > seen || self.shared.is_cancelled() {
                return Poll::Ready(());
            }
            roster.interest = Interest::AnyChange;
            Poll::Pending
        })
    }

    /// Keeps the wait of a group without a limit from returning, until a cancellation.
    pub(crate) fn hold_open(&self) -> Option<Reservation> {
        Reservation::try_new(self.shared.clone())
    }

    /// Ends the group without waiting, unless it has ended. All that is left is to drop it.
    pub(crate) fn end_now(&self) -> Option<Ending<T, E>> {
        self.shared.close(self.shared.lock())
    }

    fn abandon(&self) {
        if let Some(ending) = self.end_now() {
            ending.discard();
        }
        family::orphan(self.shared.clone());
    }
}

impl<T, E> Drop for TaskGroup<T, E> {
    fn drop(&mut self) {
        if let Some(abandon) = self.on_drop {
            abandon(self);
        }
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> Default for TaskGroup<T, E> {
    fn default() -> Self {
        Self::new()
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
        let tasks = self.shared.lock().roster.len();
        f.debug_struct("TaskGroup")
            .field("name", &self.shared.settings.name)
            .field("tasks", &tasks)
            .field("ctx", &self.shared.ctx)
            .finish()
    }
}
