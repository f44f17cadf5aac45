//! The task timeout of a graceful or blocking task, which cannot simply be dropped.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Outcome;
use super::family::Group;
use super::roster::Key;
use super::shared::Shared;
use crate::ctx::{Cancelled, Ctx, Listener};
use crate::error::{Error, Reason, quietly};
use crate::shim::atomic::{AtomicBool, Ordering};
use crate::task::TaskInfo;
use crate::time::{Expiry, deadline_after};

/// A graceful task acts on its timeout itself, after a last poll, so that a value wins the tie.
/// The context's own timer follows one tick later, for a task that is not being polled.
pub(super) const BACKSTOP: Duration = Duration::from_millis(1);

/// At the timeout it reports the task's failure, and then the task's context is cancelled.
pub(super) struct Watchdog<T, E> {
    ctx: Ctx,
    group: Arc<Shared<T, E>>,
    task: TaskInfo,
    timeout: Duration,
    deadline: Instant,
    /// Set by whichever comes first, the timeout or the task's end.
    decided: AtomicBool,
}

impl<T: Send + 'static, E: Debug + Send + 'static> Watchdog<T, E> {
    /// Returns `None` if the task has no timeout that could come before the group's deadline.
    pub(super) fn start(group: &Arc<Shared<T, E>>, key: Key, delay: Duration) -> Option<Arc<Self>> {
        let timeout = group.settings.task_timeout?;
        let deadline = deadline_after(Instant::now(), timeout)?;
        if group.ctx.deadline().is_some_and(|at| at <= deadline) {
            return None;
        }
        Some(Ctx::with_listener(
            Some(&group.ctx),
            Some(deadline),
            delay,
            |ctx| Self {
                ctx,
                group: Arc::clone(group),
                task: group.info(key),
                timeout,
                deadline,
                decided: AtomicBool::new(false),
            },
        ))
    }

    pub(super) fn ctx(&self) -> &Ctx {
        &self.ctx
    }

    pub(super) fn expiry(&self) -> Expiry {
        Expiry::Counting(self.deadline)
    }

    /// Claims the task's outcome. It pairs with itself: a task that loses sees `reports_due`.
    fn decide(&self) -> bool {
        !self.decided.swap(true, Ordering::AcqRel)
    }

    /// Lets `outcome` stand unless the task has timed out. A task has one outcome, so whatever
    /// it comes up with after that is logged or dropped.
    pub(super) fn judge(watchdog: Option<Arc<Self>>, outcome: Outcome<T, E>) -> Outcome<T, E> {
        let Some(watchdog) = watchdog.filter(|watchdog| !watchdog.decide()) else {
            return outcome;
        };
        match outcome {
            Outcome::Failure(error) => {
                let group = watchdog.group.settings.name.as_ref();
                error
                    .in_task(watchdog.task.clone())
                    .in_group(group)
                    .discard();
            }
            late => quietly(|| drop(late)),
        }
        Outcome::Reported
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> Listener for Watchdog<T, E> {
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
