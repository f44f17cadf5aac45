//! Recording a task's outcome.

use std::fmt::Debug;
use std::sync::Arc;

use super::adoption::dropping_for;
use super::live_tasks::{Details, Key};
use super::mailbox::is_wide;
use super::reservation::Hold;
use super::shared::{FailureSink, Shared, State};
use super::status::{Status, Wakeups};
use crate::ctx::{Cancelled, Ctx};
use crate::error::{Error, Stop};
use crate::shim::MutexGuard;
use crate::task::TaskInfo;
use crate::work::{OnError, Outcome, Outcomes};

impl<T: Send + 'static, E: Debug + Send + 'static> Shared<T, E> {
    /// Like `finish`, for a plain task that has run. Its success takes a shorter way.
    #[inline]
    pub(crate) fn finish_plain(self: &Arc<Self>, key: Key, outcome: Outcome<T, E>) {
        match outcome {
            Outcome::Value(value) => {
                if let Err(value) = self.mailbox.post(key, value) {
                    self.succeed(key, value);
                }
            }
            other => self.finish(key, other),
        }
    }

    #[inline(never)]
    fn succeed(self: &Arc<Self>, key: Key, value: T) {
        let mut state = self.lock_leaving_mail();
        self.mailbox.shut(|key, value| {
            let ended = state.take_mail(key, value);
            state.status.unfreed.push(ended.handle);
        });
        let State { status, outcomes } = &mut *state;
        let Some(outcomes) = outcomes else {
            drop(state);
            return self.finish(key, Outcome::Value(value));
        };
        let (mut entry, _details) = status.tasks.remove(key);
        outcomes.push_value(entry.info.id(), value);
        if is_wide(status) {
            status.unfreed.push(entry.handle.take());
        }
        let _freed = status.unfreed.take_if_too_many(status.tasks.len());
        let wakeups = self.after_removal(status, true);
        drop(state);
        wakeups.deliver();
    }

    /// Ends a task whose future has been dropped.
    #[inline(never)]
    pub(crate) fn finish(self: &Arc<Self>, key: Key, mut outcome: Outcome<T, E>) {
        if let Outcome::Failure(error) = outcome {
            outcome = dropping_for(self.clone(), || self.classify(key, error));
        }
        if let (Outcome::Stopped, Some(sink)) = (&outcome, self.sink.get()) {
            self.report_lost_runtime(key, &**sink);
        }
        let mut state = self.lock();
        let is_reported = |its: &Details| its.is_reported;
        let is_unwanted =
            state.outcomes.is_none() || state.status.tasks.details(key).is_some_and(is_reported);
        if is_unwanted && matches!(outcome, Outcome::Value(_) | Outcome::Failure(_)) {
            // While the task is still live, so that a wait covers the destructors.
            drop(state);
            dropping_for(self.clone(), || outcome.discard());
            outcome = Outcome::Reported;
            state = self.lock();
        }

        let State { status, outcomes } = &mut *state;
        let (entry, details) = status.tasks.remove(key);
        let is = |fact: fn(&Details) -> bool| details.as_deref().is_some_and(fact);
        let has_sink = || self.sink.get().is_some();
        let mut must_announce = false;
        match (outcome, outcomes.as_mut().filter(|_| !is_unwanted)) {
            (Outcome::Value(value), Some(outcomes)) => outcomes.push_value(entry.info.id(), value),
            (Outcome::Failure(error), Some(outcomes)) => {
                must_announce = self.store(outcomes, error)
            }
            (Outcome::Stopped, Some(_)) if has_sink() && is(|its| its.is_cancelled_alone) => {}
            (Outcome::Stopped, Some(outcomes)) if is(|its| its.is_cancelled_alone) => {
                outcomes.push_cancelled_alone(entry.info.clone());
            }
            (Outcome::Stopped, Some(outcomes)) => {
                // Only a runtime that is going away drops a task that we did not stop.
                must_announce = !self.is_cancelled();
                self.ctx.mark(&Cancelled::RUNTIME_GONE);
                let is_wanted = !has_sink() || !outcomes.has_errors();
                if let Some(task) = status.tasks.describe(&entry.info).filter(|_| is_wanted) {
                    outcomes.push_stopped(task);
                }
            }
            _ => {}
        }
        let _freed = status.unfreed.take_if_too_many(status.tasks.len());
        let wakeups = self.after_removal(status, !is(|its| its.was_dequeued));
        drop(state);
        if must_announce {
            self.ctx.announce();
        }
        wakeups.deliver();
    }

