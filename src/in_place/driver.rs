//! Polls the tasks that a `Plan` supplies, under the settings that a group would apply, and ranks
//! their outcomes as a group does.

mod stop;

use std::mem;
use std::panic::Location;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use tokio::task::coop;

use super::incidents::Incident;
use super::plan::{Plan, Position};
use super::round::Round;
use super::scope_handle::Signals;
use super::slots::Slots;
use super::task::{Identity, Start, Taken};
use crate::base::shim::Instant;
use crate::ctx::{Cancelled, Ctx, Waiter};
use crate::engine::{GiveUpTimer, Owner, PieceId, PieceRole, WhoWaits};
use crate::error::Error;
use crate::group::Builder;
use crate::report::{Counts, FanOut, OwnerKind};
use crate::time::{Timer, earlier};
use crate::work::{AnyError, Ending, LocalError, Outcome, Settings, Work};

type DynPlan<'a, 'b> = Pin<&'a mut (dyn Plan + 'b)>;

pub(super) struct Driver {
    settings: Settings,
    method: FanOut,
    role: PieceRole,
    location: &'static Location<'static>,
    scope: Option<Arc<Signals>>,
    limit: u64,
    /// The tasks that keep their place under the limit until the groups that they dropped have ended.
    ending: u64,
    /// Holds the call's context, which is the only record of being stopped.
    cancellation: Waiter<Ctx>,
    owner: Owner,
    /// For all the tasks' timeouts, and for `not_before`.
    timer: Timer,
    not_before: Option<Instant>,
    slots: Slots,
    round: Round,
    incidents: Vec<Incident>,
    /// A scope's body is not counted.
    counts: Counts,
    input_ended: bool,
    /// No user code has run since the clock was found to be before the deadline.
    is_known_in_time: bool,
    has_missed_deadline: bool,
    /// Set once the tasks have ended. The call may still wait for the groups that they dropped.
    stopped: Option<Stopped>,
}

struct Stopped {
    cause: Cancelled,
    is_cut_short: bool,
    give_up: Option<Box<GiveUpTimer>>,
}

impl Driver {
    pub(super) fn new(
        builder: &mut Builder,
        method: FanOut,
        location: &'static Location<'static>,
    ) -> Self {
        let (ctx, name) = (builder.take_ctx(), builder.settings.name.as_ref());
        Self {
            owner: Owner::call(
                OwnerKind::InPlace(method),
                name,
                location,
                Some(ctx.clone()),
            ),
            settings: mem::take(&mut builder.settings),
            method,
            role: if method.has_items() {
                PieceRole::InPlaceItem
            } else {
                PieceRole::InPlaceTask
            },
            location,
            scope: (method == FanOut::Scope).then(|| Signals::new(ctx.clone())),
            limit: builder.limit.map_or(u64::MAX, |limit| limit as u64),
            ending: 0,
            // A timed wait above us is not a part of the deadline.
            is_known_in_time: !ctx.has_wait_limit(),
            cancellation: Waiter::new(ctx),
            timer: Timer::new(),
            not_before: None,
            slots: Slots::default(),
            round: Round::default(),
            incidents: Vec::new(),
            counts: Counts::default(),
            input_ended: false,
            has_missed_deadline: false,
            stopped: None,
        }
    }

