//! The ways to add a task, written once for the three types that offer them.

use std::borrow::Cow;
use std::fmt::{self, Debug};
use std::future::ready;
use std::marker::PhantomData;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use crate::base::{Name, TaskId};
use crate::ctx::{Cancelled, Ctx};
use crate::engine::{Group, NewTask, Reservation, TaskBody};
use crate::error::BoxError;
use crate::report::{Counts, Snapshot};

/// Gives a handle to a group the auto traits and the variance that it would have if it held the
/// values and errors.
pub(super) type Types<T, E> = PhantomData<Arc<std::sync::Mutex<(T, E)>>>;

/// A handle that adds tasks to a group. [`TaskGroup::spawner`](crate::TaskGroup::spawner) makes
/// one.
///
/// Move a clone into a task, so that it can spawn more tasks in its own group. Holding a `Spawner`
/// does not keep the group's wait from returning, and dropping one does not cancel the group. Once
/// the group has been cancelled or has ended, its spawn methods return `None`.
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
    pub(crate) group: Arc<Group>,
    types: Types<T, E>,
}

/// A task that is about to be spawned, with a name, a reserved slot, or both.
///
/// You get one from [`named`](crate::TaskGroup::named), [`reserve`](crate::TaskGroup::reserve) or
/// [`try_reserve`](crate::TaskGroup::try_reserve). Call one of its spawn methods to start the task.
///
/// A *slot* is room for one running task under the group's [limit](crate::Builder::limit). While
/// you hold a reserved slot, the group's wait does not return, unless the group is cancelled. So
/// use the slot or drop it before you wait.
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
    pub(super) group: Arc<Group>,
    pub(super) name: Option<Name>,
    pub(super) reservation: Option<Reservation>,
    types: Types<T, E>,
}

/// The four spawns. `$new` describes the task, and may move out of `$this`.
macro_rules! spawn_methods {
    ($this:ident: $receiver:ty, $new:expr) => {
        /// Spawns `future` as a task of the group, and returns the task's id.
        ///
        /// This never waits. If the group is at its [limit](crate::Builder::limit), the task is
        /// queued. The task runs in the caller's current tracing span. If the group is cancelled
        /// later, the task is dropped at its next `.await`.
        ///
        /// If the group has already been cancelled, this returns `None`, and `future` is dropped
        /// without being polled. You need not check for that, because the group's wait reports it.
        ///
        /// # Panics
        ///
        /// Panics outside a tokio runtime, unless the group was [given
        /// one](crate::Builder::runtime).
        #[track_caller]
        #[doc(alias = "Go")]
        pub fn spawn(
            $this: $receiver,
            future: impl Future<Output = Result<T, E>> + Send + 'static,
        ) -> Option<TaskId> {
            Some($this.group.spawn($new, TaskBody::plain(future))?.1)
        }

        /// Spawns a task that gets time to clean up when the group is cancelled.
        ///
        /// `task` is called with a [`Ctx`], which is cancelled when the task should stop. From then
        /// on, the task has `grace` to finish. If it takes longer, it is dropped and fails as
        /// [`TimedOut`](crate::ErrorKind::TimedOut). With `Duration::MAX`, it may take as long as
        /// it needs.
        ///
        /// In all else this is the same as [`spawn`](Self::spawn).
        /// [`TaskGroup::shutdown`](crate::TaskGroup::shutdown) has an example.
        #[track_caller]
        pub fn spawn_graceful<F>(
            $this: $receiver,
            grace: Duration,
            task: impl FnOnce(Ctx) -> F + Send + 'static,
        ) -> Option<TaskId>
        where
            F: Future<Output = Result<T, E>> + Send + 'static,
        {
            let body = TaskBody::from_ctx(task);
            Some($this.group.spawn_graceful($new, grace, body)?.1)
        }

        /// Runs a closure on tokio's blocking pool, as a task of the group.
        ///
        /// A closure cannot be stopped once it has started. It should call
        /// [`is_cancelled`](Ctx::is_cancelled) on its [`Ctx`] now and then, and return early. In
        /// all else this is the same as [`spawn`](Self::spawn).
        ///
        /// In tests, tokio's paused clock does not advance by itself while the closure runs.
        #[track_caller]
        pub fn spawn_blocking(
            $this: $receiver,
            task: impl FnOnce(Ctx) -> Result<T, E> + Send + 'static,
        ) -> Option<TaskId> {
            let body = TaskBody::from_ctx(|ctx| ready(task(ctx)));
            Some($this.group.spawn_blocking($new, body)?.1)
        }

        /// Spawns a future that need not be `Send`, on the current
        /// [`LocalSet`](tokio::task::LocalSet) or `LocalRuntime`.
        ///
        /// In all else this is the same as [`spawn`](Self::spawn): the limit, the timeouts and the
        /// error policy all apply. The task's value and its error must still be `Send`.
        ///
        /// The task runs, and can be dropped, only while its `LocalSet` is being driven. Dropping
        /// the `LocalSet` while the task is unfinished cancels the group.
        ///
        /// # Panics
        ///
        /// Panics outside a `LocalSet` or `LocalRuntime`.
        #[track_caller]
        pub fn spawn_local(
            $this: $receiver,
            future: impl Future<Output = Result<T, E>> + 'static,
        ) -> Option<TaskId> {
            Some($this.group.spawn_local($new, TaskBody::plain(future))?.1)
        }
    };
}

