//! One task of a tree, from its spawn until its future is dropped.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use taskgroup::{BoxError, Ctx, Error, ErrorKind, Spawner};
use tokio::time::Instant;

use super::ledger::{Ended, Ledger};
use super::plan::End;
use super::totals::bump;
use super::{Clock, node, pause, repeat};

/// The longest that a task holds its thread.
const LONGEST_COMPUTATION: Duration = Duration::from_millis(2);

thread_local! {
    /// When a task last gave this thread back, on the real clock. The crate decides to start the
    /// next task later than this, whereas that task's own first look at the clock may come after
    /// a deadline that the crate has kept.
    static LAST_SEEN: Cell<Option<Instant>> = const { Cell::new(None) };
    static IS_CANCELLING: Cell<bool> = const { Cell::new(false) };
}

/// Runs a call that cancels, and so must drop no task.
pub(super) fn cancelling<R>(call: impl FnOnce() -> R) -> R {
    let was_cancelling = IS_CANCELLING.replace(true);
    let result = call();
    IS_CANCELLING.set(was_cancelling);
    result
}

pub(super) struct Life {
    ledger: Arc<Ledger>,
    index: usize,
    has_started: bool,
    /// For the destructor to call, if the task never starts.
    pub(super) calls_back: Option<Spawner<usize>>,
}

impl Life {
    pub(super) fn new(ledger: &Arc<Ledger>, index: usize) -> Self {
        for mut task in ledger.lineage(index) {
            task.alive_with_descendants += 1;
        }
        ledger.task(index).is_alive = true;
        bump(&ledger.totals.spawned);
        Self {
            ledger: ledger.clone(),
            index,
            has_started: false,
            calls_back: None,
        }
    }

    /// A fan-out has no context to give.
    pub(super) async fn live(mut self, given: Option<Ctx>) -> Result<usize, BoxError> {
        self.start();
        self.compute();
        let (ledger, index, start) = (&self.ledger, self.index, Instant::now());
        let (task, totals) = (&ledger.plan.tasks[index], &ledger.totals);
        let echo = |error: BoxError| {
            bump(&totals.echoes);
            error
        };
        if task.echoes {
            let paused = Ctx::current().run(pause(task.delay)).await;
            paused.map_err(|cause| echo(cause.into()))?;
        } else {
            pause(task.delay).await;
        }
        if let Some(ctx) = given.as_ref().filter(|_| self.must_stop_at_once()) {
            let is_stopped = ctx.is_cancelled() || ledger.task(index).is_cancelled_alone;
            check!(ledger, "a plain task stops at its next await", !is_stopped);
        }
        self.compute();
        if let End::Nest(plan, repeat) = &task.end {
            let outer = ((ledger.clone(), index), given.unwrap_or_else(Ctx::current));
            let node = || {
                node::run(
                    plan.clone(),
                    Some(outer.clone()),
                    totals.clone(),
                    ledger.clock,
                )
            };
            let inner = match *repeat {
                Some(repeat) => Box::pin(repeat::run(ledger, index, repeat, node)),
                None => node(),
            };
            if let Some(error) = inner.await.filter(|error| task.echoes && is_echo(error)) {
                return Err(echo(error.into()));
            }
        }

        let is_late = |timeout| ledger.clock == Clock::Real || start.elapsed() >= timeout;
        let has_timed_out = ledger.plan.task_timeout.is_some_and(is_late);
        ledger.ends.lock().unwrap().push(Ended {
            index,
            succeeded: !matches!(task.end, End::Fail | End::Panic),
            at: Instant::now(),
            may_be_void: has_timed_out && ledger.plan.is_graceful(index),
        });
        match task.end {
            End::Succeed | End::Nest(..) => Ok(index),
            End::Fail => {
                bump(&totals.errors);
                Err("injected".into())
            }
            End::Panic => {
                bump(&totals.panics);
                // Without the panic hook, which would print.
                std::panic::resume_unwind(Box::new("injected"))
            }
        }
    }

    fn must_stop_at_once(&self) -> bool {
        self.ledger.clock == Clock::Paused && !self.ledger.plan.is_graceful(self.index)
    }

    fn start(&mut self) {
        self.has_started = true;
        let ledger = &self.ledger;
        bump(&ledger.totals.started);
        let running = bump(&ledger.running);
        let is_within_limit = ledger.plan.limit.is_none_or(|limit| running <= limit);
        check!(ledger, "the limit holds", is_within_limit);

        let decided_after = match ledger.clock {
            Clock::Paused => Some(Instant::now()),
            Clock::Real => LAST_SEEN.get(),
        };
        let is_late = ledger
            .last_start()
            .is_some_and(|at| Some(at) < decided_after);
        check!(ledger, "nothing starts after a deadline", !is_late);
        let is_stopped = self.must_stop_at_once() && ledger.task(self.index).is_cancelled_alone;
        check!(ledger, "a cancelled task does not start", !is_stopped);
    }

    /// Holds the thread, and perhaps the timers with it, until just after a deadline that is near.
    fn compute(&self) {
        let ledger = &self.ledger;
        if ledger.clock == Clock::Paused || !ledger.plan.tasks[self.index].computes {
            return;
        }
        let near = Instant::now()..Instant::now() + LONGEST_COMPUTATION;
        if let Some(deadline) = ledger.last_start().filter(|at| near.contains(at)) {
            while Instant::now() <= deadline {
                std::hint::spin_loop();
            }
            LAST_SEEN.set(Some(Instant::now()));
            bump(&ledger.totals.computed_past_a_deadline);
        }
    }

    /// Each of these calls takes the group's lock.
    fn call_back(&self, group: &Spawner<usize>) {
        let ledger = &self.ledger;
        bump(&ledger.totals.destructors_that_called_back);
        drop(group.try_reserve());
        ledger.cancel_task(group, (self.index + 1) % ledger.plan.tasks.len());
        // Any earlier, it would take the id of one of the plan's tasks.
        if ledger.has_spawned_all.load(SeqCst) && group.ctx().is_cancelled() {
            let id = group.spawn(std::future::pending());
            check!(ledger, "a cancelled group refuses tasks", id.is_none());
        }
    }
}

impl Drop for Life {
    fn drop(&mut self) {
        let ledger = &self.ledger;
        check!(ledger, "a cancellation only signals", !IS_CANCELLING.get());
        if let Some(group) = self.calls_back.as_ref().filter(|_| !self.has_started) {
            self.call_back(group);
        }
        if ledger.clock == Clock::Real {
            LAST_SEEN.set(Some(Instant::now()));
        }
        ledger.running.fetch_sub(self.has_started.into(), SeqCst);
        ledger.task(self.index).is_alive = false;
        for mut task in ledger.lineage(self.index) {
            task.alive_with_descendants -= 1;
        }
    }
}

/// Whether an inner node's error is no more than the stop of the task that runs it.
fn is_echo(error: &Error) -> bool {
    let is_a_stop = Ctx::current()
        .cause()
        .is_some_and(|cause| match error.kind() {
            ErrorKind::Cancelled => true,
            ErrorKind::TimedOut => cause.is_timeout(),
            _ => false,
        });
    is_a_stop && error.task().is_none() && error.others().len() + error.still_running().len() == 0
}
