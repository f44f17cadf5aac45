//! Scopes: tasks that borrow, and that are added as the work goes.

use std::collections::VecDeque;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;

use futures::future::BoxFuture;
use tracing::{Instrument, Span, dispatcher, span};

use super::call::CallFuture;
use super::handle::InPlace;
use super::scope_handle::{ScopeHandle, Signals, ToScopeHandle};
use super::scope_plan::ScopePlan;
use crate::base::shim::Mutex;
use crate::ctx::Ctx;
use crate::engine::WaitRecord;
use crate::error::{BoxError, Error};
use crate::report::FanOut;
use crate::work::OnError;

impl InPlace {
    /// Runs `body`, which can [spawn](Scope::spawn) tasks that borrow. Returns the body's value
    /// once the body and all the tasks have ended.
    ///
    /// The returned future polls the body and the tasks itself, so the tasks go on while the body
    /// awaits something else. [`limit`](crate::Builder::limit) and
    /// [`task_timeout`](crate::Builder::task_timeout) apply to the tasks, and not to the body.
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::{BoxError, TaskGroup};
    ///
    /// async fn count(text: &str, letter: char) -> Result<usize, BoxError> {
    ///     Ok(text.matches(letter).count())
    /// }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let text = String::from("banana");
    /// let total = TaskGroup::builder().in_place().scope(async |scope| {
    ///     let a = scope.spawn(count(&text, 'a'));
    ///     let n = scope.spawn(count(&text, 'n'));
    ///     Ok(a.await + n.await)
    /// });
    /// assert_eq!(total.await?, 5);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If a task or the body fails, everything else in the scope is dropped and that failure is
    /// returned, whatever [`on_error`](crate::Builder::on_error) says. A cancellation or the
    /// deadline ends the scope in the same way. If the body failed, [`Error::task`] is `None`.
    #[track_caller]
    #[doc(alias("FuturesUnordered", "nursery"))]
    pub fn scope<'env, R, E, F>(
        self,
        body: impl FnOnce(Scope<'env, E>) -> F,
    ) -> impl Future<Output = Result<R, Error<E>>>
    where
        F: Future<Output = Result<R, E>>,
        E: Debug + 'static,
    {
        CallFuture::new(
            self.0.on_error(OnError::Cancel),
            FanOut::Scope,
            ScopePlan::new(body),
        )
    }
}

/// Adds tasks to a [scope](InPlace::scope). They may borrow anything that lives for `'env`, which
/// is anything declared outside the scope. Clone it to let a task add siblings.
///
/// # Examples
///
/// A stream of results that cannot deadlock, since the tasks go on while its consumer is busy:
///
/// ```
/// use futures::{StreamExt, stream};
/// use taskgroup::{BoxError, TaskGroup};
///
/// async fn measure(word: &str) -> Result<usize, BoxError> { Ok(word.len()) }
///
/// # #[tokio::main] async fn main() -> Result<(), BoxError> {
/// let words = ["one", "three"];
/// let total = TaskGroup::builder().in_place().scope(async |scope| {
///     // Without `boxed`, rustc cannot prove this `Send` when the items are references.
///     let tasks = stream::iter(words).map(|word| scope.spawn(measure(word))).boxed();
///     let (mut lengths, mut total) = (tasks.buffer_unordered(8), 0);
///     while let Some(length) = lengths.next().await {
///         total += length;
///     }
///     Ok(total)
/// });
/// assert_eq!(total.await?, 8);
/// # Ok(()) }
/// ```
pub struct Scope<'env, E = BoxError>(pub(super) Arc<SharedScope<'env, E>>);

pub(super) struct SharedScope<'env, E> {
    /// The span in which the scope is polled, which tasks need not enter again.
    span: Option<span::Id>,
    pub(super) queue: Mutex<ScopeQueue<'env, E>>,
    signals: Arc<Signals>,
}

pub(super) type TaskFuture<'env, E> = BoxFuture<'env, Result<(), E>>;

/// In the order of their ids.
pub(super) type Tasks<'env, E> = VecDeque<QueuedTask<'env, E>>;

pub(super) struct QueuedTask<'env, E> {
    pub(super) index: usize,
    pub(super) location: &'static Location<'static>,
    /// `None` once its handle has cancelled it.
    pub(super) future: Option<TaskFuture<'env, E>>,
}

/// The tasks that have been spawned and have not started.
pub(super) struct ScopeQueue<'env, E> {
    pub(super) tasks: Tasks<'env, E>,
    spawned: usize,
    pub(super) is_closed: bool,
    /// The call has found the queue empty, and must be woken for the next task.
    pub(super) call_is_waiting: bool,
}

fn current_span() -> Option<span::Id> {
    dispatcher::get_default(|subscriber| subscriber.current_span().id().cloned())
}

impl<E> Scope<'_, E> {
    pub(super) fn new(signals: Arc<Signals>) -> Self {
        let queue = Mutex::new(ScopeQueue {
            tasks: VecDeque::with_capacity(16),
            spawned: 0,
            is_closed: false,
            call_is_waiting: false,
        });
        let span = current_span();
        Self(Arc::new(SharedScope {
            span,
            queue,
            signals,
        }))
    }
}

impl<'env, E: 'env> Scope<'env, E> {
    /// Adds a task, and returns a handle that gives its value.
    ///
    /// This never waits: past the limit, the task is queued. It runs in the caller's current
    /// tracing span. If the task fails, the whole scope does, so the handle has no error to give.
    /// If the scope has ended, `future` is dropped without being polled.
    ///
    /// A task keeps its place under the limit while it awaits a sibling's handle. If every running
    /// task waits for one that is queued, the scope waits for ever, so await handles in the body.
    #[track_caller]
    pub fn spawn<T: Send + 'env>(
        &self,
        future: impl Future<Output = Result<T, E>> + Send + 'env,
    ) -> ScopeHandle<T> {
        // Boxed before anything that could panic, which spares a copy of the future.
        let mut task = Box::pin(ToScopeHandle {
            future,
            sender: None,
        });
        let receiver = task.as_mut().add_channel();
        let index = self.push(task, Location::caller());
        ScopeHandle {
            value: index.map(|_| receiver),
            index: index.unwrap_or_default(),
            scope: Arc::clone(&self.0.signals),
            location: Location::caller(),
            wait: WaitRecord::default(),
        }
    }

    /// Returns the task's index, unless the scope has ended.
    fn push(
        &self,
        mut task: TaskFuture<'env, E>,
        location: &'static Location<'static>,
    ) -> Option<usize> {
        if current_span() != self.0.span {
            task = Box::pin(task.instrument(Span::current()));
        }
        let mut queue = self.0.queue.lock();
        if queue.is_closed {
            drop(queue);
            return None;
        }
        let index = queue.spawned;
        queue.spawned += 1;
        queue.tasks.push_back(QueuedTask {
            index,
            location,
            future: Some(task),
        });
        let must_wake = std::mem::take(&mut queue.call_is_waiting);
        drop(queue);
        if must_wake {
            self.0.signals.call.wake();
        }
        Some(index)
    }
}

impl<E> Scope<'_, E> {
    /// Returns the scope's context. It is cancelled by the first failure, by the parent, by the
    /// deadline and by the scope's end. Cancelling it stops the scope.
    pub fn ctx(&self) -> &Ctx {
        &self.0.signals.ctx
    }
}

impl<E> Clone for Scope<'_, E> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<E> Debug for Scope<'_, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Scope").field("ctx", self.ctx())).finish_non_exhaustive()
    }
}
