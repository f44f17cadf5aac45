//! The task timeout of a graceful or blocking task, which cannot simply be dropped.
//!
//! At the timeout, the task's failure is reported and then its context is cancelled. A parked task
//! is woken to do that itself, after a last poll, so that a value that is ready wins. For a task
//! that is running and may never yield, the context's timer does it, one tick later.

use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::time::Instant;

use super::Outcome;
use super::family::Group;
use super::roster::Key;
use super::shared::Shared;
use crate::ctx::{Cancelled, Ctx, Listener};
use crate::error::{Error, Reason, quietly};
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
    /// Takes over from the context's timer, once that has fired in vain.
    second_alarm: Option<Timer>,
}

/// The side that the context's events reach.
struct Watchdog<T, E> {
    ctx: Ctx,
    group: Arc<Shared<T, E>>,
    task: TaskInfo,
    timeout: Duration,
    deadline: Instant,
    /// Relaxed: it guards no data.
    activity: AtomicU8,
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
        if dog.activity.swap(RUNNING, Ordering::Relaxed) == DEFERRED_TO {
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
}

impl<T: Send + 'static, E: Debug + Send + 'static> Listener for Watchdog<T, E> {
    fn defers_expiry(&self) -> bool {
        let relaxed = Ordering::Relaxed;
        self.activity
            .compare_exchange(PARKED, DEFERRED_TO, relaxed, relaxed)
            .is_ok()
    }

    fn deadline_passed(&self) {
        // The deadline of the group's wait comes this way too.
        if Instant::now() < self.deadline {
            return;
        }
        // Holds the group open until the failure is stored, should the task end meanwhile.
        self.group
            .with_roster(&mut |roster| roster.reports_due += 1);
        if self.decide() {
            let error = Error::new(Reason::TimedOut(self.timeout)).in_task(self.task.clone());
            if let Some(error) = self.group.triage(error) {
                // Or the task would see the group's cause: its own failure.
                self.group
                    .keep(error, || _ = self.ctx.mark(&Cancelled::DEADLINE));
            }
        }
        self.group.update(&mut |roster| {
            roster.reports_due -= 1;
            None
        });
    }
}
