//! Handles, with which one task is awaited or cancelled by itself.

use std::fmt::{self, Debug};
use std::future::ready;
use std::marker::PhantomData;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::task::coop;

use super::spawn::{Spawner, TaskBuilder, Types};
use super::task_group::TaskGroup;
use crate::base::{Name, TaskId, TaskInfo};
use crate::ctx::{Cancelled, Ctx};
use crate::engine::{
    Completion, FromCtx, Group, NewTask, Reservation, TaskBody, TaskKey, ToHandle, Wait,
    WaitRecord, with_running_task,
};
use crate::error::BoxError;
use crate::work::Deferred;

impl<E: Debug + Send + 'static> TaskGroup<(), E> {
    /// Starts a task whose value goes to a [`TaskHandle`], as in
    /// `group.with_handle().spawn(future)`. Each such task can have a value type of its own.
    ///
    /// To give the task a name or a reserved slot, call [`named`](Self::named) or
    /// [`reserve`](Self::reserve) first.
    pub fn with_handle(&self) -> HandleBuilder<E> {
        TaskBuilder::new(&self.group, None).with_handle()
    }
}

impl<E: Debug + Send + 'static> Spawner<(), E> {
    /// Starts a task whose value goes to a [`TaskHandle`], as [`TaskGroup::with_handle`] does.
    pub fn with_handle(&self) -> HandleBuilder<E> {
        TaskBuilder::new(&self.group, None).with_handle()
    }
}

impl<E: Debug + Send + 'static> TaskBuilder<(), E> {
    /// Makes the task's value go to a [`TaskHandle`], as [`TaskGroup::with_handle`] does.
    pub fn with_handle(self) -> HandleBuilder<E> {
        HandleBuilder {
            group: self.group,
            name: self.name,
            reservation: self.reservation,
            types: PhantomData,
        }
    }
}

/// A task that is about to be spawned, and whose value will go to a [`TaskHandle`].
/// [`TaskGroup::with_handle`] makes one.
///
/// Each method spawns the task as the group's method of the same name does.
#[must_use = "no task starts until one of the spawn methods is called"]
pub struct HandleBuilder<E = BoxError> {
    group: Arc<Group>,
    name: Option<Name>,
    reservation: Option<Reservation>,
    types: Types<(), E>,
}

impl<E: Debug + Send + 'static> HandleBuilder<E> {
    /// Does the same as [`TaskGroup::spawn`], and returns the task's handle.
    #[track_caller]
    pub fn spawn<U: Send + 'static>(
        self,
        future: impl Future<Output = Result<U, E>> + Send + 'static,
    ) -> TaskHandle<U> {
        let mut body = ToHandle::plain(future);
        let (mut handle, new) = self.prepare(&mut body);
        handle.task.place = handle.task.group.spawn(new, body);
        handle
    }

    /// Does the same as [`TaskGroup::spawn_graceful`], and returns the task's handle.
    #[track_caller]
    pub fn spawn_graceful<U: Send + 'static, F>(
        self,
        grace: Duration,
        task: impl FnOnce(Ctx) -> F + Send + 'static,
    ) -> TaskHandle<U>
    where
        F: Future<Output = Result<U, E>> + Send + 'static,
    {
        let mut body = ToHandle::body(Deferred::new(FromCtx(Some(task))));
        let (mut handle, new) = self.prepare(&mut body);
        handle.task.place = handle.task.group.spawn_graceful(new, grace, body);
        handle
    }

    /// Does the same as [`TaskGroup::spawn_blocking`], and returns the task's handle.
    #[track_caller]
    pub fn spawn_blocking<U: Send + 'static>(
        self,
        task: impl FnOnce(Ctx) -> Result<U, E> + Send + 'static,
    ) -> TaskHandle<U> {
        let mut body = ToHandle::body(Deferred::new(FromCtx(Some(|ctx| ready(task(ctx))))));
        let (mut handle, new) = self.prepare(&mut body);
        handle.task.place = handle.task.group.spawn_blocking(new, body);
        handle
    }

    /// Does the same as [`TaskGroup::spawn_local`], and returns the task's handle.
    #[track_caller]
    pub fn spawn_local<U: Send + 'static>(
        self,
        future: impl Future<Output = Result<U, E>> + 'static,
    ) -> TaskHandle<U> {
        let mut body = ToHandle::plain(future);
        let (mut handle, new) = self.prepare(&mut body);
        handle.task.place = handle.task.group.spawn_local(new, body);
        handle
    }

    /// The future is boxed before anything that could panic, which spares a copy of it.
    #[track_caller]
    fn prepare<W, U>(
        self,
        body: &mut Pin<Box<TaskBody<ToHandle<W, U>>>>,
    ) -> (TaskHandle<U>, NewTask) {
        let location = Location::caller();
        let new = NewTask {
            name: self.name,
            reservation: self.reservation,
            ..NewTask::at(location)
        };
        let task = HandledTask {
            group: self.group,
            place: None,
            location,
            wait: WaitRecord::default(),
            has_ended: false,
        };
        let completion = body.as_mut().work().add_completion();
        (TaskHandle { completion, task }, new)
    }
}

