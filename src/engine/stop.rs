//! Stopping tasks. All of it only signals: it aborts, wakes, and leaves the dropping to the runtime.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::admit::Unstarted;
use super::live_tasks::{Phase, StoppedBy, TaskKey, TaskKind};
use super::state::{Group, GroupState};
use crate::base::shim::{Instant, MutexGuard};
use crate::base::{TaskId, wake_each};
use crate::ctx::{Ctx, Listener};
use crate::report::Overdue;
use crate::time::deadline_after;
use crate::work::Failure;

impl Listener for Group {
    fn deadline_passed(&self) {
        let state = self.lock();
        // Nobody waits for a group that has ended, and its adopter lists its tasks. In a chain of
        // adopted groups, each would otherwise walk all those below it.
        if state.outcomes.is_none() || state.deadline.overdue_since.is_some() {
            return;
        }
        drop(state);
        let unfinished = self.list_all_tasks(false);
        let overdue = (!unfinished.is_empty()).then(|| Overdue::of_group(self));
        let mut state = self.lock();
        if state.deadline.overdue_since.is_some() {
            return;
        }
        state.deadline.overdue_since = Some(Instant::now());
        let outcomes = state.outcomes.as_mut().filter(|_| !unfinished.is_empty());
        let missed = outcomes.map(|outcomes| {
            outcomes.push_missed_deadline(unfinished.clone());
            *outcomes.overdue() = overdue;
            Failure::missed_deadline(unfinished).overdue(outcomes.overdue().as_ref())
        });
        // The wait now has a time to give up at.
        let owner = state.owner.take();
        drop(state);
        if let Some(error) = missed {
            let error = error.in_group(self.settings.name.as_ref());
            error.log_occurred();
            if let Some(sink) = self.sink.get() {
                sink.deadline_missed(error);
            }
        }
        wake_each(owner.map(|(_, waker)| waker));
    }

    fn timer_lost(&self) {
        let mut state = self.lock();
        state.deadline.timer_is_lost = true;
        let owner = state.owner.take();
        drop(state);
        wake_each(owner.map(|(_, waker)| waker));
    }

    fn cancelled(&self) {
        let mut state = self.lock();
        if state.tasks.iter().any(|task| !task.kind().is_aborted()) {
            state.deadline.begin_graces();
        }
        let plain = state.tasks.take_handles(TaskKind::is_aborted);
        let blocking = state
            .tasks
            .take_each(|its| its.unstarted.take().map(|task| *task));
        let pollers = state.tasks.take_each(|its| its.poller.take());
        let (queued, reservers) = state.limit.evict();
        let wakeups = self.wakeups(&mut state);
        drop(state);
        plain.into_iter().for_each(|handle| handle.abort());
        Unstarted::drop_on_their_runtimes(blocking.into_iter().chain(queued));
        wake_each(reservers.chain(pollers));
        wakeups.deliver();
    }
}

impl Group {
    /// Returns whether the task was unfinished.
    pub(crate) fn cancel_task(&self, id: TaskId) -> bool {
        let mut state = self.lock();
        let key = state.tasks.find(id);
        key.inspect(|&key| self.cancel_alone(state, key)).is_some()
    }

    /// Like `cancel_task`, but the task leaves nothing to collect, unless it fails.
    pub(crate) fn dismiss(&self, key: TaskKey, id: TaskId) {
        let mut state = self.lock();
        if state.tasks.contains(key, id) && !self.is_cancelled() {
            state
                .tasks
                .update(key, |its| its.stopped_by = Some(StoppedBy::Handle));
            self.cancel_alone(state, key);
        }
    }

    /// Does to one task what `cancelled` does to all.
    fn cancel_alone(&self, mut state: MutexGuard<'_, GroupState>, key: TaskKey) {
        let (id, is_plain) = (
            state.tasks.id(key),
            state.tasks.entry(key).kind().is_aborted(),
        );
        let handle = state.tasks.handle_mut(key).take_if(|_| is_plain);
        let queued = state.limit.dequeue(id);
        let record = state.tasks.record_mut(key);
        // A task that the group's cancellation has reached stays one of those that it stopped.
        if !self.is_cancelled() {
            record.stopped_by.get_or_insert(StoppedBy::CancelTask);
        }
        let (stop, blocking) = (record.stop.clone(), record.unstarted.take());
        let poller = record.poller.take();
        (self.has_cancelled_an_external_task).fetch_or(poller.is_some(), Relaxed);
        drop(state);
        wake_each(poller);
        handle.into_iter().for_each(|handle| handle.abort());
        stop.into_iter().for_each(|stop| stop.cancel());
        Unstarted::drop_on_their_runtimes(queued.into_iter().chain(blocking.map(|task| *task)));
    }

    /// Notes that a task has begun, and that `stop` tells it to stop. Returns whether it has
    /// already been told.
    pub(crate) fn note_start(&self, key: TaskKey, stop: &Ctx) -> bool {
        let mut state = self.lock();
        state.tasks.update(key, |its| its.phase = Phase::Running);
        let record = state.tasks.record_mut(key);
        let _replaced = (record.stop.replace(stop.clone()), record.unstarted.take());
        let is_cancelled = record.is_cancelled_alone();
        drop(state);
        if is_cancelled {
            stop.cancel();
        }
        is_cancelled
    }

    /// The parent of a task's context: one that `cancel_task` can cancel for that task alone.
    pub(crate) fn stop_signal_for(&self, key: TaskKey) -> Ctx {
        let stop = self.ctx.child();
        let mut state = self.lock();
        let record = state.tasks.record_mut(key);
        let stop = record.stop.get_or_insert_with(|| stop.clone()).clone();
        let is_cancelled = record.is_cancelled_alone();
        drop(state);
        if is_cancelled {
            stop.cancel();
        }
        stop
    }
}

#[derive(Default)]
pub(crate) struct DeadlineState {
    /// When a deadline was found to have passed.
    pub(super) overdue_since: Option<Instant>,
    /// The deadline's runtime has shut down, so a wait has to keep the time itself.
    pub(super) timer_is_lost: bool,
    graces: Graces,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Graces {
    #[default]
    NotBegun,
    Began(Instant),
    /// By a shutdown that ran out of time. Graceful tasks are now aborted like plain ones.
    Cut,
}

impl DeadlineState {
    pub(super) fn begin_graces(&mut self) {
        if self.graces == Graces::NotBegun {
            self.graces = Graces::Began(Instant::now());
        }
    }

    pub(super) fn cut_graces(&mut self) {
        if !self.graces_are_cut() {
            self.graces = Graces::Cut;
            // The tasks have their allowance from now.
            self.overdue_since = self.overdue_since.map(|since| since.max(Instant::now()));
        }
    }

    pub(super) fn graces_are_cut(&self) -> bool {
        self.graces == Graces::Cut
    }

    /// `None` means never.
    pub(super) fn end_of(&self, grace: Duration) -> Option<Instant> {
        match self.graces {
            Graces::Began(at) => deadline_after(at, grace),
            Graces::NotBegun | Graces::Cut => deadline_after(Instant::now(), grace),
        }
    }
}