    /// A sink's owner reads no outcomes until it stops the group, so it must be told of this.
    #[cold]
    fn report_lost_runtime(&self, key: Key, sink: &dyn FailureSink<E>) {
        let state = self.lock();
        let tasks = &state.status.tasks;
        if self.is_cancelled() || tasks.details(key).is_some_and(|its| its.is_cancelled_alone) {
            return;
        }
        let task = tasks.info(key).clone();
        self.ctx.mark(&Cancelled::RUNTIME_GONE);
        drop(state);
        sink.task_failed(Error::stopped(Cancelled::RUNTIME_GONE).in_task(task));
        self.ctx.announce();
    }

    /// Passes on the slot of a task that has been removed, and works out who must hear of its end.
    #[inline(always)]
    fn after_removal(&self, status: &mut Status, had_slot: bool) -> Wakeups {
        if self.is_cancelled() {
            return status.wakeups(true, None);
        }
        let next = if had_slot {
            status.limit.release()
        } else {
            None
        };
        self.mailbox.offer(status);
        status.wakeups(false, next)
    }

    /// Decides what a task's failure is: an echo, one to log and no more, or one to keep.
    #[cold]
    fn classify(&self, key: Key, error: Error<E>) -> Outcome<T, E> {
        let state = self.lock();
        let tasks = &state.status.tasks;
        let task = tasks.info(key);
        let task = tasks.describe(task).unwrap_or_else(|| task.clone());
        let alone = tasks.details(key).and_then(|its| {
            let cancelled = its.is_cancelled_alone.then_some(Stop::Cancellation);
            its.is_reported.then_some(Stop::Timeout).or(cancelled)
        });
        drop(state);
        match Outcome::Failure(error).unless_echo(|| alone.max(Stop::of(&self.ctx))) {
            Outcome::Failure(error) => {
                let error = error.in_task(task);
                if let Some(sink) = self.sink.get() {
                    sink.task_failed(error);
                    return Outcome::Reported;
                }
                let kept = self.settings.apply_policy(error);
                kept.map_or(Outcome::Reported, Outcome::Failure)
            }
            stopped => stopped,
        }
    }

    /// Invariant 3. Returns whether the caller must go on to announce the cause.
    fn store(&self, outcomes: &mut Outcomes<T, E>, error: Error<E>) -> bool {
        let cancels = self.settings.on_error == OnError::Cancel;
        if cancels {
            let task = error.task().cloned();
            self.ctx
                .mark(&task.map_or(Cancelled::PLAIN, Cancelled::by_failure_of));
        }
        outcomes.push_failure(error);
        cancels
    }

    /// Stores a failure that does not end a task.
    pub(crate) fn keep(&self, error: Error<E>) {
        let unwanted = self.keep_under(self.lock(), error);
        unwanted.into_iter().for_each(Error::discard);
    }

    /// Gives the error back if the group has ended.
    fn keep_under(
        &self,
        mut state: MutexGuard<'_, State<T, E>>,
        error: Error<E>,
    ) -> Option<Error<E>> {
        let Some(outcomes) = &mut state.outcomes else {
            return Some(error);
        };
        let must_announce = self.store(outcomes, error);
        let wakeups = state.status.wakeups(self.is_cancelled(), None);
        drop(state);
        if must_announce {
            self.ctx.announce();
        }
        wakeups.deliver();
        None
    }

    /// Makes `failure` the outcome of a task that goes on running, unless it has one or has ended.
    /// `stop` is the task's own context, which is marked as timed out in the same step.
    pub(crate) fn report_timeout(
        self: &Arc<Self>,
        key: Key,
        task: &TaskInfo,
        stop: &Ctx,
        failure: impl Fn() -> Error<E>,
    ) {
        let failure = || (failure().in_task(task.clone())).in_group(self.settings.name.as_ref());
        // Should the task end meanwhile, the wait still returns only once this has been logged.
        let _logging = Hold::new(self.clone());
        let mut state = self.lock();
        let tasks = &mut state.status.tasks;
        if !tasks.contains(key, task.id()) || !tasks.mark_reported(key) {
            return;
        }
        // Or the task would see the group's cause, which is its own failure.
        stop.mark(&Cancelled::DEADLINE);
        if let Some(sink) = self.sink.get() {
            drop(state);
            return sink.task_failed(failure());
        }
        let unseen = if self.settings.on_error == OnError::Log {
            drop(state);
            Some(failure())
        } else {
            self.keep_under(state, failure())
        };
        match unseen {
            Some(error) => error.discard(),
            None => failure().log_occurred(),
        }
    }
}
