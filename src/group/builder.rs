use std::borrow::Cow;
use std::fmt::Debug;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use super::task_group::TaskGroup;
use crate::base::Name;
use crate::base::shim::{self, Handle, Instant};
use crate::ctx::Ctx;
use crate::engine::{Group, Limit, OwnedGroup, TreeNode, node_of_running_piece};
use crate::report::OwnerKind;
use crate::time::{deadline_after, earlier, reachable};
use crate::work::{OnError, Settings, assert_some_slots};

/// The settings for a group of tasks, or for a fan-out. [`TaskGroup::builder`] makes one.
///
/// A *fan-out* is a single call that runs many futures and waits for them. Choose the settings
/// first, such as [`limit`](Self::limit), [`timeout`](Self::timeout) and [`parent`](Self::parent).
/// Then finish with one of these:
///
/// | Method | What it does |
/// |---|---|
/// | [`build`](Self::build) | Makes a [`TaskGroup`], in which you spawn tasks yourself. |
/// | [`map`](Self::map), [`for_each`](Self::for_each) | Runs a function on each item of a list. |
/// | [`map_stream`](Self::map_stream), [`map_stream_unordered`](Self::map_stream_unordered) | Runs a function on each item of a stream, and gives a stream of results. |
/// | [`try_join`](Self::try_join) | Runs a few different futures, and returns all their values. |
/// | [`race`](Self::race), [`hedge`](Self::hedge) | Returns the first success. |
/// | [`blocking`](Self::blocking) | Runs one closure on tokio's blocking pool. |
/// | [`pool`](Self::pool), [`pool_with_state`](Self::pool_with_state) | Starts a [`WorkerPool`](crate::WorkerPool). |
/// | [`in_place`](Self::in_place) | Gives fan-outs that spawn nothing, so that their work may borrow. |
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
    pub(crate) newest_first_after: Option<Duration>,
    pub(crate) read_ahead: Option<usize>,
    parent: Option<Ctx>,
    timeout: Option<Duration>,
    deadline: Option<Instant>,
}

