//! The owner's side: collecting outcomes, and ending the group.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};

use super::give_up::GiveUpTimer;
use super::group::Group;
use super::status::{GroupState, Interest};
use crate::ctx::Cancelled;
use crate::error::Error;
use crate::shim::{Handle, MutexGuard};
use crate::work::{AnyError, Collected, Ending, Failure, Values};

type Locked<'a> = MutexGuard<'a, GroupState>;

/// How a group has ended, and its tasks' values.
pub(crate) type Ended = (Ending<AnyError>, Values);

/// Moves the oldest value out of the list. It is called under the lock.
type TakeValue<'a> = &'a mut dyn FnMut(&mut Values);

impl Group {
    /// Ends the group once it is idle, or `give_up` says so. Gives `None` if it has been ended
    /// before.
    pub(crate) fn poll_end(
        self: &Arc<Self>,
        give_up: &mut GiveUpTimer,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Ended>> {
        let waker = cx.waker().clone();
        let mut state = self.lock();
        if state.is_idle(self.is_cancelled()) {
            return Poll::Ready(self.close(state));
        }
        let _previous = state.owner.replace((Interest::Idle, waker));
        ready!(self.poll_give_up(state, give_up, cx));
        Poll::Ready(self.give_up())
    }

    /// Parks a wait. Ready when it should give up on the tasks that are left.
    fn poll_give_up(
        self: &Arc<Self>,
        state: Locked<'_>,
        give_up: &mut GiveUpTimer,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        let deadline = &state.deadline;
        let (overdue_since, timer_is_lost) = (deadline.overdue_since, deadline.timer_is_lost);
        drop(state);
        self.link_to_waiter(&mut give_up.link);
        if overdue_since.is_none() && !timer_is_lost {
            return Poll::Pending;
        }
        let own_runtime = self.settings.runtime.as_ref().filter(|_| !timer_is_lost);
        let _entered = match Handle::try_current() {
            Ok(_) => None,
            Err(_) if own_runtime.is_some() => own_runtime.map(Handle::enter),
            // There is no timer to be had.
            Err(_) if overdue_since.is_some() => return Poll::Ready(()),
            Err(_) => return Poll::Pending,
        };
        if let Some(since) = overdue_since {
            return give_up.poll(self, since, cx);
        }
        if let Some(deadline) = self.ctx.deadline() {
            ready!(give_up.timer.poll_until(deadline, cx));
            // This wakes us.
            self.ctx.expire();
        }
        Poll::Pending
    }

    /// Ends the group without waiting, unless it has ended.
    pub(crate) fn end_now(self: &Arc<Self>) -> Option<Ended> {
        self.close(self.lock())
    }

    /// Ends the group, under the lock that found it idle or overdue, so that no spawn slips in.
    fn close(self: &Arc<Self>, mut state: Locked<'_>) -> Option<Ended> {
        let outcomes = state.outcomes.take()?;
        let cause = self.ctx.set_cause(&Cancelled::PLAIN).clone();
        let _owner = state.owner.take();
        let (spawned, values) = (state.tasks.spawned(), std::mem::take(&mut state.values));
        let is_idle = state.is_idle(true);
        drop(state);
        // A handle may keep us in memory, and there is nothing more to show.
        self.existing_node()
            .filter(|_| is_idle)
            .inspect(|node| node.end());
        // Most groups end with no task, spawner or child context left to tell.
        let has_other_handles = Arc::strong_count(self) > 1;
        // Pairs with the drop of the last of those, which may have cloned the context first.
        std::sync::atomic::fence(Ordering::Acquire);
        if has_other_handles || self.ctx.is_shared() {
            self.ctx.propagate();
        }
        let ending = Ending::new(outcomes, cause, self.settings.name.clone());
        let on_error = self.settings.on_error;
        Some((
            Ending {
                spawned,
                on_error,
                ..ending
            },
            values,
        ))
    }

    /// Ends the group without waiting for its tasks, and lists them.
    fn give_up(self: &Arc<Self>) -> Option<Ended> {
        let state = self.lock();
        // Under the closing lock, so that each task has either an outcome or a place in this list.
        let own = state.list_tasks(true);
        let (mut ending, values) = self.close(state)?;
        (ending.own_still_running, ending.still_running) = (own.len(), own);
        let mut is_ours = true;
        self.for_each_state(&mut |state| {
            if !std::mem::take(&mut is_ours) {
                ending.still_running.extend(state.list_tasks(true));
            }
        });
        Some((ending, values))
    }

    pub(crate) fn uncollected(&self) -> usize {
        let state = self.lock();
        let stored = state.outcomes.as_ref().map_or(0, |outcomes| outcomes.len());
        stored + state.tasks.outcomes_to_come()
    }

    /// The oldest outcome, or else the lock that found none.
    fn take_next(&self, take: TakeValue<'_>) -> Result<Result<(), Failure>, Locked<'_>> {
        let mut state = self.lock();
        let outcomes = state.outcomes.as_mut();
        let Some(next) = outcomes.and_then(|outcomes| outcomes.pop(self.ctx.stored_cause())) else {
            return Err(state);
        };
        let Collected::Error(error) = next else {
            take(&mut state.values);
            return Ok(Ok(()));
        };
        drop(state);
        Ok(Err(self.hand_out(error)))
    }

    fn hand_out(&self, error: Failure) -> Failure {
        // The failed task's thread may still be on its way to cancelling the token.
        if self.is_cancelled() {
            self.ctx.propagate();
        }
        error.in_group(self.settings.name.as_ref())
    }

    pub(crate) fn try_next(&self, take: TakeValue<'_>) -> Option<Result<(), Failure>> {
        self.take_next(take).ok()
    }

    /// The next outcome, or `None` once the group is idle. When `give_up` says so, one error lists
    /// the tasks that are left, unless one `has_reported` them before.
    pub(crate) fn poll_next(
        self: &Arc<Self>,
        give_up: &mut GiveUpTimer,
        has_reported: &mut bool,
        take: TakeValue<'_>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<(), Failure>>> {
        let mut waker = None;
        loop {
            let mut state = match self.take_next(take) {
                Ok(next) => return Poll::Ready(Some(next)),
                Err(state) if state.is_idle(self.is_cancelled()) => {
                    return Poll::Ready(None);
                }
                Err(state) => state,
            };
            let Some(waker) = waker.take() else {
                drop(state);
                waker = Some(cx.waker().clone());
                continue;
            };
            let _previous = state.owner.replace((Interest::AnyChange, waker));
            if *has_reported {
                drop(state);
                return Poll::Pending;
            }
            ready!(self.poll_give_up(state, give_up, cx));
            *has_reported = true;
            let stuck = self.list_all_tasks(true);
            if !stuck.is_empty() {
                let mut error = Error::missed_deadline(stuck.clone()).with_still_running(stuck);
                if let Some(outcomes) = &mut self.lock().outcomes {
                    outcomes.forget_missed_deadline();
                    error = error.overdue(outcomes.overdue.as_ref());
                }
                return Poll::Ready(Some(Err(self.hand_out(error))));
            }
        }
    }

    /// Ready once more than `seen` tasks have ended, or the group is cancelled.
    pub(crate) fn poll_more_ended_than(&self, seen: usize, cx: &Context<'_>) -> Poll<()> {
        let waker = cx.waker().clone();
        let mut state = self.lock();
        if state.tasks.spawned() - state.tasks.len() > seen || self.is_cancelled() {
            return Poll::Ready(());
        }
        let _previous = state.owner.replace((Interest::AnyChange, waker));
        drop(state);
        Poll::Pending
    }
}
