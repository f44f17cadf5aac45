//! Stopping tasks. All of it only signals: it aborts, wakes, and leaves the dropping to the runtime.

use super::group::Group;
use super::live_tasks::{Key, Kind};
use super::status::Status;
use super::unstarted::Unstarted;
use crate::ctx::{Ctx, Listener};
use crate::error::wake_each;
use crate::shim::{Instant, MutexGuard};
use crate::snapshot::Overdue;
use crate::task::TaskId;
use crate::tree::OwnerKind;
use crate::work::Failure;

impl Listener for Group {
    fn deadline_passed(&self) {
        let status = self.lock();
        // Nobody waits for a group that has ended, and its adopter lists its tasks. In a chain of
        // adopted groups, each would otherwise walk all those below it.
        if status.outcomes.is_none() || status.deadline.overdue_since.is_some() {
            return;
        }
        drop(status);
        let unfinished = self.list_all_tasks(false);
        // An adopter's call takes the snapshot itself.
        let is_wanted = !unfinished.is_empty() && self.kind != OwnerKind::Adopter;
        let overdue = is_wanted.then(|| Overdue::of_group(self));
        let mut status = self.lock();
        if status.deadline.overdue_since.is_some() {
            return;
        }
        status.deadline.overdue_since = Some(Instant::now());
        let outcomes = status.outcomes.as_mut().filter(|_| !unfinished.is_empty());
        let missed = outcomes.map(|outcomes| {
            outcomes.push_missed_deadline(unfinished.clone());
            outcomes.overdue = overdue;
            Failure::missed_deadline(unfinished).overdue(outcomes.overdue.as_ref())
        });
        // The wait now has a time to give up at.
        let owner = status.owner.take();
        drop(status);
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
        let mut status = self.lock();
        status.deadline.timer_is_lost = true;
        let owner = status.owner.take();
        drop(status);
        wake_each(owner.map(|(_, waker)| waker));
    }

    fn cancelled(&self) {
        let mut status = self.lock();
        if status.tasks.iter().any(|task| task.kind() != Kind::Plain) {
            status.deadline.begin_graces();
        }
        let plain = status.tasks.take_handles(|kind| kind == Kind::Plain);
        let blocking = status
            .tasks
            .take_each(|its| its.unstarted.take().map(|task| *task));
        let (queued, reservers) = status.limit.evict();
        let wakeups = self.wakeups(&mut status, None);
        drop(status);
        plain.into_iter().for_each(|handle| handle.abort());
        Unstarted::drop_on_their_runtimes(blocking.into_iter().chain(queued));
        wake_each(reservers.into_values());
        wakeups.deliver();
    }
}

impl Group {
    /// Returns whether the task was unfinished.
    pub(crate) fn cancel_task(&self, id: TaskId) -> bool {
        let mut status = self.lock();
        let key = status.tasks.find(id);
        key.inspect(|&key| self.cancel_alone(status, key)).is_some()
    }

    /// Like `cancel_task`, but the task leaves nothing to collect, unless it fails.
    pub(crate) fn dismiss(&self, key: Key, id: TaskId) {
        let mut status = self.lock();
        if status.tasks.contains(key, id) && !self.is_cancelled() {
            status.tasks.dismiss(key);
            self.cancel_alone(status, key);
        }
    }

    /// Does to one task what `cancelled` does to all.
    fn cancel_alone(&self, mut status: MutexGuard<'_, Status>, key: Key) {
        let (id, is_plain) = (
            status.tasks.id(key),
            status.tasks.entry(key).kind() == Kind::Plain,
        );
        let handle = status.tasks.handle_mut(key).take_if(|_| is_plain);
        let queued = status.limit.dequeue(id);
        let record = status.tasks.record_mut(key);
        // A task that the group's cancellation has reached stays one of those that it stopped.
        record.is_cancelled_alone |= !self.is_cancelled();
        record.was_dequeued |= queued.is_some();
        let (stop, blocking) = (record.stop.clone(), record.unstarted.take());
        drop(status);
        handle.into_iter().for_each(|handle| handle.abort());
        stop.into_iter().for_each(|stop| stop.cancel());
        Unstarted::drop_on_their_runtimes(queued.into_iter().chain(blocking.map(|task| *task)));
    }

    /// Notes that a task has begun, and that `stop` tells it to stop. Returns whether it has
    /// already been told.
    pub(crate) fn note_start(&self, key: Key, stop: &Ctx) -> bool {
        let mut status = self.lock();
        status.tasks.set_queued(key, false);
        let record = status.tasks.record_mut(key);
        let _replaced = (record.stop.replace(stop.clone()), record.unstarted.take());
        let is_cancelled = record.is_cancelled_alone;
        drop(status);
        if is_cancelled {
            stop.cancel();
        }
        is_cancelled
    }

    /// The parent of a task's context: one that `cancel_task` can cancel for that task alone.
    pub(crate) fn stop_signal_for(&self, key: Key) -> Ctx {
        let stop = self.ctx.child();
        let mut status = self.lock();
        let record = status.tasks.record_mut(key);
        let stop = record.stop.get_or_insert_with(|| stop.clone()).clone();
        let is_cancelled = record.is_cancelled_alone;
        drop(status);
        if is_cancelled {
            stop.cancel();
        }
        stop
    }
}
