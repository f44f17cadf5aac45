use std::borrow::Cow;
use std::fmt::Debug;
use std::time::Duration;

use tokio::time::Instant;

use super::TaskGroup;
use super::shared::{Settings, Shared};
use crate::ctx::Ctx;
use crate::shim::Handle;
use crate::task::Name;
use crate::time::{deadline_after, earlier, reachable};

/// What a task's failure does to its group. A panic and a task's timeout are failures too.
///
/// # Examples
///
/// ```
/// use taskgroup::{OnError, TaskGroup};
///
/// # #[tokio::main] async fn main() {
/// let group: TaskGroup<u32> = TaskGroup::builder().on_error(OnError::Log).build();
/// group.spawn(async { Err("bad request".into()) });
/// group.spawn(async { Ok(2) });
/// assert_eq!(group.wait().await.unwrap(), [2]);
/// # }
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnError {
    /// The first failure cancels the siblings.
    #[default]
    Cancel,
    /// The siblings go on, and every failure is kept for the wait.
    Continue,
    /// The siblings go on, and failures are logged and left out of every result.
    Log,
}

/// The settings of a group. Finish it with [`build`](Self::build), or with a fan-out such as
/// [`map`](Self::map), [`try_join`](Self::try_join) or [`race`](Self::race).
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use taskgroup::TaskGroup;
///
/// # #[tokio::main] async fn main() {
/// let group: TaskGroup<u32> = TaskGroup::builder()
///     .name("crawl")
///     .limit(8)
///     .timeout(Duration::from_secs(30))
///     .build();
/// group.spawn(async { Ok(1) });
/// assert_eq!(group.wait().await.unwrap(), [1]);
/// # }
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "a builder does nothing until it is built or run"]
pub struct Builder {
    pub(crate) settings: Settings,
    pub(crate) limit: Option<usize>,
    parent: Option<Ctx>,
    timeout: Option<Duration>,
    deadline: Option<Instant>,
}

impl Builder {
    /// Names the group in errors and tracing events.
    pub fn name(mut self, name: impl Into<Cow<'static, str>>) -> Self {
        self.settings.name = Some(Name::new(name));
        self
    }

    /// Cancels the group with `parent`, a [`Ctx`] or a `CancellationToken`, and inherits its
    /// deadline. The group never cancels its parent.
    #[doc(alias = "WithContext")]
    pub fn parent(mut self, parent: impl Into<Ctx>) -> Self {
        self.parent = Some(parent.into());
        self
    }

    /// Runs at most `tasks` at once. There is no limit by default.
    ///
    /// Past the limit a spawn is queued, in order, and never waits, so a task that spawns cannot
    /// deadlock. For back-pressure, [`reserve`](TaskGroup::reserve) first.
    ///
    /// # Panics
    ///
    /// If `tasks` is 0.
    #[track_caller]
    #[doc(alias = "SetLimit")]
    pub fn limit(mut self, tasks: usize) -> Self {
        assert!(
            tasks > 0,
            "a limit of 0 would never run a task: pass at least 1"
        );
        self.limit = Some(tasks);
        self
    }

    /// Gives the whole group a deadline, `duration` after it is built. A fan-out builds its
    /// group when it is first polled.
    ///
    /// The deadline cancels the group at once, whether or not anyone is waiting. A task whose
    /// own timer is due in that same tick has not finished in time, and a group with a zero
    /// timeout refuses every task. To give such tasks a turn, use
    /// [`wait_timeout`](TaskGroup::wait_timeout).
    pub fn timeout(mut self, duration: Duration) -> Self {
        self.timeout = Some(duration);
        self
    }

    /// Gives the whole group a deadline. The earliest of this, the timeout and the parent's holds.
    pub fn deadline(mut self, deadline: impl Into<Instant>) -> Self {
        self.deadline = Some(deadline.into());
        self
    }

    /// Limits each task to `duration` from its start, not counting time in the queue.
    ///
    /// A task that runs over fails as [`TimedOut`](crate::ErrorKind::TimedOut) at that moment.
    /// A plain task is dropped; a graceful or blocking one sees its [`Ctx`] cancelled.
    pub fn task_timeout(mut self, duration: Duration) -> Self {
        self.settings.task_timeout = Some(duration);
        self
    }

    /// Sets what a task's failure does. The default is [`OnError::Cancel`].
    pub fn on_error(mut self, policy: OnError) -> Self {
        self.settings.on_error = policy;
        self
    }

    /// Runs the tasks and the deadline on this runtime, instead of the current one.
    pub fn runtime(mut self, handle: Handle) -> Self {
        self.settings.runtime = Some(handle);
        self
    }

    /// Makes the group.
    ///
    /// # Panics
    ///
    /// If it has a deadline of its own, and no runtime with timers enabled to keep it.
    #[track_caller]
    pub fn build<T: Send + 'static, E: Debug + Send + 'static>(self) -> TaskGroup<T, E> {
        let runtime = self.settings.runtime.clone();
        let _entered = runtime.as_ref().map(Handle::enter);
        let deadline = earlier(
            self.timeout
                .and_then(|timeout| deadline_after(Instant::now(), timeout)),
            self.deadline.and_then(reachable),
        );
        let parent = self.parent.as_ref();
        let shared = |ctx| Shared::new(ctx, self.settings, self.limit);
        TaskGroup::owning(Ctx::with_listener(parent, deadline, Duration::ZERO, shared))
    }
}
