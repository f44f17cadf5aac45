//! The task timeout of a graceful or blocking task, which cannot simply be dropped.
//!
//! At the timeout, the task's failure is reported and then its context is cancelled. A parked task
//! is woken to do that itself, after a last poll, so that a value that is ready wins. For a task
//! that is running and may never yield, the context's timer does it, one tick later. A last poll
//! that starts late, as after a stall, has a tick from its start.

use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Instant;

use super::family::Group;
use super::roster::Key;
use super::shared::Shared;
use super::{OnError, Outcome};
use crate::ctx::{Cancelled, Ctx, Listener};
use crate::error::{Error, Reason, quietly};
use crate::shim::OnceLock;
use crate::shim::atomic::{AtomicBool, AtomicU8, Ordering};
use crate::task::TaskInfo;
use crate::time::{Expiry, Timer, deadline_after};

const TICK: Duration = Duration::from_millis(1);

const RUNNING: u8 = 0;
const PARKED: u8 = 1;
/// Parked, and the context's timer has fired and left the timeout to the task.
const DEFERRED_TO: u8 = 2;

/// The task's side of its timeout.
pub(super) struct Watch<T: Send + 'static, E: Debug + Send + 'static> {
    dog: Arc<Watchdog<T, E>>,
    /// `None` once the task's outcome has been judged.
    key: Option<Key>,
    expiry: Expiry,
    timer: Timer,
    /// Takes over from the context's timer, which may fire in vain once the deadline has passed.
    second_alarm: Option<Timer>,
}

/// The side that the context's events reach.
struct Watchdog<T, E> {
    ctx: Ctx,
    group: Arc<Shared<T, E>>,
    task: TaskInfo,
    timeout: Duration,
    deadline: Instant,
    activity: AtomicU8,
    /// A tick after the start of the first poll past the deadline.
    last_poll_ends: OnceLock<Instant>,
    /// Set by whichever comes first, the timeout or the task's end.
    decided: AtomicBool,
}

impl<T: Send + 'static, E: Debug + Send + 'static> Watch<T, E> {
    /// Returns `None` if the task has no timeout that could come before the group's deadline.
    pub(super) fn start(group: &Arc<Shared<T, E>>, key: Key) -> Option<Box<Self>> {
        let timeout = group.settings.task_timeout?;
        let deadline = deadline_after(Instant::now(), timeout)?;
        if group.ctx.deadline().is_some_and(|at| at <= deadline) {
            return None;
        }
        let dog = Ctx::with_listener(Some(&group.ctx), Some(deadline), TICK, |ctx| Watchdog {
            ctx,
            group: Arc::clone(group),
            task: group.info(key),
            timeout,
            deadline,
            activity: AtomicU8::new(RUNNING),
            last_poll_ends: OnceLock::new(),
            decided: AtomicBool::new(false),
        });
        Some(Box::new(Self {
            dog,
            key: Some(key),
            expiry: Expiry::Counting(deadline),
            timer: Timer::new(),
            second_alarm: None,
        }))
    }

    pub(super) fn ctx(&self) -> &Ctx {
        &self.dog.ctx
    }

    /// Polls the task's future. Gives `None`, once, when it has timed out, and can be polled on.
    pub(super) fn poll<F: Future>(
        &mut self,
        future: Pin<&mut F>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<F::Output>> {
        let dog = &*self.dog;
        let now = Instant::now();
        let is_last = now >= dog.deadline && dog.last_poll_ends.get().is_none();
        if is_last {
            dog.last_poll_ends.get_or_init(|| now + TICK);
        }
        // Release pairs with `defers_expiry`: whoever finds us running sees `last_poll_ends`.
        if dog.activity.swap(RUNNING, Ordering::Release) == DEFERRED_TO || is_last {
            self.second_alarm = Some(dog.ctx.expire_at(Instant::now() + TICK));
        }
        let polled = self
            .expiry
            .poll_with(&mut self.timer, cx, |cx| future.poll(cx));
        match polled {
            Poll::Pending => dog.activity.store(PARKED, Ordering::Relaxed),
            Poll::Ready(Ok(_)) => {}
            Poll::Ready(Err(_)) => {
                self.expiry = Expiry::Never;
                dog.ctx.expire();
            }
        }
        polled.map(Result::ok)
    }

    /// Lets `outcome` stand unless the task has timed out. A task has one outcome, so whatever
    /// it comes up with after that is logged or dropped.
    pub(super) fn judge(watch: Option<Box<Self>>, outcome: Outcome<T, E>) -> Outcome<T, E> {
        let Some(mut watch) = watch else {
            return outcome;
        };
        watch.key = None;
        let dog = &*watch.dog;
        if dog.decide() {
            return outcome;
        }
        match outcome {
            Outcome::Failure(error) => {
                let group = dog.group.settings.name.as_ref();
                error.in_task(dog.task.clone()).in_group(group).discard();
            }
            late => quietly(|| drop(late)),
        }
        Outcome::Reported
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> Drop for Watch<T, E> {
    fn drop(&mut self) {
        let dog = &*self.dog;
        // Unjudged, so the task is being dropped with its runtime.
        if let Some(key) = self.key.filter(|_| !dog.decide()) {
            dog.group
                .with_roster(&mut |roster| roster.mark_reported(key));
        }
        // Clones of the context may outlive the task, and its timer will not fire again.
        if dog.activity.swap(RUNNING, Ordering::Relaxed) == DEFERRED_TO
            || self.second_alarm.is_some()
        {
            dog.ctx.expire();
        }
    }
}

impl<T, E> Watchdog<T, E> {
    /// Claims the task's outcome. It pairs with itself: a task that loses sees `reports_due`.
    fn decide(&self) -> bool {
        !self.decided.swap(true, Ordering::AcqRel)
    }

    fn failure(&self) -> Error<E> {
        let error = Error::new(Reason::TimedOut(self.timeout)).in_task(self.task.clone());
        error.in_group(self.group.settings.name.as_ref())
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> Listener for Watchdog<T, E> {
    fn defers_expiry(&self) -> bool {
        let acquire = Ordering::Acquire;
        let parked = self
            .activity
            .compare_exchange(PARKED, DEFERRED_TO, acquire, acquire);
        // In a last poll, the duty is `second_alarm`'s.
        parked.is_ok()
            || self
                .last_poll_ends
                .get()
                .is_some_and(|&end| Instant::now() < end)
    }

    fn deadline_passed(&self) {
        // The deadline of the group's wait comes this way too.
        if Instant::now() < self.deadline {
            return;
        }
        // Holds the group open until the failure is logged, should the task end meanwhile.
        self.group
            .with_roster(&mut |roster| roster.reports_due += 1);
        let claim = || {
            let is_ours = self.decide();
            if is_ours {
                // Or the task would see the group's cause: its own failure.
                self.ctx.mark(&Cancelled::DEADLINE);
            }
            is_ours
        };
        // Claimed and stored in one step: a thread that loses goes on to cancel the context.
        let is_ours = match self.group.settings.on_error {
            OnError::Log => claim(),
            _ => self.group.keep_if(self.failure(), claim),
        };
        if is_ours {
            self.group.triage(self.failure());
        }
        self.group.update(&mut |roster| {
            roster.reports_due -= 1;
            None
        });
    }
}