    pub(super) fn poll(
        &mut self,
        mut plan: DynPlan<'_, '_>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Error<LocalError>>> {
        if self.stopped.is_none() {
            self.owner.begin_poll();
            if self.poll_tasks(plan.as_mut(), cx).is_ready() {
                self.stop(plan.as_mut());
            }
            self.publish(&*plan);
        }
        self.owner.end_poll(WhoWaits::Both);
        let Some(stopped) = &mut self.stopped else {
            return Poll::Pending;
        };
        let mut dropped = None;
        if self.owner.dropped_groups().is_some() {
            // Those groups' tasks may be watching a context of ours.
            self.cancellation.ctx().propagate();
            dropped = ready!(
                self.owner
                    .poll_dropped_groups(stopped.give_up.get_or_insert_default(), cx)
            );
        }
        let result = self.result(plan, dropped);
        self.owner = Owner::Nobody;
        if self.ctx().is_shared() {
            self.ctx().propagate();
        }
        Poll::Ready(result)
    }

    fn result(
        &mut self,
        plan: DynPlan<'_, '_>,
        dropped: Option<Ending<AnyError>>,
    ) -> Result<(), Error<LocalError>> {
        let is_race = matches!(self.method, FanOut::Race | FanOut::Hedge);
        let is_whole = self.stopped.as_ref().is_some_and(|it| !it.is_cut_short);
        if is_whole && !is_race && self.incidents.is_empty() && dropped.is_none() {
            return Ok(());
        }
        let mut ending = self.ending(plan);
        if let Some(dropped) = dropped {
            if self.ctx().expire_if_any_limit_passed() {
                let overdue = || self.overdue(ending.group.as_ref());
                ending.outcomes.overdue().get_or_insert_with(overdue);
            }
            ending.add_dropped_groups(dropped);
        }
        match is_race {
            true => ending.into_race_result(),
            false => ending.into_result(),
        }
    }

    /// For a call that is dropped before its end.
    pub(super) fn abandon(&mut self, mut plan: DynPlan<'_, '_>) {
        self.ctx().cancel();
        if self.stopped.is_none() {
            self.stop(plan.as_mut());
        }
        self.ending(plan).discard(None);
    }

    /// How many tasks are running, counting a scope's body.
    pub(super) fn running(&self) -> usize {
        self.slots.running()
    }

    pub(super) fn failures(&self) -> u64 {
        self.counts.failed
    }

    pub(super) fn signals(&self) -> Option<&Arc<Signals>> {
        self.scope.as_ref()
    }

    fn ctx(&self) -> &Ctx {
        self.cancellation.ctx()
    }

    fn wants_input(&self) -> bool {
        self.counts.running + self.ending < self.limit && !self.input_ended
    }

    fn is_over(&self) -> bool {
        self.ctx().stored_cause().is_some() || (self.input_ended && self.slots.running() == 0)
    }

    fn publish(&mut self, plan: &dyn Plan) {
        if self.owner.is_in_tree() {
            self.counts.queued = plan.queued() as u64;
            self.owner.publish(&self.counts);
        }
    }

    /// Ready once all the work has ended, or must be stopped.
    fn poll_tasks(&mut self, mut plan: DynPlan<'_, '_>, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(scope) = &self.scope {
            scope.call.register(cx.waker());
            self.drop_cancelled(plan.as_mut());
        }
        loop {
            // The wake-up that lets a round go on may stand for tasks' wake-ups too.
            let mut needs_another = self.round.is_open;
            if !self.round.is_open {
                self.round = self.round.next(self.slots.running());
                self.slots.begin_round();
            }
            let has_yielded = self.run_round(plan.as_mut(), cx).is_pending();
            self.is_known_in_time = false;
            if self.is_over() {
                return Poll::Ready(());
            }
            needs_another |= self.ending > 0 && self.recount_ending(cx);
            if has_yielded {
                return Poll::Pending;
            }
            if !self.input_ended && self.slots.is_mostly_free() {
                plan.as_mut().compact(&self.slots.compact());
            }
            let timeout = self.slots.next_timeout().map(|(deadline, _)| deadline);
            let next = earlier(timeout, self.not_before);
            if !needs_another && next.is_none_or(|at| self.timer.poll_until(at, cx).is_pending()) {
                self.slots.register(cx.waker());
                return self.cancellation.poll(cx).map(drop);
            }
        }
    }

    /// Returns whether that has made room.
    #[cold]
    fn recount_ending(&mut self, cx: &Context<'_>) -> bool {
        let dropped = self.owner.dropped_groups();
        let ending = dropped.map_or(0, |it| it.ending_pieces(cx) as u64);
        ending < mem::replace(&mut self.ending, ending)
    }

    /// `Pending` means that the call must let other tasks run, and that it will be woken.
    fn run_round(&mut self, mut plan: DynPlan<'_, '_>, cx: &mut Context<'_>) -> Poll<()> {
        while let Some((deadline, slot)) = self.slots.next_timeout() {
            if deadline > Instant::now() || self.is_over() {
                break;
            }
            ready!(poll_budget(cx));
            self.poll_task(plan.as_mut(), slot, true, cx);
        }
        while !self.is_over() {
            ready!(poll_budget(cx));
            let slot = match self.round.before_body {
                Some((slot, queued)) if queued > 0 => {
                    let has_started = self.start_one(plan.as_mut(), cx);
                    self.round.before_body = Some((slot, if has_started { queued - 1 } else { 0 }));
                    continue;
                }
                Some((slot, _)) => {
                    self.round.before_body = None;
                    slot
                }
                None => match self.slots.next_to_poll() {
                    Some(slot) if self.method == FanOut::Scope && self.slots.is_body(slot) => {
                        self.round.before_body = Some((slot, plan.queued()));
                        continue;
                    }
                    Some(slot) => slot,
                    None => return self.give_input_its_turn(plan, cx),
                },
            };
            let has_ended = self.poll_task(plan.as_mut(), slot, false, cx);
            self.round.count_turn(has_ended);
            let is_replaced = has_ended && self.wants_input() && self.method != FanOut::Scope;
            if is_replaced && coop::has_budget_remaining() {
                self.start_one(plan.as_mut(), cx);
            }
        }
        Poll::Ready(())
    }

    /// Ends the round, unless the budget ran out before the input could give anything.
    fn give_input_its_turn(&mut self, mut plan: DynPlan<'_, '_>, cx: &mut Context<'_>) -> Poll<()> {
        // A scope's tasks exist already, so there is nothing to be gained by holding them back.
        let most = match self.method {
            FanOut::Scope => usize::MAX,
            _ => self.round.most_running(),
        };
        self.not_before = None;
        while self.wants_input() {
            if self.slots.running() >= most {
                self.round.is_open = false;
                _ = pin!(tokio::task::yield_now()).poll(cx);
                return Poll::Pending;
            }
            let has_started = self.start_one(plan.as_mut(), cx);
            self.round.is_open &=
                !has_started && !mem::replace(&mut self.round.input_was_asked, true);
            if self.wants_input() {
                ready!(poll_budget(cx));
            }
            if !has_started {
                break;
            }
        }
        self.round.is_open = false;
        Poll::Ready(())
    }

    /// Starts a task if there is room and input, and returns whether it got one.
    fn start_one(&mut self, mut plan: DynPlan<'_, '_>, cx: &mut Context<'_>) -> bool {
        if !self.wants_input() || self.ctx().stored_cause().is_some() {
            return false;
        }
        if !mem::take(&mut self.is_known_in_time) && self.ctx().expire_if_too_late_to_start() {
            return false;
        }
        let (slot, taken, first_poll) = self.take(plan.as_mut(), Some(cx));
        match taken {
            Taken::Task => {}
            Taken::LastTask => self.input_ended = true,
            Taken::InputPanicked(panic, index) => {
                self.fail_input(plan, panic, index);
                return false;
            }
            Taken::NotBefore(at) => {
                self.not_before = Some(at);
                return false;
            }
            Taken::Pending => return false,
            Taken::Ended => {
                self.input_ended = true;
                return false;
            }
        }
        self.after_poll(plan, slot, first_poll);
        // Or an input that is always ready would never let other tasks run.
        if let Poll::Ready(budget) = coop::poll_proceed(&mut Context::from_waker(Waker::noop())) {
            budget.made_progress();
        }
        true
    }

    /// Has the plan start its next task, or drop it if there is no `cx`.
    #[inline(always)]
    fn take(
        &mut self,
        plan: DynPlan<'_, '_>,
        cx: Option<&mut Context<'_>>,
    ) -> (usize, Taken, Poll<Outcome<LocalError>>) {
        let (slot, waker) = (self.slots.vacant(), cx.map(|cx| cx.waker()));
        let mut start = Start {
            driver: self,
            slot,
            waker,
            first_poll: Poll::Pending,
        };
        let taken = plan.take(
            &mut start,
            &mut Context::from_waker(waker.unwrap_or(Waker::noop())),
        );
        (slot, taken, start.first_poll)
    }

    /// Puts a task in the vacant slot, and polls it, or drops it if the call gives no waker.
    pub(super) fn run_new_task(
        &mut self,
        identity: Identity,
        work: Pin<&mut dyn Work<LocalError>>,
        calls_waker: Option<&Waker>,
    ) -> Poll<Outcome<LocalError>> {
        let id = match identity {
            Some((index, _)) => PieceId::new(self.role, index),
            None => PieceId::new(PieceRole::ScopeBody, Position::BODY),
        };
        let timeout = self.settings.task_timeout.filter(|_| identity.is_some());
        let (task, waker) = self.slots.occupy(id, timeout);
        task.location = identity.map(|(_, location)| location);
        self.counts.running += u64::from(identity.is_some());
        self.owner.publish(&self.counts);
        let Some(calls_waker) = calls_waker else {
            return Poll::Ready(self.owner.stop(&mut task.piece, work));
        };
        let cx = &mut Context::from_waker(waker.unwrap_or(calls_waker));
        task.poll(&mut self.owner, work, &self.settings, false, cx)
    }

    /// Returns whether the task has ended.
    #[inline(always)]
    fn poll_task(
        &mut self,
        mut plan: DynPlan<'_, '_>,
        slot: usize,
        is_due: bool,
        cx: &mut Context<'_>,
    ) -> bool {
        self.owner.publish(&self.counts);
        let Some((task, waker)) = self.slots.get(slot) else {
            return false;
        };
        let cx = &mut Context::from_waker(waker.unwrap_or(cx.waker()));
        let work = plan.as_mut().work(task.position(slot));
        let polled = task.poll(&mut self.owner, work, &self.settings, is_due, cx);
        let has_ended = polled.is_ready();
        self.after_poll(plan, slot, polled);
        has_ended
    }

    #[inline(always)]
    fn after_poll(
        &mut self,
        mut plan: DynPlan<'_, '_>,
        slot: usize,
        polled: Poll<Outcome<LocalError>>,
    ) {
        self.is_known_in_time = false;
        if let Poll::Ready(outcome) = polled {
            // With the task still in its slot, so that it is among those that missed the deadline.
            self.is_known_in_time = !self.ctx().may_be_too_late_to_start();
            if !self.is_known_in_time && self.ctx().expire_if_overdue() {
                self.note_missed_deadline(plan.as_mut().close());
            }
            self.end_task(plan.as_mut(), slot, outcome);
        }
        if self.scope.as_ref().is_some_and(|its| its.any_cancelled()) {
            self.drop_cancelled(plan);
        }
    }

    #[inline(always)]
    fn end_task(&mut self, plan: DynPlan<'_, '_>, slot: usize, outcome: Outcome<LocalError>) {
        let task = self.slots.vacate(slot);
        let is_counted = task.index().is_some();
        self.counts.running -= u64::from(is_counted);
        if let Some((dropped, index)) = self.owner.dropped_groups().zip(task.index()) {
            self.ending += u64::from(dropped.defer_end(index));
        }
        let Outcome::Value = outcome else {
            let info = task.info();
            return self.record(plan, info, outcome);
        };
        plan.keep_value(task.position(slot));
        self.counts.succeeded += u64::from(is_counted);
        if matches!(self.method, FanOut::Race | FanOut::Hedge) {
            self.ctx().propagate();
        }
    }
}

/// `Pending`, with a wake-up on its way, if the task's budget is spent. This uses none of it.
#[inline]
fn poll_budget(cx: &mut Context<'_>) -> Poll<()> {
    if coop::has_budget_remaining() {
        return Poll::Ready(());
    }
    coop::poll_proceed(cx).map(drop)
}
