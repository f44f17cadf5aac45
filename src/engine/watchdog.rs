//! The task timeout of a graceful or blocking task, which cannot simply be dropped.
//!
//! At the timeout, the task's failure is reported and then its context is cancelled. A parked task
//! is woken to do that itself, after a last poll, so that a value that is ready wins. For a task
//! that is running and may never yield, the watchdog's timer does it.
//!
//! Invariant: while the task runs, a timer is set for `RunningUntil`. That is a tick after the
//! deadline, or a tick after the start of its last poll if that was late, as after a stall.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use super::live_tasks::TaskKey;
use super::running::with_running_task;
use super::state::Group;
use crate::base::TaskInfo;
use crate::base::shim::{Handle, Instant, Mutex};
use crate::ctx::{Ctx, Listener};
use crate::time::{Callback, CallbackTimer, Timer};
use crate::work::{Outcome, TimeLimit, Work};

const TICK: Duration = Duration::from_millis(1);

/// The context that tells one graceful or blocking task to stop: when its group is cancelled, when
/// it is cancelled alone, or at its timeout.
pub(super) struct StopSignal {
    ctx: Ctx,
    /// `None` if the task has no timeout that could come first, or has timed out.
    watch: Option<Box<Watch>>,
}

/// The task's side of its timeout.
struct Watch {
    watchdog: Arc<Watchdog>,
    /// Wakes the task for its last poll.
    wake_up: Timer,
    /// Calls the watchdog at `RunningUntil`.
    _timer: CallbackTimer,
}

/// The side that the timer and the context's events reach.
struct Watchdog {
    ctx: Ctx,
    group: Arc<Group>,
    key: TaskKey,
    task: TaskInfo,
    limit: TimeLimit,
    activity: Mutex<Activity>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Activity {
    RunningUntil(Instant),
    Parked,
    Ended,
}

impl StopSignal {
    /// Starts the signal of the running task, if its group `is_ready`, and gives the task its own
    /// context. That is a child of the signal, so that cancelling it stops nothing else. Also
    /// returns whether the task was cancelled alone before it began.
    pub(super) fn start_for_running_task(is_ready: fn(&Group) -> bool) -> Option<(Self, bool)> {
        with_running_task(|group, key, own| {
            let started = is_ready(group).then(|| Self::start(group, key))?;
            *own = Some(started.0.ctx.child());
            Some(started)
        })?
    }

    fn start(group: &Arc<Group>, key: TaskKey) -> (Self, bool) {
        let comes_first =
            |limit: &TimeLimit| group.ctx.deadline().is_none_or(|at| limit.deadline < at);
        let limit = group.settings.task_timeout.and_then(TimeLimit::start);
        let watch = (limit.filter(comes_first)).map(|limit| Watch::start(group, key, limit));
        let ctx = match &watch {
            Some(watch) => watch.watchdog.ctx.clone(),
            None => group.ctx.child(),
        };
        let was_cancelled_alone = group.note_start(key, &ctx);
        (Self { ctx, watch }, was_cancelled_alone)
    }

    pub(super) fn ctx(&self) -> &Ctx {
        &self.ctx
    }

    /// Polls the task's future. Gives `None`, once, when it has timed out, and can be polled on.
    pub(super) fn poll_watched(
        &mut self,
        work: Pin<&mut dyn Work>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Outcome>> {
        let Some(watch) = &mut self.watch else {
            return work.poll(cx).map(Some);
        };
        let polled = watch.poll(work, cx);
        if let Poll::Ready(None) = polled {
            self.ctx.expire();
            self.watch = None;
        }
        polled
    }
}

impl Watch {
    fn start(group: &Arc<Group>, key: TaskKey, limit: TimeLimit) -> Box<Self> {
        let (task, until) = (group.info(key), limit.deadline + TICK);
        let watchdog = |ctx| Watchdog {
            ctx,
            group: Arc::clone(group),
            key,
            task,
            limit,
            activity: Mutex::new(Activity::RunningUntil(until)),
        };
        let parent = Some(group.ctx.clone());
        let watchdog = Ctx::with_listener(parent, Some(limit.deadline), watchdog, |watchdog| {
            &watchdog.ctx
        });
        Box::new(Self {
            _timer: watchdog.call_at(until),
            wake_up: Timer::new(),
            watchdog,
        })
    }

    fn poll(&mut self, work: Pin<&mut dyn Work>, cx: &mut Context<'_>) -> Poll<Option<Outcome>> {
        let (watchdog, deadline) = (&self.watchdog, self.watchdog.limit.deadline);
        let mut activity = watchdog.activity.lock();
        // Read under the lock: if the timer has found the task parked, this shows that it is late.
        let now = Instant::now();
        let until = now.max(deadline) + TICK;
        *activity = Activity::RunningUntil(until);
        drop(activity);
        if now > deadline {
            self._timer = watchdog.call_at(until);
        }
        let poll = |cx: &mut Context<'_>| work.poll(cx);
        let polled = TimeLimit::poll_within(Some(watchdog.limit), &mut self.wake_up, cx, poll);
        *watchdog.activity.lock() = Activity::Parked;
        if until < Instant::now() {
            // The timer is late.
            watchdog.ctx.expire();
        }
        polled
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        *self.watchdog.activity.lock() = Activity::Ended;
        // Clones of the context may outlive the task, and must still keep its deadline.
        let ctx = &self.watchdog.ctx;
        match Handle::try_current() {
            _ if ctx.stored_cause().is_some() => {}
            Ok(_) => ctx.start_timer(Instant::now()),
            Err(_) => ctx.lose_timer(),
        }
    }
}

impl Watchdog {
    fn call_at(self: &Arc<Self>, at: Instant) -> CallbackTimer {
        CallbackTimer::start(at, Arc::<Self>::downgrade(self))
    }
}

impl Callback for Watchdog {
    fn time_is_up(self: Arc<Self>) {
        let activity = *self.activity.lock();
        if matches!(activity, Activity::RunningUntil(until) if until <= Instant::now()) {
            self.ctx.expire();
        }
    }

    fn runtime_shut_down(self: Arc<Self>) {
        self.ctx.expire_if_overdue();
        self.ctx.lose_timer();
    }
}

impl Listener for Watchdog {
    fn deadline_passed(&self) {
        // The end of the group's wait comes this way too.
        if self.limit.deadline <= Instant::now() && *self.activity.lock() != Activity::Ended {
            let failure = self.limit.exceeded();
            self.group
                .report_timeout(self.key, &self.task, &self.ctx, failure);
        }
    }
}
