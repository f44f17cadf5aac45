//! The ways to add a task, written once for the three types that offer them.

use std::borrow::Cow;
use std::fmt::{self, Debug};
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use super::state::{Reservation, Shared, Spec};
use crate::ctx::{Cancelled, Ctx};
use crate::error::BoxError;
use crate::task::{Name, TaskId};

/// A handle that adds tasks to a group, so that a task can spawn siblings.
///
/// An idle `Spawner` does not keep the group's wait from returning. Once the group has ended,
/// its spawns are refused.
///
/// # Examples
///
/// ```
/// use taskgroup::TaskGroup;
///
/// # #[tokio::main] async fn main() {
/// let group: TaskGroup<&str> = TaskGroup::new();
/// let spawner = group.spawner();
/// group.spawn(async move {
///     spawner.spawn(async { Ok("second") });
///     Ok("first")
/// });
/// assert_eq!(group.wait().await.unwrap(), ["first", "second"]);
/// # }
/// ```
pub struct Spawner<T = (), E = BoxError> {
    pub(super) shared: Arc<Shared<T, E>>,
}

/// A task about to be spawned, with a name, a reserved slot, or both.
///
/// A reserved slot keeps the group's wait from returning until it is used or dropped, or the
/// group is cancelled.
///
/// # Examples
///
/// ```
/// use taskgroup::TaskGroup;
///
/// # #[tokio::main] async fn main() -> Result<(), taskgroup::BoxError> {
/// let group: TaskGroup<u32> = TaskGroup::builder().limit(2).build();
/// for page in 0..4 {
///     let Ok(slot) = group.reserve().await else { break };
///     slot.named(format!("page {page}")).spawn(async move { Ok(page) });
/// }
/// assert_eq!(group.wait().await?, [0, 1, 2, 3]);
/// # Ok(()) }
/// ```
#[must_use = "no task starts until one of the spawn methods is called"]
pub struct TaskBuilder<T = (), E = BoxError> {
    pub(super) shared: Arc<Shared<T, E>>,
    name: Option<Name>,
    pub(super) reservation: Option<Reservation>,
}

/// The four spawns. `$spec` describes the task, and may move out of `$this`.
macro_rules! spawn_methods {
    ($this:ident: $receiver:ty, $spec:expr) => {
        /// Spawns a task, which a cancellation drops at its next await.
        ///
        /// This never waits: past the group's limit the task is queued. If the group has been
        /// cancelled, this returns `None`, and `future` is dropped unpolled. The task runs in
        /// the tracing span that is current here.
        ///
        /// # Panics
        ///
        /// Outside a tokio runtime, unless the group was [given one](crate::Builder::runtime).
        #[inline]
        #[track_caller]
        #[doc(alias = "Go")]
        pub fn spawn(
            $this: $receiver,
            future: impl Future<Output = Result<T, E>> + Send + 'static,
        ) -> Option<TaskId> {
            $this.shared.spawn($spec, future)
        }

        /// Spawns a task that gets time to clean up. Otherwise like [`spawn`](Self::spawn).
        ///
        /// At a cancellation the task sees its [`Ctx`] cancelled, and has `grace` to finish. If
        /// it does not, it is dropped and fails as [`TimedOut`](crate::ErrorKind::TimedOut).
        /// `Duration::MAX` gives it as long as it takes.
        #[track_caller]
        pub fn spawn_graceful<F>(
            $this: $receiver,
            grace: Duration,
            task: impl FnOnce(Ctx) -> F + Send + 'static,
        ) -> Option<TaskId>
        where
            F: Future<Output = Result<T, E>> + Send + 'static,
        {
            $this.shared.spawn_graceful($spec, grace, task)
        }

        /// Runs a closure on tokio's blocking pool. Otherwise like [`spawn`](Self::spawn).
        ///
        /// A closure cannot be dropped once it has started, so it should check its [`Ctx`] now
        /// and then. While it runs, tokio's paused clock does not advance by itself.
        #[track_caller]
        pub fn spawn_blocking(
            $this: $receiver,
            task: impl FnOnce(Ctx) -> Result<T, E> + Send + 'static,
        ) -> Option<TaskId> {
            $this.shared.spawn_blocking($spec, task)
        }

        /// Spawns a task that need not be `Send`, on the current
        /// [`LocalSet`](tokio::task::LocalSet) or `LocalRuntime`. Otherwise it is like
        /// [`spawn`](Self::spawn): the limit, the timeouts and the error policy all apply.
        ///
        /// The task runs, and is dropped, only while its `LocalSet` is being driven.
        ///
        /// # Panics
        ///
        /// Panics outside a `LocalSet` or `LocalRuntime`.
        #[track_caller]
        pub fn spawn_local(
            $this: $receiver,
            future: impl Future<Output = Result<T, E>> + 'static,
        ) -> Option<TaskId> {
            $this.shared.spawn_local($spec, future)
        }
    };
}

