//! The future of every in-place call. It polls the tasks that its `Plan` supplies, under the
//! settings that a group would apply, and ranks their outcomes as a group does.

use std::fmt::Debug;
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;
use tokio::task::coop;

use super::plan::Plan;
use super::slots::Slots;
use super::task::{Action, Start, Step, Taken};
use crate::ctx::{Cancelled, Ctx, Source, Waiter};
use crate::error::{Error, Panic, Stop};
use crate::group::Builder;
use crate::shim::Instant;
use crate::task::{TaskId, TaskInfo};
use crate::time::{Timer, earlier};
use crate::work::{Ending, OnError, Outcome, Outcomes, Settings};

pin_project! {
    pub(super) struct Call<P, E>
    where
        P: Plan<E>,
        E: Debug,
    {
        #[pin]
        plan: P,
        phase: Phase<E>,
    }

    impl<P, E> PinnedDrop for Call<P, E>
    where
        P: Plan<E>,
        E: Debug,
    {
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            if let Phase::Running(state) = this.phase {
                state.ctx().cancel();
                state.stop(this.plan).discard(None);
            }
        }
    }
}

#[expect(
    clippy::large_enum_variant,
    reason = "a call is running for most of its life"
)]
enum Phase<E> {
    Unstarted(Builder),
    Running(State<E>),
    Ended,
}

struct State<E> {
    settings: Settings,
    /// How many more tasks the limit lets start.
    room: usize,
    /// Holds the call's context, which is the only record of being stopped.
    cancellation: Waiter<Ctx>,
    /// The same context, for `Ctx::current`.
    source: Source,
    /// For all the tasks' timeouts, and for `not_before`.
    timer: Timer,
    not_before: Option<Instant>,
    slots: Slots,
    outcomes: Outcomes<(), E>,
    ended: usize,
    input_ended: bool,
    /// The budget ran out before the input had its turn.
    input_goes_first: bool,
    /// No user code has run since the clock was found to be before the deadline.
    is_known_in_time: bool,
    has_missed_deadline: bool,
}

impl<P: Plan<E>, E: Debug> Call<P, E> {
    #[inline]
    pub(super) fn new(builder: Builder, plan: P) -> Self {
        let phase = Phase::Unstarted(builder);
        Self { plan, phase }
    }
}

impl<P: Plan<E>, E: Debug> Future for Call<P, E> {
    type Output = Result<P::Output, Error<E>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        if let Phase::Unstarted(builder) = this.phase {
            *this.phase = Phase::Running(State::new(mem::take(builder)));
        }
        let Phase::Running(state) = this.phase else {
            panic!("an in-place call was polled after its end")
        };
        ready!(state.poll(this.plan.as_mut(), cx));
        let ending = state.stop(this.plan.as_mut());
        *this.phase = Phase::Ended;
        Poll::Ready(this.plan.finish(ending))
    }
}

impl<E: Debug> State<E> {
    #[inline]
    fn new(mut builder: Builder) -> Self {
        let ctx = builder.take_ctx();
        Self {
            settings: builder.settings,
            room: builder.limit.unwrap_or(usize::MAX),
            source: Some(ctx.clone()),
            // A timed wait above us is not a part of the deadline.
            is_known_in_time: !ctx.has_wait_limit(),
            cancellation: Waiter::new(ctx),
            timer: Timer::new(),
            not_before: None,
            slots: Slots::default(),
            outcomes: Outcomes::new(),
            ended: 0,
            input_ended: false,
            input_goes_first: false,
            has_missed_deadline: false,
        }
    }

    #[inline]
    fn ctx(&self) -> &Ctx {
        self.cancellation.ctx()
    }

    #[inline]
    fn is_over(&self) -> bool {
        self.ctx().marked().is_some() || (self.input_ended && self.slots.running() == 0)
    }

    /// Ready once all the work has ended, or must be stopped.
    fn poll<P: Plan<E>>(&mut self, mut plan: Pin<&mut P>, cx: &mut Context<'_>) -> Poll<()> {
        self.slots.begin_pass();
        loop {
            let had_budget = self.run_pass(plan.as_mut(), cx).is_ready();
            self.is_known_in_time = false;
            if self.is_over() {
                return Poll::Ready(());
            }
            if !had_budget {
                return Poll::Pending;
            }
            let timeout = self.slots.next_timeout().map(|(deadline, _)| deadline);
            let next = earlier(timeout, self.not_before);
            if next.is_none_or(|at| self.timer.poll_until(at, cx).is_pending()) {
                self.slots.register(cx.waker());
                return self.cancellation.poll(cx).map(drop);
            }
        }
    }

