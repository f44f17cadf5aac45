//! Scopes: tasks that borrow, and that are added as the work goes.

use std::collections::VecDeque;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::TryFutureExt;
use futures::future::BoxFuture;
use pin_project_lite::pin_project;
use tokio::sync::oneshot;

use super::call::Call;
use super::handle::InPlace;
use super::plan::Plan;
use super::task::{Start, Step, Taken};
use crate::ctx::Ctx;
use crate::error::{BoxError, Error, drop_each};
use crate::shim::Mutex;
use crate::task::TaskInfo;
use crate::work::{Ending, OnError, Outcome};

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
    #[inline]
    #[doc(alias("FuturesUnordered", "nursery"))]
    pub fn scope<'env, R, E, F>(
        self,
        body: impl FnOnce(Scope<'env, E>) -> F,
    ) -> impl Future<Output = Result<R, Error<E>>>
    where
        F: Future<Output = Result<R, E>>,
        E: Debug + 'static,
    {
        let plan = ScopePlan {
            make_body: Some(body),
            body: None,
            value: None,
            scope: None,
            next_up: VecDeque::new(),
            tasks: Vec::new(),
        };
        Call::new(self.0.on_error(OnError::Cancel), plan)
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
pub struct Scope<'env, E = BoxError>(Arc<Shared<'env, E>>);

struct Shared<'env, E> {
    ctx: Ctx,
    queue: Mutex<Queue<'env, E>>,
}

type Tasks<'env, E> = VecDeque<(TaskInfo, BoxFuture<'env, Result<(), E>>)>;

/// The tasks that have been spawned and have not started.
struct Queue<'env, E> {
    tasks: Tasks<'env, E>,
    spawned: usize,
    is_closed: bool,
    call: Option<Waker>,
}

impl<'env, E: 'env> Scope<'env, E> {
    /// Adds a task, and returns a handle that gives its value.
    ///
    /// This never waits: past the limit, the task is queued. If the task fails, the whole scope
    /// does, so the handle has no error to give. If the scope has ended, `future` is dropped
    /// without being polled.
    ///
    /// A task keeps its place under the limit while it awaits a sibling's handle. If every running
    /// task waits for one that is queued, the scope waits for ever, so await handles in the body.
    #[track_caller]
    pub fn spawn<T: Send + 'env>(
        &self,
        future: impl Future<Output = Result<T, E>> + Send + 'env,
    ) -> ScopeHandle<T> {
        let (sender, receiver) = oneshot::channel();
        let task = Box::pin(future.map_ok(|value| _ = sender.send(value)));
        let mut queue = self.0.queue.lock();
        if queue.is_closed {
            drop(queue);
            return ScopeHandle(None);
        }
        let info = TaskInfo::new(queue.spawned, None, Location::caller());
        queue.spawned += 1;
        queue.tasks.push_back((info, task));
        let call = queue.call.take();
        drop(queue);
        call.into_iter().for_each(Waker::wake);
        ScopeHandle(Some(receiver))
    }
}

impl<E> Scope<'_, E> {
    /// Returns the scope's context. It is cancelled by the first failure, by the parent, by the
    /// deadline and by the scope's end. Cancelling it stops the scope.
    pub fn ctx(&self) -> &Ctx {
        &self.0.ctx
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

/// A future that gives the value of a task in a [`Scope`]. Dropping it leaves the task running.
///
/// Await it inside its scope. If the task fails or is dropped, the handle never resolves. Inside
/// the scope that does no harm, because the scope ends and drops the code that was waiting. Outside
/// it, that code would wait for ever.
pub struct ScopeHandle<T>(Option<oneshot::Receiver<T>>);

impl<T> Future for ScopeHandle<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        match self.0.as_mut().map(|receiver| Pin::new(receiver).poll(cx)) {
            Some(Poll::Ready(Ok(value))) => return Poll::Ready(value),
            Some(Poll::Ready(Err(_))) => self.0 = None,
            Some(Poll::Pending) | None => {}
        }
        Poll::Pending
    }
}

