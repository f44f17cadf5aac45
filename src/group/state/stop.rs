//! Stopping tasks. All of it only signals: it aborts, wakes, and leaves the dropping to the runtime.

use std::fmt::Debug;

use super::live_tasks::Kind;
use super::shared::{Shared, State};
use super::unstarted::Unstarted;
use crate::ctx::Listener;
use crate::error::Error;
use crate::shim::Instant;
use crate::task::TaskId;

impl<T: Send + 'static, E: Debug + Send + 'static> Listener for Shared<T, E> {
    fn deadline_passed(&self) {
        let state = self.lock();
        // Nobody waits for a group that has ended, and its adopter lists its tasks. In a chain of
        // adopted groups, each would otherwise walk all those below it.
        if state.outcomes.is_none() || state.status.deadline.overdue_since.is_some() {
            return;
        }
        drop(state);
        let unfinished = self.as_any_group().list_all_tasks(false);
        let mut state = self.lock();
        let State { status, outcomes } = &mut *state;
        if status.deadline.overdue_since.is_some() {
            return;
        }
        status.deadline.overdue_since = Some(Instant::now());
        let outcomes = outcomes.as_mut().filter(|_| !unfinished.is_empty());
        let missed = outcomes.map(|outcomes| outcomes.push_missed_deadline(unfinished.clone()));
        // The wait now has a time to give up at.
        let owner = status.owner.take();
        drop(state);
        if missed.is_some() {
            let error = Error::<E>::missed_deadline(unfinished);
            let error = error.in_group(self.settings.name.as_ref());
            error.log_occurred();
            if let Some(sink) = self.sink.get() {
                sink.deadline_missed(error);
            }
        }
        owner.into_iter().for_each(|(_, waker)| waker.wake());
    }

    fn timer_lost(&self) {
        let mut state = self.lock();
        state.status.deadline.timer_is_lost = true;
        let owner = state.status.owner.take();
        drop(state);
        owner.into_iter().for_each(|(_, waker)| waker.wake());
    }

    fn cancelled(&self) {
        let mut state = self.lock();
        let status = &mut state.status;
        if status.tasks.other_kinds().next().is_some() {
            status.deadline.begin_graces();
        }
        let plain = status.tasks.take_handles(|kind| kind == Kind::Plain);
        let blocking = status.tasks.take_unstarted();
        let (queued, reservers) = status.limit.evict();
        let wakeups = status.wakeups(true, None);
        drop(state);
        plain.into_iter().for_each(|handle| handle.abort());
        Unstarted::drop_on_their_runtimes(blocking.into_iter().chain(queued.into_values()));
        reservers.into_values().for_each(std::task::Waker::wake);
        wakeups.deliver();
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> Shared<T, E> {
    /// Does to one task what `cancelled` does to all. Returns whether the task was unfinished.
    pub(crate) fn cancel_task(&self, id: TaskId) -> bool {
        let mut state = self.lock();
        let status = &mut state.status;
        let Some(key) = status.tasks.find(id) else {
            return false;
        };
        let is_plain = status.tasks.kind(key) == Kind::Plain;
        let handle = status.tasks.handle_mut(key).take_if(|_| is_plain);
        let queued = status.limit.dequeue(id);
        let details = status.tasks.details_mut(key);
        // A task that the group's cancellation has reached stays one of those that it stopped.
        details.is_cancelled_alone |= !self.is_cancelled();
        details.was_dequeued |= queued.is_some();
        let (stop, blocking) = (details.stop.clone(), details.unstarted.take());
        drop(state);
        handle.into_iter().for_each(|handle| handle.abort());
        stop.into_iter().for_each(|stop| stop.cancel());
        Unstarted::drop_on_their_runtimes(queued.into_iter().chain(blocking.map(|task| *task)));
        true
    }
}