    /// Gives a turn to each task that is due or was woken, and starts what there is room for.
    /// `Pending` means that the budget has run out, and that the caller will be woken.
    fn run_pass<P: Plan<E>>(&mut self, mut plan: Pin<&mut P>, cx: &mut Context<'_>) -> Poll<()> {
        while let Some((deadline, slot)) = self.slots.next_timeout() {
            if deadline > Instant::now() || self.is_over() {
                break;
            }
            ready!(poll_budget(cx));
            self.poll_task(plan.as_mut(), slot, true, cx);
        }
        if mem::take(&mut self.input_goes_first) {
            ready!(self.fill(plan.as_mut(), cx));
        }
        self.input_goes_first = true;
        while !self.is_over() {
            ready!(poll_budget(cx));
            let Some(slot) = self.slots.next_to_poll() else {
                break;
            };
            if self.poll_task(plan.as_mut(), slot, false, cx) {
                self.input_goes_first = false;
                ready!(self.fill(plan.as_mut(), cx));
            }
        }
        self.input_goes_first = false;
        self.fill(plan, cx)
    }

    /// Starts tasks while there is room and input.
    #[inline]
    fn fill<P: Plan<E>>(&mut self, mut plan: Pin<&mut P>, cx: &mut Context<'_>) -> Poll<()> {
        self.not_before = None;
        while self.room > 0 && !self.input_ended && self.ctx().marked().is_none() {
            if !mem::take(&mut self.is_known_in_time) && self.ctx().is_too_late_to_start() {
                break;
            }
            let budget = ready!(coop::poll_proceed(cx));
            let (slot, taken) = self.take(plan.as_mut(), cx);
            match taken {
                Taken::Task => {
                    budget.made_progress();
                    self.room -= usize::from(!self.slots.occupy().is_body());
                    self.input_ended = plan.is_known_empty();
                    self.poll_task(plan.as_mut(), slot, false, cx);
                }
                Taken::Panicked(panic) => {
                    budget.made_progress();
                    self.ended += 1;
                    let info = self.slots.vacant().1.info();
                    self.fail(info, Error::panicked(panic));
                }
                Taken::InputPanicked(panic) => self.fail_input(panic),
                Taken::NotBefore(at) => {
                    self.not_before = Some(at);
                    break;
                }
                Taken::Pending => break,
                Taken::Ended => self.input_ended = true,
            }
        }
        Poll::Ready(())
    }

    #[inline(always)]
    fn take<P: Plan<E>>(&mut self, plan: Pin<&mut P>, cx: &mut Context<'_>) -> (usize, Taken) {
        let running = self.slots.running();
        let (slot, task) = self.slots.vacant();
        let start = Start {
            task,
            ctx: self.cancellation.ctx(),
            source: &mut self.source,
            task_timeout: &self.settings.task_timeout,
            running,
            ended: self.ended,
        };
        (slot, plan.take(slot, start, cx))
    }

    /// Returns whether the task has ended.
    #[inline]
    fn poll_task<P: Plan<E>>(
        &mut self,
        mut plan: Pin<&mut P>,
        slot: usize,
        is_due: bool,
        cx: &mut Context<'_>,
    ) -> bool {
        let Some((task, waker)) = self.slots.get(slot) else {
            return false;
        };
        let cx = &mut Context::from_waker(waker.unwrap_or(cx.waker()));
        let (source, action) = (&mut self.source, Action::Poll { cx, is_due });
        self.is_known_in_time = false;
        let step = Step {
            task,
            source,
            action,
        };
        let Poll::Ready(outcome) = plan.as_mut().step(slot, step) else {
            return false;
        };
        // With the task still in its slot, so that it is among those that missed the deadline.
        self.is_known_in_time = !self.ctx().may_be_too_late_to_start();
        if !self.is_known_in_time && self.ctx().has_missed_deadline() {
            self.note_missed_deadline(plan.close());
        }
        let task = self.slots.vacate(slot);
        self.room += usize::from(!task.is_body());
        self.ended += 1;
        match outcome {
            Outcome::Value(()) if P::IS_RACE => {
                self.outcomes.push_value(TaskId(0), ());
                self.ctx().announce();
            }
            Outcome::Value(()) => {}
            other => {
                let info = task.info();
                self.record(info, other);
            }
        }
        true
    }