/// The methods of the types that can spawn any number of tasks.
macro_rules! spawner_methods {
    ($type:ident) => {
        impl<T: Send + 'static, E: Debug + Send + 'static> $type<T, E> {
            spawn_methods!(self: &Self, NewTask::at(Location::caller()));

            /// Starts a task with a name, as in `group.named("db").spawn(future)`. The name appears
            /// in errors, in tracing events and in [`TaskGroup::tasks`](crate::TaskGroup::tasks).
            pub fn named(&self, name: impl Into<Cow<'static, str>>) -> TaskBuilder<T, E> {
                TaskBuilder::new(&self.group, None).named(name)
            }

            /// Waits until there is room for one more task under the group's
            /// [limit](crate::Builder::limit), and reserves that slot. Spawn the task through the
            /// [`TaskBuilder`] that this returns.
            ///
            /// Use this to keep a loop from queueing tasks faster than they finish. Callers are
            /// served in order, after any tasks that are already queued.
            ///
            /// # Errors
            ///
            /// Returns [`Cancelled`] if the group is cancelled. If a task's failure was the cause,
            /// this error only names the task. So leave your loop and wait for the group, which
            /// returns the failure itself.
            ///
            /// # Cancel safety
            ///
            /// This method is cancel safe. If you drop the future, it only loses its place in the
            /// queue.
            #[track_caller]
            pub fn reserve(&self) -> impl Future<Output = Result<TaskBuilder<T, E>, Cancelled>> {
                let location = Some(Location::caller());
                async move {
                    let reservation = Reservation::new(self.group.clone(), location).await?;
                    Ok(TaskBuilder::new(&self.group, Some(reservation)))
                }
            }

            /// Does the same as [`reserve`](Self::reserve), but never waits. Returns `None` if no
            /// slot is free, or if the group has been cancelled.
            #[doc(alias = "TryGo")]
            pub fn try_reserve(&self) -> Option<TaskBuilder<T, E>> {
                let reservation = Reservation::try_new(self.group.clone())?;
                Some(TaskBuilder::new(&self.group, Some(reservation)))
            }

            /// Changes the group's [limit](crate::Builder::limit), or gives it one.
            ///
            /// A higher limit starts queued tasks at once. A lower one stops no task and takes back
            /// no reserved slot: new tasks wait until fewer than `tasks` are left.
            ///
            /// # Panics
            ///
            /// Panics if `tasks` is 0.
            ///
            /// # Examples
            ///
            /// ```
            /// # #[tokio::main] async fn main() {
            /// let group: taskgroup::TaskGroup = taskgroup::TaskGroup::builder().limit(1).build();
            /// (0..5).for_each(|_| _ = group.spawn(std::future::pending()));
            /// group.set_limit(3);
            /// assert_eq!((group.counts().running, group.counts().queued), (3, 2));
            /// # }
            /// ```
            #[track_caller]
            #[doc(alias = "SetLimit")]
            pub fn set_limit(&self, tasks: usize) {
                crate::work::assert_some_slots(tasks);
                self.group.set_limit(tasks);
            }

            /// Stops one task, and lets the others go on. Returns `true` if the task had not
            /// finished yet.
            ///
            /// The task stops as it would if the group were cancelled. A queued task never starts,
            /// a plain task is dropped, and a graceful or blocking task sees its [`Ctx`] cancelled.
            ///
            /// This does not count as a failure. [`wait`](crate::TaskGroup::wait) leaves the task
            /// out, and [`wait_all`](crate::TaskGroup::wait_all) and
            /// [`join_next`](crate::TaskGroup::join_next) give
            /// [`Cancelled`](crate::ErrorKind::Cancelled) for it. If the task still returns a value
            /// or an error of its own, or takes longer than its grace, it has that outcome instead.
            ///
            /// An id is only a number within its own group. If you pass an id from another group,
            /// you may stop the wrong task.
            ///
            /// The group keeps the task's outcome until you collect it. In a group that runs for
            /// ever, cancel tasks through a [`TaskHandle`](crate::TaskHandle), which leaves none.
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
                self.group.cancel_task(id)
            }

            /// Returns what is running in the group, at every depth. Print it to see the tree.
            ///
            /// You can call this from any thread, even while every worker is blocked. It runs none
            /// of your code, and takes time in proportion to the unfinished work. See [`Snapshot`]
            /// for an example.
            pub fn snapshot(&self) -> Snapshot {
                Snapshot::of_group(&self.group)
            }

            /// Returns how many of the group's own tasks are running or queued, and how the others
            /// have ended. It takes the same short time however many there are. See [`Counts`] for
            /// an example.
            pub fn counts(&self) -> Counts {
                self.group.counts()
            }

            /// Returns the group's context. Cancelling it cancels the group.
            ///
            /// The context is cancelled when the group is: by a call to `cancel`, by the parent, by
            /// the deadline, or by the first failure under the default policy. It is also cancelled
            /// when the group ends.
            pub fn ctx(&self) -> &Ctx {
                &self.group.ctx
            }
        }
    };
}