/// The methods of the types that can spawn any number of tasks.
macro_rules! spawner_methods {
    ($type:ident) => {
        impl<T: Send + 'static, E: Debug + Send + 'static> $type<T, E> {
            spawn_methods!(self: &Self, Spec::at(Location::caller()));

            /// Names the next task, for errors, tracing events and [`TaskGroup::tasks`](crate::TaskGroup::tasks).
            pub fn named(&self, name: impl Into<Cow<'static, str>>) -> TaskBuilder<T, E> {
                TaskBuilder::new(&self.shared, None).named(name)
            }

            /// Waits for a free slot under the group's [limit](crate::Builder::limit).
            ///
            /// Callers are served in order, after any tasks that are queued.
            ///
            /// # Errors
            ///
            /// Ends with the cause when the group is cancelled. Go on to the group's wait, which
            /// has the failure itself.
            ///
            /// # Cancel safety
            ///
            /// Cancel safe: dropping the future only loses its place in line.
            pub async fn reserve(&self) -> Result<TaskBuilder<T, E>, Cancelled> {
                let reservation = Reservation::new(self.shared.clone()).await?;
                Ok(TaskBuilder::new(&self.shared, Some(reservation)))
            }

            /// Takes a slot if one is free and the group has not been cancelled.
            #[doc(alias = "TryGo")]
            pub fn try_reserve(&self) -> Option<TaskBuilder<T, E>> {
                let reservation = Reservation::try_new(self.shared.clone())?;
                Some(TaskBuilder::new(&self.shared, Some(reservation)))
            }

            /// Stops one task as a cancellation would, and lets its siblings go on. Returns
            /// whether the task was unfinished.
            ///
            /// A queued task never starts, a plain task is dropped, and a graceful or blocking task
            /// sees its [`Ctx`] cancelled. This is no failure: [`wait`](crate::TaskGroup::wait) leaves the
            /// task out, and [`wait_all`](crate::TaskGroup::wait_all) and
            /// [`join_next`](crate::TaskGroup::join_next) give [`Cancelled`](crate::ErrorKind::Cancelled)
            /// for it. A task that still returns a value or a real error, or that overruns its
            /// grace, has that outcome instead.
            ///
            /// An id is only a number within its own group, so do not pass one from another group.
            ///
            /// The group keeps the task's outcome until it is collected. In a group that runs
            /// for ever, call [`try_join_next`](crate::TaskGroup::try_join_next) now and then.
            ///
            /// # Examples
            ///
            /// ```
            /// # #[tokio::main] async fn main() {
            /// let group: taskgroup::TaskGroup<u32> = taskgroup::TaskGroup::new();
            /// let unwanted = group.spawn(std::future::pending()).unwrap();
            /// group.spawn(async { Ok(2) });
            /// assert!(group.cancel_task(unwanted));
            /// assert_eq!(group.wait().await.unwrap(), [2]);
            /// # }
            /// ```
            #[doc(alias = "abort")]
            pub fn cancel_task(&self, id: TaskId) -> bool {
                self.shared.cancel_task(id)
            }

            /// The group's context. It is cancelled by the first failure, by `cancel`, by the
            /// parent, by the deadline, and by the group's end.
            pub fn ctx(&self) -> &Ctx {
                &self.shared.ctx
            }
        }
    };
}

pub(super) use {spawn_methods, spawner_methods};

spawner_methods!(Spawner);

impl<T: Send + 'static, E: Debug + Send + 'static> TaskBuilder<T, E> {
    pub(super) fn new(shared: &Arc<Shared<T, E>>, reservation: Option<Reservation>) -> Self {
        Self {
            shared: Arc::clone(shared),
            name: None,
            reservation,
        }
    }

    /// Names the task, for errors, tracing events and [`TaskGroup::tasks`](crate::TaskGroup::tasks).
    pub fn named(mut self, name: impl Into<Cow<'static, str>>) -> Self {
        self.name = Some(Name::new(name));
        self
    }

    spawn_methods!(self: Self, Spec {
        name: self.name,
        reservation: self.reservation,
        location: Location::caller(),
    });
}

impl<T, E> Clone for Spawner<T, E> {
    fn clone(&self) -> Self {
        let shared = Arc::clone(&self.shared);
        Self { shared }
    }
}

impl<T, E> Debug for Spawner<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Spawner")
            .field("group", &self.shared.settings.name)
            .finish_non_exhaustive()
    }
}

impl<T, E> Debug for TaskBuilder<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TaskBuilder")
            .field("name", &self.name)
            .field("reserved", &self.reservation.is_some())
            .finish_non_exhaustive()
    }
}