    #[cold]
    fn record(&mut self, task: Option<TaskInfo>, outcome: Outcome<(), E>) {
        self.is_known_in_time = false;
        let outcome = outcome.unless_echo(|| Stop::of(self.ctx()));
        match (outcome, task) {
            (Outcome::Failure(error), task) => self.fail(task, error),
            (Outcome::Stopped, Some(task)) => self.outcomes.push_stopped(task),
            _ => {}
        }
    }

    fn fail(&mut self, task: Option<TaskInfo>, error: Error<E>) {
        let error = task.into_iter().fold(error, Error::in_task);
        if let Some(error) = self.settings.apply_policy(error) {
            self.keep(error);
        }
    }

    /// Kept under every policy: the rest of the input is missing.
    #[cold]
    fn fail_input(&mut self, panic: Panic) {
        self.input_ended = true;
        let item = self.slots.vacant().1.info();
        let error = item
            .into_iter()
            .fold(Error::panicked(panic), Error::in_task);
        let error = error.in_group(self.settings.name.as_ref());
        error.log_occurred();
        self.keep(error);
    }

    fn keep(&mut self, error: Error<E>) {
        let cause = (error.task().cloned()).map_or(Cancelled::PLAIN, Cancelled::by_failure_of);
        self.outcomes.push_failure(error);
        if self.settings.on_error == OnError::Cancel {
            self.ctx().mark(&cause);
            self.ctx().announce();
        }
    }

    #[cold]
    fn note_missed_deadline(&mut self, waiting: Vec<TaskInfo>) {
        let has_work = self.slots.running() > 0 || !waiting.is_empty();
        if mem::replace(&mut self.has_missed_deadline, true) || !has_work {
            return;
        }
        let running = self.slots.list().into_iter().filter_map(|(_, info)| info);
        let unfinished = Vec::from_iter(running.chain(waiting));
        let error = Error::<E>::missed_deadline(unfinished.clone());
        error.in_group(self.settings.name.as_ref()).log_occurred();
        self.outcomes.push_missed_deadline(unfinished);
    }

    /// Drops what is left of the work, and gives up the outcomes.
    #[inline]
    fn stop<P: Plan<E>>(&mut self, mut plan: Pin<&mut P>) -> Ending<(), E> {
        let cause = self.ctx().marked().cloned();
        // Not left to the outcomes: a destructor's panic replaces `Stopped`, and may be only logged.
        let stops_tasks = self.slots.running() > 0;
        match &cause {
            Some(cause) => self.drop_tasks(plan.as_mut(), cause),
            None => {
                self.source = None;
                if self.ctx().is_shared() {
                    self.ctx().announce();
                }
            }
        }
        let cause = cause.unwrap_or(Cancelled::PLAIN);
        let outcomes = mem::replace(&mut self.outcomes, Outcomes::new());
        let mut ending = Ending::new(outcomes, cause, self.settings.name.take());
        ending.on_error = self.settings.on_error;
        ending.is_cut_short = stops_tasks || (!self.input_ended && plan.has_input_left());
        ending
    }

    #[cold]
    fn drop_tasks<P: Plan<E>>(&mut self, mut plan: Pin<&mut P>, cause: &Cancelled) {
        // The cause may be set and not yet announced: let the tasks' destructors see it.
        self.ctx().announce();
        let waiting = plan.as_mut().close();
        let unstarted = waiting.len();
        if cause.is_timeout() {
            self.note_missed_deadline(waiting);
        }
        for (slot, _) in self.slots.list() {
            self.drop_task(plan.as_mut(), slot, cause);
        }
        for _ in 0..unstarted {
            let cx = &mut Context::from_waker(std::task::Waker::noop());
            if let (slot, Taken::Task) = self.take(plan.as_mut(), cx) {
                self.slots.occupy();
                self.drop_task(plan.as_mut(), slot, cause);
            }
        }
    }

    fn drop_task<P: Plan<E>>(&mut self, plan: Pin<&mut P>, slot: usize, cause: &Cancelled) {
        let Some((task, _)) = self.slots.get(slot) else {
            return;
        };
        let (source, action) = (&mut self.source, Action::Drop(cause));
        let step = Step {
            task,
            source,
            action,
        };
        if let Poll::Ready(outcome) = plan.step(slot, step) {
            let info = self.slots.vacate(slot).info();
            self.record(info, outcome);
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
