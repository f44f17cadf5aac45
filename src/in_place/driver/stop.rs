//! What the driver does about failures, a missed deadline and a cancellation.

use std::mem;
use std::task::Poll;

use super::{Driver, DynPlan, Stopped};
use crate::base::{Name, Panic, TaskInfo, catch_and_log};
use crate::ctx::Cancelled;
use crate::engine::PieceId;
use crate::error::{Error, Stop};
use crate::in_place::incidents::{Incident, into_outcomes};
use crate::report::{Overdue, OwnerKind, Snapshot};
use crate::work::{Ending, LocalError, OnError, Outcome};

impl Driver {
    #[cold]
    pub(super) fn record(
        &mut self,
        plan: DynPlan<'_, '_>,
        task: Option<TaskInfo>,
        outcome: Outcome<LocalError>,
    ) {
        self.is_known_in_time = false;
        match (outcome.unless_echo(|| Stop::of(self.ctx())), task) {
            (Outcome::Failure(error), task) => {
                self.counts.failed += u64::from(task.is_some());
                let error = task.into_iter().fold(error, Error::in_task);
                if let Some(error) = self.settings.apply_policy(error, self.owner.node_of_call()) {
                    self.keep(plan, error);
                }
            }
            (Outcome::Stopped, Some(task)) => {
                self.counts.stopped += 1;
                // Otherwise its handle has cancelled it.
                if self.ctx().stored_cause().is_some() {
                    self.incidents.push(Incident::Stopped(task));
                }
            }
            _ => {}
        }
    }

    #[cold]
    pub(super) fn fail_input(&mut self, plan: DynPlan<'_, '_>, panic: Panic, index: usize) {
        self.input_ended = true;
        let item = Some(TaskInfo::new(index, None, self.location));
        let error = (self.settings).input_failure(panic, item, self.owner.node_of_call());
        self.keep(plan, error);
    }

    fn keep(&mut self, plan: DynPlan<'_, '_>, error: Error<LocalError>) {
        let cause = (error.task().cloned()).map_or(Cancelled::PLAIN, Cancelled::by_failure_of);
        plan.failures().push(error);
        self.incidents.push(Incident::Failure);
        if self.settings.on_error == OnError::Cancel {
            self.ctx().set_cause(&cause);
            self.ctx().propagate();
        }
    }

    #[cold]
    pub(super) fn note_missed_deadline(&mut self, waiting: Vec<TaskInfo>) {
        let has_work = self.slots.running() > 0 || !waiting.is_empty();
        if mem::replace(&mut self.has_missed_deadline, true) || !has_work {
            return;
        }
        self.counts.queued = waiting.len() as u64;
        let overdue = self.overdue(self.settings.name.as_ref());
        let running = self.slots.list().into_iter().filter_map(|(_, info)| info);
        let unfinished = Vec::from_iter(running.chain(waiting));
        let error =
            Error::<LocalError>::missed_deadline(unfinished.clone()).overdue(Some(&overdue));
        error.in_group(self.settings.name.as_ref()).log_occurred();
        self.incidents
            .push(Incident::MissedDeadline(Box::new((unfinished, overdue))));
    }

    #[cold]
    pub(super) fn overdue(&self, name: Option<&Name>) -> Overdue {
        let kind = OwnerKind::InPlace(self.method);
        let head = Snapshot::owner(kind, name, self.location, self.counts);
        Overdue::of_call(head, &self.owner, None)
    }

    /// Drops a scope's tasks whose handles have cancelled them.
    pub(super) fn drop_cancelled(&mut self, mut plan: DynPlan<'_, '_>) {
        // A destructor may cancel more.
        while let Some(mut indices) = self.scope.as_ref().and_then(|its| its.take_cancelled()) {
            self.is_known_in_time = false;
            let all = indices.len();
            let drop_queued = || plan.as_mut().drop_queued(&mut indices);
            self.owner.dropping(PieceId::OWNER, drop_queued);
            self.counts.stopped += (all - indices.len()) as u64;
            for index in indices {
                if let Some(slot) = self.slots.find(index) {
                    self.drop_task(plan.as_mut(), slot);
                }
            }
        }
    }

    /// Drops what is left of the work.
    pub(super) fn stop(&mut self, plan: DynPlan<'_, '_>) {
        // A handle can outlive the call, and must not keep the caller's task in memory.
        self.scope.iter().for_each(|its| drop(its.call.take()));
        let cause = self.ctx().stored_cause().cloned();
        // Not left to the outcomes: a destructor's panic replaces `Stopped`, and may be only logged.
        let is_cut_short = self.slots.running() > 0 || (!self.input_ended && plan.has_input_left());
        if let Some(cause) = &cause {
            self.drop_tasks(plan, cause);
        }
        self.stopped = Some(Stopped {
            cause: cause.unwrap_or(Cancelled::PLAIN),
            is_cut_short,
            give_up: None,
        });
    }

    pub(super) fn ending(&mut self, plan: DynPlan<'_, '_>) -> Ending<LocalError> {
        let Stopped {
            cause,
            is_cut_short,
            ..
        } = self.stopped.take().expect("it has been stopped");
        let mut outcomes = into_outcomes(mem::take(&mut self.incidents), plan.failures());
        if self.counts.succeeded > 0 {
            // Only a race asks, and only whether there is one.
            outcomes.push_value();
        }
        let mut ending = Ending::new(outcomes, cause, self.settings.name.take());
        (ending.on_error, ending.is_cut_short) = (self.settings.on_error, is_cut_short);
        ending
    }

    #[cold]
    fn drop_tasks(&mut self, mut plan: DynPlan<'_, '_>, cause: &Cancelled) {
        // The cause may be set and not yet propagated: let the tasks' destructors see it.
        self.ctx().propagate();
        let waiting = plan.as_mut().close();
        let unstarted = waiting.len();
        if cause.is_timeout() {
            self.note_missed_deadline(waiting);
        }
        for (slot, _) in self.slots.list() {
            self.drop_task(plan.as_mut(), slot);
        }
        for _ in 0..unstarted {
            if let (slot, _, Poll::Ready(outcome)) = self.take(plan.as_mut(), None) {
                self.end_task(plan.as_mut(), slot, outcome);
            }
        }
        (self.owner).dropping(PieceId::OWNER, || catch_and_log(|| plan.drop_input()));
    }

    fn drop_task(&mut self, mut plan: DynPlan<'_, '_>, slot: usize) {
        if let Some((task, _)) = self.slots.get(slot) {
            let work = plan.as_mut().work(task.position(slot));
            let outcome = self.owner.stop(&mut task.piece, work);
            self.end_task(plan, slot, outcome);
        }
    }
}