impl<T> Debug for ScopeHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScopeHandle").finish_non_exhaustive()
    }
}

pin_project! {
    struct ScopePlan<'env, B, F, R, E> {
        make_body: Option<B>,
        #[pin]
        body: Option<F>,
        value: Option<R>,
        // Made with the body.
        scope: Option<Scope<'env, E>>,
        // Taken from the scope's queue, all at once.
        next_up: Tasks<'env, E>,
        // By slot.
        tasks: Vec<Option<BoxFuture<'env, Result<(), E>>>>,
    }
}

impl<'env, E> Queue<'env, E> {
    fn close(&mut self) -> Option<Waker> {
        self.is_closed = true;
        self.call.take()
    }
}

impl<'env, B, F, R, E> Plan<E> for ScopePlan<'env, B, F, R, E>
where
    B: FnOnce(Scope<'env, E>) -> F,
    F: Future<Output = Result<R, E>>,
    E: Debug + 'static,
{
    type Output = R;

    fn take(
        self: Pin<&mut Self>,
        slot: usize,
        mut start: Start<'_>,
        cx: &mut Context<'_>,
    ) -> Taken {
        let mut this = self.project();
        let Some(scope) = this.scope else {
            let queue = Mutex::new(Queue {
                tasks: VecDeque::with_capacity(16),
                spawned: 0,
                is_closed: false,
                call: None,
            });
            let ctx = start.ctx.clone();
            let scope = this.scope.insert(Scope(Arc::new(Shared { ctx, queue })));
            let make = this.make_body.take();
            return start.make(|| this.body.set(make.map(|make| make(scope.clone()))));
        };
        let mut waker = None;
        loop {
            if let Some((info, future)) = this.next_up.pop_front() {
                if this.tasks.len() <= slot {
                    this.tasks.resize_with(2 * slot.max(16), || None);
                }
                this.tasks[slot] = Some(future);
                start.identify(info.id().index(), info.location());
                return start.begin();
            }
            let mut queue = scope.0.queue.lock();
            if !queue.tasks.is_empty() {
                std::mem::swap(&mut queue.tasks, this.next_up);
                continue;
            }
            // Under the lock that found the queue empty, so that no spawn slips in.
            let (_previous, taken) = if start.running == 0 {
                (queue.close(), Taken::Ended)
            } else if (queue.call.as_ref()).is_some_and(|call| call.will_wake(cx.waker())) {
                (None, Taken::Pending)
            } else if let Some(waker) = waker.take() {
                (queue.call.replace(waker), Taken::Pending)
            } else {
                drop(queue);
                waker = Some(cx.waker().clone());
                continue;
            };
            drop(queue);
            return taken;
        }
    }

    #[inline]
    fn step(self: Pin<&mut Self>, slot: usize, step: Step<'_, '_>) -> Poll<Outcome<(), E>> {
        let this = self.project();
        if step.task.is_body() {
            step.run(this.body, |value| *this.value = Some(value))
        } else {
            step.run(Pin::new(&mut this.tasks[slot]), drop)
        }
    }

    fn close(self: Pin<&mut Self>) -> Vec<TaskInfo> {
        let Some(scope) = &self.scope else {
            return Vec::new();
        };
        let mut queue = scope.0.queue.lock();
        let _call = queue.close();
        let waiting = self.next_up.iter().chain(&queue.tasks);
        let waiting = Vec::from_iter(waiting.map(|(info, _)| info.clone()));
        drop(queue);
        waiting
    }

    fn has_input_left(&self) -> bool {
        self.value.is_none()
    }

    fn finish(self: Pin<&mut Self>, ending: Ending<(), E>) -> Result<R, Error<E>> {
        let value = self.project().value.take();
        match ending.into_verdict() {
            Ok(()) => Ok(value.expect("a scope whose body has no value was cut short")),
            Err(error) => {
                drop_each(value);
                Err(error)
            }
        }
    }
}
