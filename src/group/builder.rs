use std::borrow::Cow;
use std::fmt::Debug;
use std::time::Duration;

use super::state::Shared;
use super::task_group::TaskGroup;
use crate::ctx::Ctx;
use crate::shim::{Handle, Instant};
use crate::task::Name;
use crate::time::{deadline_after, earlier, reachable};
use crate::work::{OnError, Settings};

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
    pub(crate) read_ahead: Option<usize>,
    parent: Option<Ctx>,
    timeout: Option<Duration>,
    deadline: Option<Instant>,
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
}

impl<T: Send + 'static, E: Debug + Send + 'static> Default for TaskGroup<T, E> {
    fn default() -> Self {
        Self::new()
    }
}

impl Builder {
    /// Names the group in errors and tracing events.
    pub fn name(mut self, name: impl Into<Cow<'static, str>>) -> Self {
        self.settings.name = Some(Name::new(name));
        self
    }

    /// Cancels the group with `parent`, a [`Ctx`] or a `CancellationToken`, and inherits its
    /// deadline. The group never cancels its parent.
    ///
    /// A group has one parent, so a second call replaces the first. To stop with either of two
    /// contexts, pass their [`merge`](Ctx::merge). Inside a task, pass [`Ctx::current`].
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

    /// Sets how many items a parallel map takes from its input before they can start. The default
    /// is the [limit](Self::limit), which keeps the workers busy.
    ///
    /// Pass 0 if taking an item has an effect, such as claiming a job from a queue. A map then
    /// takes an item only when it can start, and [`map_stream`](Self::map_stream) polls its input
    /// only when it has nothing to yield. Groups, races and pools ignore this setting.
    pub fn read_ahead(mut self, items: usize) -> Self {
        self.read_ahead = Some(items);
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

    /// Limits each task to `duration` from its first poll, so time in the queue does not count.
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
        let start = self.start_time();
        let deadline = start.and_then(|now| self.own_deadline(now));
        let shared = |ctx| Shared::new(ctx, self.settings, self.limit);
        let shared = Ctx::with_listener(self.parent, deadline, shared, |shared| &shared.ctx);
        // Made first, so that it ends the group if there is no timer and `start_timer` panics.
        let group = TaskGroup::owning(shared);
        if let Some(now) = start {
            group.ctx().start_timer(now);
        }
        group
    }

    /// For a fan-out whose result has no way to leave a failed task out.
    #[inline]
    pub(crate) fn keeping_failures(mut self) -> Self {
        if self.settings.on_error == OnError::Log {
            self.settings.on_error = OnError::Continue;
        }
        self
    }

    /// Makes the context that a group would have, for work that needs no group.
    #[inline]
    pub(crate) fn take_ctx(&mut self) -> Ctx {
        match (self.start_time(), self.parent.take()) {
            (Some(now), parent) => Ctx::until(parent, self.own_deadline(now), now),
            (None, parent) => parent.map_or_else(Ctx::new, |parent| parent.child()),
        }
    }

    /// Reads the clock, unless there is no deadline of any kind.
    #[inline]
    fn start_time(&self) -> Option<Instant> {
        let inherited = self.parent.as_ref().and_then(Ctx::deadline);
        (self.timeout.is_some() || self.deadline.or(inherited).is_some()).then(Instant::now)
    }

    #[inline]
    fn own_deadline(&self, now: Instant) -> Option<Instant> {
        let timeout = self
            .timeout
            .and_then(|timeout| deadline_after(now, timeout));
        earlier(timeout, self.deadline.and_then(reachable))
    }
}
