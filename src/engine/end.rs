//! The owner's side: collecting outcomes, ending the group, and giving up on tasks that cannot be stopped.

use std::future::poll_fn;
use std::ops::Deref;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::task::coop;

use super::cycles::WaiterLink;
use super::live_tasks::TaskKind;
use super::running::{adopt, cause_of_running_owner};
use super::state::{Group, GroupState, Interest};
use crate::base::shim::{Handle, Instant, MutexGuard};
use crate::ctx::Cancelled;
use crate::error::Error;
use crate::time::{Expiry, Timer};
use crate::work::{AnyError, Collected, Ending, Failure, Values, wait_within};

/// Dropping it cancels the group, and leaves its tasks to the owner of the running piece.
pub(crate) struct OwnedGroup {
    group: Arc<Group>,
    give_up: GiveUpTimer,
    /// `join_next` has reported the tasks that could not be stopped.
    has_reported_stuck: bool,
    /// A wait has ended it, and no task is left.
    is_finished: bool,
}

impl OwnedGroup {
    pub(crate) fn new(group: Arc<Group>) -> Self {
        Self {
            group,
            give_up: GiveUpTimer::default(),
            has_reported_stuck: false,
            is_finished: false,
        }
    }

    /// The next outcome. For `Ok`, `take` has been called to take the oldest value.
    pub(crate) fn poll_next(
        &mut self,
        take: &mut dyn FnMut(&mut Values),
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<(), Failure>>> {
        let budget = ready!(coop::poll_proceed(cx));
        let has_reported = &mut self.has_reported_stuck;
        let next = ready!(
            self.group
                .poll_next(&mut self.give_up, has_reported, take, cx)
        );
        budget.made_progress();
        self.give_up.link = None;
        Poll::Ready(next)
    }

    /// Waits for the end. The group cannot be waited for again.
    pub(crate) fn end(&mut self) -> impl Future<Output = Ended> {
        poll_fn(|cx| self.poll_end(cx))
    }

    pub(crate) fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<Ended> {
        let ended = ready!(self.group.poll_end(&mut self.give_up, cx));
        let ended = ended.expect("a group is waited for once");
        self.is_finished = ended.0.still_running.is_empty();
        Poll::Ready(ended)
    }

    /// Gives `None` if the time runs out first, with the group's context expired.
    pub(crate) async fn end_in_time(&mut self, expiry: Expiry) -> Option<Ended> {
        let group = Arc::clone(&self.group);
        let end = pin!(self.end());
        wait_within(&group.ctx, &group.settings, expiry, end, || group.own_len()).await
    }

    pub(crate) async fn end_within(&mut self, expiry: Expiry) -> Ended {
        if let Some(ended) = self.end_in_time(expiry).await {
            return ended;
        }
        self.end().await
    }

    /// Ends a group that has been cancelled, and cuts its graces short at `timeout`.
    pub(crate) async fn end_by_force(&mut self, timeout: Duration) -> Ending<AnyError> {
        if let Some((ending, _values)) = self.end_in_time(Expiry::After(timeout)).await {
            return ending;
        }
        self.group.cut_graces();
        self.give_up.forget_graces();
        self.end().await.0
    }
}

impl Deref for OwnedGroup {
    type Target = Arc<Group>;

    fn deref(&self) -> &Arc<Group> {
        &self.group
    }
}

impl Drop for OwnedGroup {
    fn drop(&mut self) {
        if self.is_finished {
            return;
        }
        if let Some((ending, values)) = self.group.end_now() {
            drop(values);
            ending.discard(cause_of_running_owner());
        }
        adopt(Arc::clone(&self.group));
    }
}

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
        // Most groups end with no task, spawner or child context left that could see a cause.
        let has_other_handles = Arc::strong_count(self) > 1;
        // Pairs with the drop of the last of those, which may have cloned the context first.
        std::sync::atomic::fence(Ordering::Acquire);
        let is_seen = has_other_handles || self.ctx.is_shared();
        if is_seen {
            self.ctx.set_cause(&Cancelled::PLAIN);
        }
        let cause = self.ctx.stored_cause().cloned().unwrap_or(Cancelled::PLAIN);
        let _owner = state.owner.take();
        let (spawned, values) = (state.tasks.spawned(), std::mem::take(&mut state.values));
        let is_idle = state.is_idle(true);
        drop(state);
        // A handle may keep us in memory, and there is nothing more to show.
        self.existing_node()
            .filter(|_| is_idle)
            .inspect(|node| node.end());
        if is_seen {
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
                    error = error.overdue(outcomes.overdue().as_ref());
                }
                return Poll::Ready(Some(Err(self.hand_out(error))));
            }
        }
    }

    /// Ready once more than `seen` tasks have ended, or the group is cancelled.
    pub(crate) fn poll_more_ended_than(&self, seen: usize, cx: &Context<'_>) -> Poll<()> {
        let waker = cx.waker().clone();
        let mut state = self.lock();
        if state.tasks.ended() > seen || self.is_cancelled() {
            return Poll::Ready(());
        }
        let _previous = state.owner.replace((Interest::AnyChange, waker));
        drop(state);
        Poll::Pending
    }
}

/// What tasks get to stop in, after the deadline and the last bounded grace.
const ALLOWANCE: Duration = Duration::from_millis(100);

/// Dropping very many tasks can take longer than the allowance. They are not stuck, so the wait
/// goes on in steps of this length for as long as their number falls.
const BACKLOG_STEP: Duration = Duration::from_millis(25);

#[derive(Default)]
pub(crate) struct GiveUpTimer {
    pub(crate) link: Option<WaiterLink>,
    pub(super) timer: Timer,
    next_check: Option<Instant>,
    last_backlog: Option<usize>,
}

/// What can still be expected of the tasks of a group, and of those that it has adopted.
#[derive(Default)]
struct Remaining {
    /// How many will be dropped once their runtime gets to them.
    stoppable: usize,
    last_grace_ends: Option<Instant>,
}

impl Remaining {
    fn add(&mut self, state: &GroupState) {
        self.stoppable += state.tasks.len();
        for task in state.tasks.iter() {
            let ends = match task.record.as_deref() {
                Some(its) if its.kind == TaskKind::Blocking => None,
                Some(its) if !its.kind.is_aborted() && !state.deadline.graces_are_cut() => {
                    state.deadline.end_of(its.grace)
                }
                _ => continue,
            };
            self.stoppable -= usize::from(ends.is_none());
            self.last_grace_ends = self.last_grace_ends.max(ends);
        }
    }
}

impl GiveUpTimer {
    /// For when the graces have just been cut, so that their end is no longer waited for.
    pub(crate) fn forget_graces(&mut self) {
        (self.next_check, self.last_backlog) = (None, None);
    }

    /// Ready when it is time to give up on the tasks that are left.
    pub(super) fn poll(
        &mut self,
        group: &Group,
        overdue_since: Instant,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        loop {
            let check = *self.next_check.get_or_insert(overdue_since + ALLOWANCE);
            ready!(self.timer.poll_until(check, cx));

            let mut remaining = Remaining::default();
            group.for_each_state(&mut |state| remaining.add(state));
            let after_graces = remaining.last_grace_ends.map(|end| end + ALLOWANCE);
            let backlog = remaining.stoppable;
            self.next_check = if after_graces > Some(check) {
                after_graces
            } else if backlog > 0 && self.last_backlog.is_none_or(|last| backlog < last) {
                self.last_backlog = Some(backlog);
                Some(Instant::now() + BACKLOG_STEP)
            } else {
                return Poll::Ready(());
            };
        }
    }
}