pub(super) use {spawn_methods, spawner_methods};

spawner_methods!(Spawner);

impl<T: Send + 'static, E: Debug + Send + 'static> TaskBuilder<T, E> {
    pub(super) fn new(group: &Arc<Group>, reservation: Option<Reservation>) -> Self {
        Self {
            group: Arc::clone(group),
            types: PhantomData,
            name: None,
            reservation,
        }
    }

    /// Gives the task a name, which appears in errors, in tracing events and in
    /// [`TaskGroup::tasks`](crate::TaskGroup::tasks).
    pub fn named(mut self, name: impl Into<Cow<'static, str>>) -> Self {
        self.name = Some(Name::new(name));
        self
    }

    spawn_methods!(self: Self, NewTask {
        name: self.name,
        reservation: self.reservation,
        ..NewTask::at(Location::caller())
    });
}

impl<T, E> Spawner<T, E> {
    /// The group's tasks must have the types `T` and `E`.
    pub(crate) fn new(group: &Arc<Group>) -> Self {
        let (group, types) = (Arc::clone(group), PhantomData);
        Self { group, types }
    }
}

#[cfg(feature = "tower")]
impl<E> Spawner<(), E> {
    #[track_caller]
    pub(crate) fn for_external_tasks(&self, grace: Duration) -> crate::engine::ExternalSpawner {
        crate::engine::ExternalSpawner::new(&self.group, grace)
    }
}

impl<T, E> Clone for Spawner<T, E> {
    fn clone(&self) -> Self {
        Self::new(&self.group)
    }
}

impl<T, E> Debug for Spawner<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Spawner")
            .field("group", &self.group.settings.name)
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
