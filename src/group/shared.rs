//! The state that a group's owner, spawners and tasks share, and every change to it.
//!
//! Invariants:
//! 1. A task is on the roster from its spawn until its future has been dropped, and its outcome
//!    is stored under the same lock that takes it off, perhaps by way of the `Mailbox`. A refused
//!    task is no exception: it is enrolled and dropped.
//! 2. The context's cause is the only record of being cancelled. A spawn reads it under the lock,
//!    and a canceller takes the lock after setting it, so each task is refused or is stopped.
//!    `Handles` does the same under its own lock, for a task that was being started meanwhile.
//! 3. A failure is stored, and the cause set, under one lock: no reaction to it can come first.
//! 4. Nothing runs under the lock that could reach user code, or tokio's `spawn`, which drops the
//!    future in place on a runtime that is shutting down.

use std::fmt::Debug;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::Instant;

use super::family::{Group, adopting};
use super::handles::Handles;
use super::mailbox::Mailbox;
use super::outcomes::{Ending, Outcomes};
use super::roster::{Census, Interest, Key, Roster};
use super::task::{Launch, Member};
use super::{OnError, Outcome, Patience, Reservation};
use crate::ctx::{Cancelled, Ctx, Listener};
use crate::error::{Error, quietly};
use crate::shim::{AtomicWaker, Handle, Mutex, MutexGuard};
use crate::task::{Name, TaskId, TaskInfo};

#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub(crate) name: Option<Name>,
    pub(crate) task_timeout: Option<Duration>,
    pub(crate) on_error: OnError,
    pub(crate) runtime: Option<Handle>,
}

pub(super) struct Shared<T, E> {
    state: Mutex<State<T, E>>,
    /// Woken as `Roster::interest` asks.
    pub(super) owner: AtomicWaker,
    pub(super) ctx: Ctx,
    pub(super) settings: Settings,
    handles: Handles,
    mailbox: Mailbox<T>,
}

pub(super) struct State<T, E> {
    pub(super) roster: Roster,
    /// `None` once the owner has had its result, or has gone.
    pub(super) outcomes: Option<Outcomes<T, E>>,
}

/// What a spawn says about its task.
pub(super) struct Spec {
    pub(super) name: Option<Name>,
    pub(super) location: &'static Location<'static>,
    pub(super) reservation: Option<Reservation>,
}

impl Spec {
    #[inline]
    #[track_caller]
    pub(super) fn here() -> Self {
        Self {
            name: None,
            location: Location::caller(),
            reservation: None,
        }
    }
}