impl TaskGroup {
    /// Makes a group with these settings.
    ///
    /// # Panics
    ///
    /// Panics if the group has a timeout or a deadline of its own, and there is no tokio runtime
    /// with timers enabled.
    pub fn builder() -> Builder {
        Builder::default()
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> TaskGroup<T, E> {
    /// Makes a group with no limit, deadline or parent. You can call this outside a runtime.
    #[track_caller]
    pub fn new() -> Self {
        Builder::default().build()
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> Default for TaskGroup<T, E> {
    #[track_caller]
    fn default() -> Self {
        Self::new()
    }
}

impl Builder {
    /// Gives the group a name, which appears in its errors and tracing events.
    pub fn name(mut self, name: impl Into<Cow<'static, str>>) -> Self {
        self.settings.name = Some(Name::new(name));
        self
    }

    /// Makes the group stop when `parent` is cancelled or reaches its deadline. `parent` is a
    /// [`Ctx`] or a [`CancellationToken`](crate::CancellationToken). The group never cancels its
    /// parent.
    ///
    /// A group has no parent unless you give it one. For a group inside a task or a request
    /// handler, pass [`Ctx::current()`].
    ///
    /// A second call replaces the first. To stop with either of two contexts, pass their
    /// [`merge`](Ctx::merge).
    #[doc(alias = "WithContext")]
    pub fn parent(mut self, parent: impl Into<Ctx>) -> Self {
        self.parent = Some(parent.into());
        self
    }

    /// Sets how many tasks may run at the same time. There is no limit by default.
    ///
    /// A task that is spawned past the limit waits in a queue, and queued tasks start in order,
    /// unless you set [`newest_first_after`](Self::newest_first_after). The spawn itself never
    /// waits, so a task can spawn another without a deadlock. The queue has no bound. To make the
    /// code that spawns wait for room, call [`reserve`](TaskGroup::reserve) before each spawn. To
    /// change the limit later, call [`set_limit`](TaskGroup::set_limit).
    ///
    /// # Panics
    ///
    /// Panics if `tasks` is 0.
    #[track_caller]
    pub fn limit(mut self, tasks: usize) -> Self {
        assert_some_slots(tasks);
        self.limit = Some(tasks);
        self
    }

    /// Keeps a service answering under overload. Whenever the oldest queued task has waited for
    /// longer than `wait`, a free slot goes to the newest one. Otherwise it goes to the oldest.
    ///
    /// Without this, a queue that grows makes every task wait until its caller has nearly given up,
    /// so that almost none ends in time. With it, the slots go to work that can still be answered,
    /// and a burst that fits its deadline is still served whole. A good `wait` is about twice the
    /// usual length of the work, and well below the callers' timeout.
    ///
    /// Old work can wait for as long as the overload lasts. So use this where a caller with a
    /// deadline takes its work out of the queue again, as a request does, and as
    /// [`TaskHandle::cancel`](crate::TaskHandle::cancel) and
    /// [`WorkerPool::run`](crate::WorkerPool::run) do.
    ///
    /// It applies to a group's tasks, to the requests that a group counts, and to a pool's jobs.
    /// Results keep their order. Maps, in-place calls and the callers of
    /// [`reserve`](TaskGroup::reserve) are always served in order.
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::TaskGroup;
    /// use tokio::time::{Duration, sleep};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let mut group: TaskGroup<u32> = TaskGroup::builder()
    ///     .limit(1)
    ///     .newest_first_after(Duration::from_millis(100))
    ///     .build();
    /// for number in 0..4 {
    ///     group.spawn(async move {
    ///         sleep(Duration::from_millis(60)).await;
    ///         Ok(number)
    ///     });
    /// }
    /// let mut order = Vec::new();
    /// while let Some(number) = group.join_next().await {
    ///     order.push(number.unwrap());
    /// }
    /// assert_eq!(order, [0, 1, 3, 2]);
    /// # }
    /// ```
    #[doc(alias("adaptive LIFO", "overload", "load_shed"))]
    pub fn newest_first_after(mut self, wait: Duration) -> Self {
        self.newest_first_after = Some(wait);
        self
    }

    /// Sets how many items a map may take from its input before there is room to start them. The
    /// default is the [limit](Self::limit), which keeps the workers busy.
    ///
    /// Pass 0 if taking an item has an effect, such as claiming a job from a queue. A map then
    /// takes an item only when it can start it, and [`map_stream`](Self::map_stream) polls its
    /// input only when it has no result to yield.
    ///
    /// This setting is for [`map`](Self::map), [`for_each`](Self::for_each) and the two stream
    /// maps. Everything else ignores it.
    pub fn read_ahead(mut self, items: usize) -> Self {
        self.read_ahead = Some(items);
        self
    }

    /// Gives the whole group a deadline, `duration` after it is built. For a fan-out, the time
    /// counts from its first poll.
    ///
    /// At the deadline the group is cancelled, whether or not anyone is waiting for it, and no
    /// queued task starts after that. If any task was unfinished, the wait fails as
    /// [`TimedOut`](crate::ErrorKind::TimedOut).
    ///
    /// The answer can be late when a task blocks its thread, or computes without awaiting. Such a
    /// task cannot be interrupted, and it can hold up tokio's timers too. The result is still
    /// `TimedOut`, even if the task returns `Ok` in the end. The wait also lasts for as long as
    /// [graceful tasks](TaskGroup::spawn_graceful) use their grace.
    ///
    /// The deadline needs a tokio runtime with timers enabled. If you name one with
    /// [`runtime`](Self::runtime), you can build the group and wait for it outside tokio.
    ///
    /// # Ties
    ///
    /// A task whose own timer is due in the same tick as the deadline has not finished in time, and
    /// a group with a timeout of zero refuses every task. To give such tasks one last turn, use
    /// [`wait_timeout`](TaskGroup::wait_timeout) instead.
    pub fn timeout(mut self, duration: Duration) -> Self {
        self.timeout = Some(duration);
        self
    }

    /// Does the same as [`timeout`](Self::timeout), with a point in time. If the group also has a
    /// timeout, or a parent with a deadline, the earliest of them applies.
    pub fn deadline(mut self, deadline: impl Into<Instant>) -> Self {
        self.deadline = Some(deadline.into());
        self
    }

    /// Limits each task to `duration`. The time counts from the task's first poll, so time in the
    /// queue does not count.
    ///
    /// When a task's time is up, it fails at once as [`TimedOut`](crate::ErrorKind::TimedOut), and
    /// [`on_error`](Self::on_error) decides what happens to the other tasks. A plain task is
    /// dropped. A graceful or blocking task sees its [`Ctx`] cancelled.
    ///
    /// At that moment a graceful task is polled once more, and has 1 ms to return its value. There is
    /// no such poll if the runtime was stalled past the group's deadline too.
    pub fn task_timeout(mut self, duration: Duration) -> Self {
        self.settings.task_timeout = Some(duration);
        self
    }

    /// Sets what happens when a task fails. The default is [`OnError::Cancel`], which stops the
    /// other tasks.
    pub fn on_error(mut self, policy: OnError) -> Self {
        self.settings.on_error = policy;
        self
    }

    /// Runs the tasks, and the timer for the deadline, on the runtime of `handle` instead of the
    /// current one.
    ///
    /// You can then build the group, spawn tasks and wait for them outside tokio, such as on a
    /// plain thread or under another executor. That includes a wait with a timeout. A [local
    /// task](TaskGroup::spawn_local) still runs where it was spawned.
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
        TaskGroup::owning(self.build_as(OwnerKind::Group, Location::caller()))
    }

    /// Makes a group that is a child of the running piece.
    #[track_caller]
    pub(crate) fn build_as(
        self,
        kind: OwnerKind,
        location: &'static Location<'static>,
    ) -> OwnedGroup {
        self.build_under(node_of_running_piece(), kind, location)
    }

    #[track_caller]
    pub(crate) fn build_under(
        self,
        parent_node: Option<Arc<TreeNode>>,
        kind: OwnerKind,
        location: &'static Location<'static>,
    ) -> OwnedGroup {
        let runtime = self.settings.runtime.clone();
        let _entered = runtime.as_ref().map(shim::enter);
        let now = Instant::now();
        let deadline = self.own_deadline(now);
        let limit = Limit::new(self.limit, self.newest_first_after);
        let group = |ctx| Group::new(ctx, self.settings, limit, kind, location, now);
        let group = Ctx::with_listener(self.parent, deadline, group, |group| &group.ctx);
        // Made first, so that it ends the group if there is no timer and `start_timer` panics.
        let group = OwnedGroup::new(group);
        if parent_node.is_some() {
            group.node_under(parent_node);
        }
        group.ctx.start_timer(now);
        group
    }

    /// For a fan-out whose result has no way to leave a failed task out.
    pub(crate) fn keeping_failures(mut self) -> Self {
        if self.settings.on_error == OnError::Log {
            self.settings.on_error = OnError::Continue;
        }
        self
    }

    /// Makes the context that a group would have, for work that needs no group.
    pub(crate) fn take_ctx(&mut self) -> Ctx {
        match (self.start_time(), self.parent.take()) {
            (Some(now), parent) => Ctx::until(parent, self.own_deadline(now), now),
            (None, parent) => parent.map_or_else(Ctx::new, |parent| parent.child()),
        }
    }

    /// Reads the clock, unless there is no deadline of any kind.
    fn start_time(&self) -> Option<Instant> {
        let inherited = self.parent.as_ref().and_then(Ctx::deadline);
        (self.timeout.is_some() || self.deadline.or(inherited).is_some()).then(Instant::now)
    }

    fn own_deadline(&self, now: Instant) -> Option<Instant> {
        let timeout = self
            .timeout
            .and_then(|timeout| deadline_after(now, timeout));
        earlier(timeout, self.deadline.and_then(reachable))
    }
}
