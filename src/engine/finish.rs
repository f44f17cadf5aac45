//! Recording a task's outcome. Every task ends here.

use std::convert::Infallible;
use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;

use super::adopt::Dropper;
use super::limit::KeepOpen;
use super::live_tasks::{CountedAs, LiveTask, Phase, StoppedBy, TaskKey, TaskRecord};
use super::node::TreeNode;
use super::running::PieceId;
use super::state::{FailureSink, Group, GroupState};
use super::task::TaskWork;
use crate::base::shim::MutexGuard;
use crate::base::{Panic, TaskInfo, catch_and_log};
use crate::ctx::{Cancelled, Ctx};
use crate::error::{Error, ErrorKind, Stop};
use crate::report::{OwnerKind, Path, Snapshot};
use crate::work::{AnyError, Failure, OnError, Outcome, Outcomes, Settings};

impl Settings {
    /// Says in an error whose work it is from, and where in the tree that is.
    /// `owner` is the node of the group or call that has these settings.
    pub(crate) fn locate<E>(&self, error: Error<E>, owner: Option<&Arc<TreeNode>>) -> Error<E> {
        error
            .in_group(self.name.as_ref())
            .below(&Path::above(owner))
    }

    /// The failure of an input that panicked in place of giving `item`. Every policy keeps it, since
    /// the rest of the input is missing.
    pub(crate) fn input_failure<E: Debug>(
        &self,
        panic: Panic,
        item: Option<TaskInfo>,
        owner: Option<&Arc<TreeNode>>,
    ) -> Error<E> {
        let error = item
            .into_iter()
            .fold(Error::panicked(panic), Error::in_task);
        let error = self.locate(error, owner);
        error.log_occurred();
        error
    }

    /// Logs a failure, and gives it back unless the policy is to log and no more.
    pub(crate) fn apply_policy<E: Debug>(
        &self,
        error: Error<E>,
        owner: Option<&Arc<TreeNode>>,
    ) -> Option<Error<E>> {
        if self.on_error == OnError::Log {
            error
                .in_group(self.name.as_ref())
                .discard_below(&|| Path::above(owner));
            return None;
        }
        let error = self.locate(error, owner);
        error.log_occurred();
        Some(error)
    }
}

impl Group {
    /// Ends a task whose future has been dropped.
    pub(crate) fn finish(
        self: &Arc<Self>,
        key: TaskKey,
        mut outcome: Outcome,
        mut work: Option<Pin<&mut (dyn TaskWork + 'static)>>,
    ) {
        if !matches!(outcome, Outcome::Value) {
            outcome = self.settle(key, outcome);
        }
        let mut state = self.lock();
        let entry = state.tasks.entry(key);
        let end = match outcome {
            _ if entry.is(|its| its.has_timed_out) => CountedAs::Failed,
            Outcome::Value => CountedAs::Succeeded,
            Outcome::Failure(_) | Outcome::Reported => CountedAs::Failed,
            Outcome::Stopped => CountedAs::Stopped,
        };
        if state.outcomes.is_none() || entry.is(|its| its.leaves_nothing_at(end)) {
            let unwanted = std::mem::replace(&mut outcome, Outcome::Reported);
            state = self.drop_unwanted(state, key, unwanted, work.as_mut().map(Pin::as_mut));
        }

        let mut entry = state.tasks.remove(key, end);
        let (spawned, running) = (state.tasks.spawned(), state.tasks.len());
        let _freed = state.unfreed.add(&mut entry.handle, spawned, running);
        let must_propagate =
            self.store_outcome(&mut state, &entry, outcome, work.as_mut().map(Pin::as_mut));
        let has_slot = !entry.is(|its| its.phase == Phase::WaitsForSlot);
        let _unstarted = (!has_slot).then(|| state.limit.dequeue(entry.id));
        if entry.is(|its| its.is_queued() && !its.is_cancelled_alone()) && self.is_cancelled() {
            state.tasks.never_started += 1;
        }
        let completion = work.and_then(TaskWork::completion);
        let result = || self.result_for_handle(&entry, end);
        let (mut handle, mut next) = (None, None);
        if let Some(later) = state.adoptions.deferred_end(Dropper::Task(entry.id)) {
            (later.has_slot, later.handle) = (has_slot, completion.map(|its| (its, result())));
        } else {
            handle = completion.and_then(|its| its.finish(result()));
            next = has_slot.then(|| self.release_slot(&mut state)).flatten();
        }
        let wakeups = self.wakeups(&mut state);
        drop(state);
        if must_propagate {
            self.ctx.propagate();
        }
        if let Some(next) = next {
            next.tell();
        }
        wakeups.deliver_after(handle);
    }

    /// Does what has to be done, outside the lock, about a task that has no value.
    #[cold]
    fn settle(self: &Arc<Self>, key: TaskKey, mut outcome: Outcome) -> Outcome {
        if let Outcome::Failure(error) = outcome {
            outcome = self.dropping(PieceId::task(key), || self.classify(key, error));
        }
        if let (Outcome::Stopped, Some(sink)) = (&outcome, self.sink.get()) {
            self.report_lost_runtime(key, &**sink);
        }
        outcome
    }

    /// Drops a value or logs a failure while the task is still live, so that a wait covers the
    /// destructors. The lock is released meanwhile.
    fn drop_unwanted<'a>(
        self: &'a Arc<Self>,
        state: MutexGuard<'a, GroupState>,
        key: TaskKey,
        outcome: Outcome,
        work: Option<Pin<&mut (dyn TaskWork + 'static)>>,
    ) -> MutexGuard<'a, GroupState> {
        let value = work.filter(|_| matches!(outcome, Outcome::Value));
        if value.is_none() && !matches!(outcome, Outcome::Failure(_)) {
            return state;
        }
        drop(state);
        self.dropping(PieceId::task(key), || match outcome {
            Outcome::Failure(error) => error.discard_unreturned(),
            _ => catch_and_log(|| value.into_iter().for_each(|it| it.clear())),
        });
        self.lock()
    }