impl<T, E> Shared<T, E> {
    /// The state, with every task that has ended taken off the roster.
    #[inline]
    pub(super) fn lock(&self) -> MutexGuard<'_, State<T, E>> {
        let mut state = self.state.lock();
        self.collect_mail(&mut state);
        state
    }

    #[inline]
    fn collect_mail(&self, state: &mut State<T, E>) {
        if let (true, Some(outcomes)) = (self.mailbox.is_open(), &mut state.outcomes) {
            let roster = &mut state.roster;
            self.mailbox
                .shut(|key, value| outcomes.push_value(roster.remove(key).id(), value));
        }
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> Shared<T, E> {
    pub(super) fn new(ctx: Ctx, settings: Settings, limit: Option<usize>) -> Self {
        let state = State {
            roster: Roster::new(limit),
            outcomes: Some(Outcomes::new()),
        };
        Self {
            ctx,
            settings,
            handles: Handles::default(),
            mailbox: Mailbox::new(),
            owner: AtomicWaker::new(),
            state: Mutex::new(state),
        }
    }

    #[inline]
    pub(super) fn is_cancelled(&self) -> bool {
        self.ctx.marked().is_some()
    }

    /// Starts, queues or refuses a task. `assemble` runs under the lock, and only moves values.
    /// A task with a `grace` is never aborted.
    #[inline]
    #[track_caller]
    pub(super) fn submit<L: Launch>(
        self: &Arc<Self>,
        spec: Spec,
        grace: Option<Duration>,
        assemble: impl FnOnce(Member<T, E>) -> L,
    ) -> Option<TaskId> {
        let group = Arc::clone(self);
        let mut state = self.state.lock();
        if state.roster.is_crowded() {
            self.collect_mail(&mut state);
        }
        let roster = &mut state.roster;
        let id = TaskId(roster.spawned);
        let key = roster.enrol(TaskInfo::new(id.0, spec.name, spec.location), grace);
        let task = assemble(Member { group, key });
        let reserved = spec.reservation.map(|slot| slot.redeem(&mut roster.slots));

        if self.is_cancelled() {
            drop(state);
            drop(task);
            return None;
        }
        if reserved.is_none() && !roster.slots.try_take() {
            // The slot may be freed on a thread with no runtime, so note ours.
            let runtime = self.settings.runtime.clone();
            if let Some(runtime) = runtime.or_else(|| Handle::try_current().ok()) {
                let group = Arc::clone(self);
                let start = move || group.start(task, Some(&runtime));
                roster.slots.enqueue(Box::new(start));
                return Some(id);
            }
            // With no runtime at all, `start` raises tokio's panic, which says so.
        }
        drop(state);
        self.start(task, self.settings.runtime.as_ref());
        Some(id)
    }

    #[inline]
    #[track_caller]
    fn start(&self, task: impl Launch, runtime: Option<&Handle>) {
        if let Some(handle) = task.launch(runtime) {
            self.handles.keep(handle, &self.ctx);
        }
    }

    /// Takes a task, whose future has been dropped, off the roster.
    #[inline]
    pub(super) fn finish(self: &Arc<Self>, key: Key, outcome: Outcome<T, E>) {
        let outcome = match outcome {
            Outcome::Value(value) => match self.mailbox.post(key, value) {
                Ok(()) => return,
                Err(value) => Outcome::Value(value),
            },
            other => other,
        };
        self.finish_under_lock(key, outcome);
    }

    #[inline(never)]
    fn finish_under_lock(self: &Arc<Self>, key: Key, mut outcome: Outcome<T, E>) {
        if let Outcome::Failure(error) = outcome {
            let kept = adopting(self, || self.triage(error.in_task(self.info(key))));
            outcome = kept.map_or(Outcome::Reported, Outcome::Failure);
        }
        let mut state = self.lock();
        if state.outcomes.is_none() && matches!(outcome, Outcome::Value(_) | Outcome::Failure(_)) {
            // While still on the roster, so that an adopter's wait covers the destructors.
            drop(state);
            adopting(self, || match outcome {
                Outcome::Failure(error) => error.discard(),
                value => quietly(|| drop(value)),
            });
            outcome = Outcome::Reported;
            state = self.lock();
        }

        let info = state.roster.remove(key);
        let is_reported = state.roster.take_reported(key);
        let was_cancelled = self.is_cancelled();
        let mut announce = false;
        match (outcome, &mut state.outcomes) {
            (Outcome::Value(value), Some(outcomes)) => outcomes.push_value(info.id(), value),
            (Outcome::Failure(error), Some(outcomes)) => announce = self.store(outcomes, error),
            (Outcome::Stopped, Some(outcomes)) => {
                // Only a runtime that is going away drops a task that we did not stop.
                self.ctx.mark(&Cancelled::RUNTIME_GONE);
                announce = !was_cancelled;
                if !is_reported {
                    outcomes.push_stopped(info);
                }
            }
            _ => {}
        }
        let cancelled = was_cancelled || announce;
        let heir = if cancelled {
            None
        } else {
            state.roster.slots.release()
        };
        let sweep = state.roster.is_sweep_due().then(|| state.roster.len());
        // Not once cancelled: the outcomes may be gone, or an adopter waiting.
        if let Some(room) = state.roster.quiet_ends().filter(|_| !cancelled) {
            self.mailbox.open(room);
        }
        let news = state.roster.news(cancelled, heir);
        drop(state);
        if let Some(unfinished) = sweep {
            self.handles.sweep_if_ebbed(unfinished);
        }
        if announce {
            self.ctx.cancel();
        }
        news.deliver(&self.owner);
    }

    /// Frees the tasks that have ended while the rest still run, instead of all at the end.
    pub(super) fn sweep_before_waiting(&self) {
        // An open mailbox is the sign that the group is wide, and that some have ended.
        if self.mailbox.is_open() {
            self.handles.sweep();
        }
    }

    pub(super) fn info(&self, key: Key) -> TaskInfo {
        self.lock().roster.info(key).clone()
    }

    /// Logs a failure, and gives it back unless the policy is to log and no more.
    pub(super) fn triage(&self, error: Error<E>) -> Option<Error<E>> {
        let error = error.in_group(self.settings.name.as_ref());
        if self.settings.on_error == OnError::Log {
            error.discard();
            return None;
        }
        error.log_occurred();
        Some(error)
    }

    /// Stores a failure that does not end a task, if `claim`, which runs under the same lock,
    /// agrees. Returns whether it did.
    pub(super) fn keep_if(&self, error: Error<E>, claim: impl FnOnce() -> bool) -> bool {
        let mut state = self.lock();
        if !claim() {
            return false;
        }
        let Some(outcomes) = &mut state.outcomes else {
            drop(state);
            error.discard();
            return true;
        };
        let announce = self.store(outcomes, error);
        let news = state.roster.news(self.is_cancelled(), None);
        drop(state);
        if announce {
            self.ctx.cancel();
        }
        news.deliver(&self.owner);
        true
    }

    /// Invariant 3. Returns whether the caller must go on to cancel the context.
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

    /// Ends the group once it is idle, or `patience` has run out.
    pub(super) fn poll_end(
        &self,
        patience: &mut Patience,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Ending<T, E>>> {
        self.owner.register(cx.waker());
        let mut state = self.lock();
        if state.roster.is_idle(self.is_cancelled()) {
            return Poll::Ready(self.close(state));
        }
        state.roster.interest = Interest::Idle;
        let Some(since) = state.roster.overdue_since else {
            return Poll::Pending;
        };
        drop(state);
        ready!(patience.poll_exhausted(self, since, cx));
        Poll::Ready(self.give_up())
    }

    /// Ends the group, under the lock that found it idle or overdue, so that no spawn slips in.
    /// Returns `None` if it has been ended before.
    pub(super) fn close(&self, mut state: MutexGuard<'_, State<T, E>>) -> Option<Ending<T, E>> {
        let outcomes = state.outcomes.take()?;
        let cause = self.ctx.mark(&Cancelled::PLAIN).clone();
        state.roster.interest = Interest::Nothing;
        let spawned = state.roster.spawned;
        drop(state);
        self.ctx.cancel();
        Some(Ending {
            outcomes,
            cause,
            group: self.settings.name.clone(),
            spawned,
            still_running: Vec::new(),
            own_still_running: 0,
        })
    }

    /// Ends the group without waiting for its tasks, and lists them.
    fn give_up(&self) -> Option<Ending<T, E>> {
        let mut own = Census::default();
        let state = self.lock();
        // Under the closing lock, so that each task has either an outcome or a place in this list.
        state.roster.count_into(&mut own);
        let mut ending = self.close(state)?;
        ending.own_still_running = own.tasks.len();
        let mut is_ours = true;
        self.for_each_roster(&mut |roster| {
            if !std::mem::take(&mut is_ours) {
                roster.count_into(&mut own);
            }
        });
        ending.still_running = own.tasks;
        Some(ending)
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> Listener for Shared<T, E> {
    fn deadline_passed(&self) {
        if self.lock().roster.overdue_since.is_some() {
            return;
        }
        let unfinished = self.census().tasks;
        let mut state = self.lock();
        if state.roster.overdue_since.is_some() {
            return;
        }
        state.roster.overdue_since = Some(Instant::now());
        let outcomes = state.outcomes.as_mut().filter(|_| !unfinished.is_empty());
        let missed = outcomes.map(|outcomes| outcomes.push_missed_deadline(unfinished.clone()));
        drop(state);
        if missed.is_some() {
            let error = Error::<E>::missed_deadline(unfinished);
            error.in_group(self.settings.name.as_ref()).log_occurred();
        }
        // The wait now has a time to give up at.
        self.owner.wake();
    }

    fn cancelled(&self) {
        if self.ctx.marked().is_some_and(Cancelled::is_timeout) {
            // For a group made just as its parent's deadline passed.
            self.deadline_passed();
        }
        let mut state = self.lock();
        state.roster.begin_graces();
        let (queued, reservers) = state.roster.slots.evict();
        let news = state.roster.news(true, None);
        drop(state);
        self.handles.abort_all();
        drop(queued);
        reservers.into_values().for_each(std::task::Waker::wake);
        news.deliver(&self.owner);
    }
}

impl<T: Send, E: Send> Group for Shared<T, E> {
    fn ctx(&self) -> &Ctx {
        &self.ctx
    }

    fn owner(&self) -> &AtomicWaker {
        &self.owner
    }

    fn has_ended(&self) -> bool {
        self.lock().outcomes.is_none()
    }

    fn with_roster(&self, visit: &mut dyn FnMut(&mut Roster)) {
        visit(&mut self.lock().roster);
    }
}