/// A future for the value of one task of a group. [`TaskGroup::with_handle`] makes one.
///
/// It resolves once the task has ended, together with the tasks of any group that the task dropped.
/// So to replace a job with no overlap, [`cancel`](Self::cancel) the old one and await it before
/// you spawn the new one.
///
/// The task is still one of its group's: the group waits for it, stops it, and counts it as a task
/// that returned `()`. Dropping the handle leaves the task running.
///
/// # Examples
///
/// ```
/// use taskgroup::TaskGroup;
///
/// # #[tokio::main] async fn main() -> Result<(), taskgroup::BoxError> {
/// let group: TaskGroup = TaskGroup::new();
/// let user = group.with_handle().spawn(async { Ok("Ada") });
/// let posts = group.named("posts").with_handle().spawn(async { Ok(vec![1, 2]) });
///
/// // The wait returns a failure of either task, and the handles give the values.
/// group.wait().await?;
/// assert_eq!((user.await?, posts.await?.len()), ("Ada", 2));
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// It gives [`Cancelled`] if the task has no value. If the task was stopped or refused, that says
/// why.
///
/// A failure always goes to the group, and never to the handle. The handle then gives a `Cancelled`
/// that [names the failed task](Cancelled::failed_task). Another task of the same group can pass
/// that on with `?`, and counts as stopped. Anywhere else, wait for the group to get the failure.
/// That includes a call inside such a task. Passing on the `Cancelled` of a task that was cancelled
/// alone is a failure.
///
/// # Cancel safety
///
/// Awaiting `&mut handle` is cancel safe: the value stays until you await the handle again.
///
/// # Panics
///
/// Panics if it is polled again after it has given its value, or by its own task, which would wait
/// for ever.
#[doc(alias("JoinHandle", "AbortHandle"))]
pub struct TaskHandle<U = ()> {
    completion: Arc<Completion<Option<U>>>,
    task: HandledTask,
}

/// The part of a handle that does not depend on the type of the value.
struct HandledTask {
    group: Arc<Group>,
    /// `None` if the task was refused.
    place: Option<(TaskKey, TaskId)>,
    location: &'static Location<'static>,
    wait: WaitRecord,
    /// The handle has given its result, so nothing is left to take.
    has_ended: bool,
}

impl<U> TaskHandle<U> {
    /// Stops the task, as [`cancel_task`](TaskGroup::cancel_task) does, and returns at once.
    ///
    /// The task leaves nothing in its group to collect, unless it fails. If it still returns a
    /// value, as a graceful task may, the handle gives that.
    #[doc(alias = "abort")]
    pub fn cancel(&self) {
        if let Some((key, id)) = self.task.place {
            self.task.group.dismiss(key, id);
        }
    }

    /// Returns whether awaiting the handle would give its result at once.
    pub fn is_finished(&self) -> bool {
        self.completion.lock().result.is_some()
    }
}

impl<U> Future for TaskHandle<U> {
    type Output = Result<U, Cancelled>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let budget = ready!(coop::poll_proceed(cx));
        let Self { completion, task } = &mut *self;
        let (mut state, mut waker) = (completion.lock(), None);
        if state.result.is_none() {
            drop(state);
            waker = Some(cx.waker().clone());
            state = completion.lock();
        }
        let Some(ended) = state.result.clone() else {
            std::mem::swap(&mut state.handle, &mut waker);
            drop(state);
            task.park();
            return Poll::Pending;
        };
        // A task that has failed may have left one too, after its timeout or before a panic.
        let value = state.value.take();
        drop(state);
        budget.made_progress();
        (task.wait, task.has_ended) = (WaitRecord::default(), true);
        ended.inspect_err(|cause| allow_echo(&task.group, cause))?;
        Poll::Ready(Ok(
            value.expect("a `TaskHandle` was polled after it gave its value")
        ))
    }
}

impl HandledTask {
    fn park(&mut self) {
        let Some((key, id)) = self.place else { return };
        assert!(
            !self.group.is_polling_here(id),
            "a task awaited its own `TaskHandle`, which resolves only when the task has ended: \
             await it from another task"
        );
        let task = || TaskInfo::new(id.index(), self.group.name_of(key, id), self.location);
        self.wait.park(&|| Wait::Task(task()));
    }
}

/// Lets the running task pass on the news of a sibling's failure, whatever the group's policy.
fn allow_echo(group: &Arc<Group>, cause: &Cancelled) {
    if cause.failed_task().is_some() {
        with_running_task(|own, key, _| {
            Arc::ptr_eq(own, group).then(|| own.tell_of_a_failure(key, cause))
        });
    }
}

impl<U> Drop for TaskHandle<U> {
    fn drop(&mut self) {
        if self.task.has_ended {
            return;
        }
        let mut state = self.completion.lock();
        state.has_handle = false;
        // A waker must not keep its task in memory once the handle has gone.
        let _left = (state.handle.take(), state.value.take());
        drop(state);
    }
}

impl<U> Debug for TaskHandle<U> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TaskHandle")
            .field("id", &self.task.place.map(|(_, id)| id.index()))
            .field("is_finished", &self.is_finished())
            .finish_non_exhaustive()
    }
}

impl<E> Debug for HandleBuilder<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HandleBuilder")
            .field("name", &self.name)
            .field("reserved", &self.reservation.is_some())
            .finish_non_exhaustive()
    }
}