    /// Returns whether the caller must go on to propagate the cause.
    fn store_outcome(
        &self,
        state: &mut GroupState,
        entry: &LiveTask,
        outcome: Outcome,
        work: Option<Pin<&mut (dyn TaskWork + 'static)>>,
    ) -> bool {
        let Some(outcomes) = &mut state.outcomes else {
            return false;
        };
        let has_sink = || self.sink.get().is_some();
        match outcome {
            Outcome::Value => {
                outcomes.push_value();
                if let Some(work) = work {
                    work.move_value(entry.id, &mut state.values);
                }
            }
            Outcome::Failure(error) => return self.store_failure(outcomes, error),
            Outcome::Stopped if entry.is(|its| its.stopped_by.is_some()) => {
                // A group that only logs may live for ever, so a failure must leave nothing in it.
                let is_only_logged = self.settings.on_error == OnError::Log
                    && entry.is(|its| its.stopped_by == Some(StoppedBy::SiblingsFailure));
                if !has_sink() && !is_only_logged {
                    outcomes.push_stopped_alone(entry.info(), self.cause_of_stop(entry));
                }
            }
            Outcome::Stopped => {
                // Only a runtime that is going away drops a task that we did not stop.
                let is_new = !self.is_cancelled();
                self.ctx.set_cause(&Cancelled::RUNTIME_GONE);
                let is_wanted = !has_sink() || !outcomes.has_errors();
                if let Some(task) = state.tasks.describe(entry).filter(|_| is_wanted) {
                    outcomes.push_stopped(task);
                }
                return is_new;
            }
            Outcome::Reported => {}
        }
        false
    }

    fn result_for_handle(&self, entry: &LiveTask, end: CountedAs) -> Result<(), Cancelled> {
        match end {
            CountedAs::Succeeded => Ok(()),
            CountedAs::Failed => Err(Cancelled::by_failure_of(entry.info())),
            CountedAs::Stopped => Err(self.cause_of_stop(entry)),
        }
    }

    fn cause_of_stop(&self, entry: &LiveTask) -> Cancelled {
        let heard_of = || entry.record.as_ref()?.heard_of.as_deref();
        let cause = self.ctx.stored_cause().or_else(heard_of);
        let cause = cause.filter(|_| !entry.is(TaskRecord::is_cancelled_alone));
        cause.cloned().unwrap_or(Cancelled::PLAIN)
    }

    /// A sink's owner reads no outcomes until it stops the group, so it must be told of this.
    fn report_lost_runtime(&self, key: TaskKey, sink: &dyn FailureSink) {
        let state = self.lock();
        let entry = state.tasks.entry(key);
        let is_expected = entry.is(|its| its.stopped_by.is_some() || its.has_no_outcome_to_come());
        if self.is_cancelled() || is_expected {
            return;
        }
        let task = entry.info();
        self.ctx.set_cause(&Cancelled::RUNTIME_GONE);
        drop(state);
        sink.task_failed(Error::stopped(Cancelled::RUNTIME_GONE).in_task(task));
        self.ctx.propagate();
    }

    /// Decides what a task's failure is: an echo, one to log and no more, or one to keep.
    fn classify(&self, key: TaskKey, error: Failure) -> Outcome {
        let state = self.lock();
        let entry = state.tasks.entry(key);
        let task = state.tasks.describe(entry).unwrap_or_else(|| entry.info());
        let heard = entry
            .is(|its| its.heard_of.is_some())
            .then_some(Stop::FailureElsewhere);
        let cancelled = entry
            .is(TaskRecord::is_cancelled_alone)
            .then_some(Stop::Cancellation);
        let timed_out = entry.is(|its| its.has_timed_out).then_some(Stop::Timeout);
        let alone = timed_out.or(cancelled).or(heard);
        drop(state);
        match Outcome::Failure(error).unless_echo(|| alone.max(Stop::of(&self.ctx))) {
            Outcome::Failure(error) => {
                // A clean-up's timeout is its grace.
                if self.kind == OwnerKind::CleanUp && error.kind() == ErrorKind::TimedOut {
                    self.cut_graces_below(key);
                }
                let error = error.in_task(task);
                if let Some(sink) = self.sink.get() {
                    sink.task_failed(error);
                    return Outcome::Reported;
                }
                let kept = self.settings.apply_policy(error, self.existing_node());
                kept.map_or(Outcome::Reported, Outcome::Failure)
            }
            stopped => {
                // The group has that failure, or has logged it, and goes on.
                if alone == Some(Stop::FailureElsewhere) && !self.is_cancelled() {
                    let mut state = self.lock();
                    state
                        .tasks
                        .record_mut(key)
                        .stopped_by
                        .get_or_insert(StoppedBy::SiblingsFailure);
                }
                stopped
            }
        }
    }

    /// Notes that a handle has told the task that one of its siblings failed.
    pub(crate) fn tell_of_a_failure(&self, key: TaskKey, news: &Cancelled) {
        self.lock().tasks.record_mut(key).heard_of = Some(Box::new(news.clone()));
    }

    /// Invariant 3. Returns whether the caller must go on to propagate the cause.
    fn store_failure(&self, outcomes: &mut Outcomes<AnyError>, error: Failure) -> bool {
        let cancels = self.settings.on_error == OnError::Cancel;
        if cancels {
            let task = error.task().cloned();
            self.ctx
                .set_cause(&task.map_or(Cancelled::PLAIN, Cancelled::by_failure_of));
        }
        outcomes.push_failure(error);
        cancels
    }

    /// Says in an error that it happened in this group, and where in the tree that is.
    pub(crate) fn locate<E>(&self, error: Error<E>) -> Error<E> {
        self.settings.locate(error, self.existing_node())
    }

    /// Stores a failure that does not end a task, and cancels the group if that is its policy.
    pub(crate) fn keep(&self, error: Failure) {
        let unwanted = self.keep_under(self.lock(), error);
        unwanted.into_iter().for_each(Error::discard_unreturned);
    }

    /// Gives the error back if the group has ended.
    fn keep_under(&self, mut state: MutexGuard<'_, GroupState>, error: Failure) -> Option<Failure> {
        let Some(outcomes) = &mut state.outcomes else {
            return Some(error);
        };
        let must_propagate = self.store_failure(outcomes, error);
        let wakeups = self.wakeups(&mut state);
        drop(state);
        if must_propagate {
            self.ctx.propagate();
        }
        wakeups.deliver();
        None
    }

    /// Makes `failure` the outcome of a task that goes on running, unless it has one or has ended.
    /// `stop` is the task's own context, whose cause becomes the timeout in the same step.
    pub(crate) fn report_timeout(
        self: &Arc<Self>,
        key: TaskKey,
        task: &TaskInfo,
        stop: &Ctx,
        error: Error<Infallible>,
    ) {
        let snapshot = Snapshot::of_overdue_task(self, key, task.id());
        let error = self.locate(error.with_snapshot(snapshot).in_task(task.clone()));
        let failure = || error.duplicate().map(&|never| match never {});
        // Should the task end meanwhile, the wait still returns only once this has been logged.
        let _logging = KeepOpen::new(Arc::clone(self));
        let mut state = self.lock();
        if !state.tasks.contains(key, task.id())
            || state.tasks.entry(key).is(|its| its.has_timed_out)
        {
            return;
        }
        state.tasks.update(key, |its| its.has_timed_out = true);
        // Or the task would see the group's cause, which is its own failure.
        stop.set_cause(&Cancelled::DEADLINE);
        if let Some(sink) = self.sink.get() {
            drop(state);
            return sink.task_failed(failure());
        }
        if self.settings.on_error == OnError::Log {
            drop(state);
            return failure().discard();
        }
        match self.keep_under(state, failure()) {
            Some(error) => error.discard_unreturned(),
            None => failure().log_occurred(),
        }
    }
}
