//! The handle of a scope's task, and how it reaches its scope.

use std::fmt::{self, Debug};
use std::mem;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;
use tokio::sync::oneshot;

use crate::base::TaskInfo;
use crate::base::shim::{AtomicWaker, Mutex};
use crate::ctx::Ctx;
use crate::engine::{Wait, WaitRecord, running_task_of_call};

/// A future that gives the value of a task in a [`Scope`](crate::Scope). Dropping it leaves the
/// task running.
///
/// Await it inside its scope. If the task fails or is dropped, the handle never resolves. Inside
/// the scope that does no harm, because the scope ends and drops the code that was waiting. Outside
/// it, that code would wait for ever.
///
/// # Panics
///
/// Panics if it is polled by its own task.
pub struct ScopeHandle<T> {
    /// `None` if there will be no value.
    pub(super) value: Option<oneshot::Receiver<T>>,
    pub(super) index: usize,
    pub(super) scope: Arc<Signals>,
    pub(super) location: &'static Location<'static>,
    pub(super) wait: WaitRecord,
}

impl<T> ScopeHandle<T> {
    /// Stops the task, which is not a failure. The scope drops the task as soon as the code that
    /// called this has reached an `.await` or has returned, and does not poll it again.
    ///
    /// # Examples
    ///
    /// A heartbeat that lasts as long as the work:
    ///
    /// ```
    /// use taskgroup::{BoxError, TaskGroup};
    /// use tokio::time::{Duration, sleep};
    ///
    /// async fn heartbeat() -> Result<(), BoxError> {
    ///     loop { sleep(Duration::from_secs(1)).await }
    /// }
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), BoxError> {
    /// let answer = TaskGroup::builder().in_place().scope(async |scope| {
    ///     let heartbeat = scope.spawn(heartbeat());
    ///     sleep(Duration::from_secs(5)).await;
    ///     heartbeat.cancel();
    ///     Ok(7)
    /// });
    /// assert_eq!(answer.await?, 7);
    /// # Ok(()) }
    /// ```
    #[doc(alias = "abort")]
    pub fn cancel(self) {
        if self.value.is_some() {
            self.scope.cancel(self.index);
        }
    }
}

impl<T> Future for ScopeHandle<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        let this = &mut *self;
        let mut polled = Poll::Pending;
        match this
            .value
            .as_mut()
            .map(|receiver| Pin::new(receiver).poll(cx))
        {
            Some(Poll::Ready(Ok(value))) => polled = Poll::Ready(value),
            Some(Poll::Ready(Err(_))) => this.value = None,
            Some(Poll::Pending) => this.scope.refuse_own_handle(this.index),
            None => {}
        }
        let task = || Wait::Task(TaskInfo::new(this.index, None, this.location));
        this.wait.follow(polled, task)
    }
}

impl<T> Debug for ScopeHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScopeHandle").finish_non_exhaustive()
    }
}

pin_project! {
    /// Sends a task's value to its handle. Unlike `map_ok`, it does not copy the future.
    pub(super) struct ToScopeHandle<F, T> {
        #[pin]
        pub(super) future: F,
        pub(super) sender: Option<oneshot::Sender<T>>,
    }
}

impl<F, T> ToScopeHandle<F, T> {
    pub(super) fn add_channel(self: Pin<&mut Self>) -> oneshot::Receiver<T> {
        let (sender, receiver) = oneshot::channel();
        *self.project().sender = Some(sender);
        receiver
    }
}

impl<F: Future<Output = Result<T, E>>, T, E> Future for ToScopeHandle<F, T> {
    type Output = Result<(), E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), E>> {
        let this = self.project();
        let value = ready!(this.future.poll(cx))?;
        _ = this.sender.take().map(|sender| sender.send(value));
        Poll::Ready(Ok(()))
    }
}

/// The part of a scope that borrows nothing, so that a handle can hold it.
pub(super) struct Signals {
    pub(super) ctx: Ctx,
    /// Registered at the start of each of the call's polls.
    pub(super) call: AtomicWaker,
    /// The indices of the tasks to drop.
    cancelled: Mutex<Vec<usize>>,
    /// Relaxed: it is written under that lock, and then `call` is woken, which synchronizes.
    any_cancelled: AtomicBool,
}

impl Signals {
    pub(super) fn new(ctx: Ctx) -> Arc<Self> {
        Arc::new(Self {
            ctx,
            call: AtomicWaker::new(),
            cancelled: Mutex::default(),
            any_cancelled: AtomicBool::new(false),
        })
    }

    fn refuse_own_handle(&self, index: usize) {
        assert!(
            running_task_of_call(&self.ctx) != Some(index),
            "a task awaited its own `ScopeHandle`, which resolves only when the task has ended: \
             await it in the scope's body"
        );
    }

    fn cancel(&self, index: usize) {
        let mut cancelled = self.cancelled.lock();
        cancelled.push(index);
        self.any_cancelled.store(true, Ordering::Relaxed);
        drop(cancelled);
        self.call.wake();
    }

    #[inline]
    pub(super) fn any_cancelled(&self) -> bool {
        self.any_cancelled.load(Ordering::Relaxed)
    }

    pub(super) fn take_cancelled(&self) -> Option<Vec<usize>> {
        self.any_cancelled().then(|| {
            let mut cancelled = self.cancelled.lock();
            self.any_cancelled.store(false, Ordering::Relaxed);
            mem::take(&mut *cancelled)
        })
    }
}
