//! What the tasks of one node say of themselves, and how its result must agree with that.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use taskgroup::{Cancelled, Error, ErrorKind, Spawner, TaskId};
use tokio::time::Instant;

use super::Clock;
use super::life::cancelling;
use super::plan::{Finish, Parent, Plan, Shape};
use super::totals::{Totals, bump};
use crate::support::all_of;

pub(super) struct Ledger {
    pub(super) plan: Arc<Plan>,
    /// Such as `3/8/`, for node 8 inside node 3.
    pub(super) name: String,
    inner: Mutex<Vec<Weak<Ledger>>>,
    /// The enclosing node, and the task of it that runs this one.
    outer: Option<(Arc<Ledger>, usize)>,
    pub(super) totals: Arc<Totals>,
    pub(super) clock: Clock,
    /// Its own or an inherited one.
    deadline: Option<Instant>,
    /// The end of a `wait_timeout` or `shutdown`.
    pub(super) wait_ends: Mutex<Option<Instant>>,
    pub(super) running: AtomicUsize,
    pub(super) has_spawned_all: AtomicBool,
    tasks: Vec<Mutex<TaskRecord>>,
    /// The tasks that came to their own end, in order.
    pub(super) ends: Mutex<Vec<Ended>>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct TaskRecord {
    /// Once its group has accepted it.
    pub(super) id: Option<TaskId>,
    pub(super) is_alive: bool,
    pub(super) alive_with_descendants: usize,
    pub(super) is_cancelled_alone: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Ended {
    pub(super) index: usize,
    pub(super) succeeded: bool,
    pub(super) at: Instant,
    /// A graceful task's own result is void after its timeout.
    pub(super) may_be_void: bool,
}

impl Ledger {
    pub(super) fn new(
        plan: Arc<Plan>,
        outer: Option<(Arc<Self>, usize)>,
        totals: Arc<Totals>,
        clock: Clock,
        deadline: Option<Instant>,
    ) -> Arc<Self> {
        let above = outer.as_ref().map_or("", |(outer, _)| &outer.name);
        let ledger = Arc::new(Self {
            name: format!("{above}{}/", bump(&totals.nodes)),
            inner: Mutex::default(),
            tasks: plan.tasks.iter().map(|_| Mutex::default()).collect(),
            plan,
            outer,
            totals,
            clock,
            deadline,
            wait_ends: Mutex::default(),
            running: AtomicUsize::new(0),
            has_spawned_all: AtomicBool::new(false),
            ends: Mutex::default(),
        });
        if let Some((outer, _)) = &ledger.outer {
            outer.inner.lock().unwrap().push(Arc::downgrade(&ledger));
        }
        ledger
    }

    pub(super) fn inner_nodes(&self) -> Vec<Arc<Self>> {
        Vec::from_iter(self.inner.lock().unwrap().iter().filter_map(Weak::upgrade))
    }

    /// The records of a task and of the tasks above it.
    pub(super) fn lineage(&self, index: usize) -> impl Iterator<Item = MutexGuard<'_, TaskRecord>> {
        let tasks = std::iter::successors(Some((self, index)), |(ledger, _)| {
            ledger
                .outer
                .as_ref()
                .map(|(outer, index)| (&**outer, *index))
        });
        tasks.map(|(ledger, index)| ledger.task(index))
    }

    pub(super) fn task(&self, index: usize) -> MutexGuard<'_, TaskRecord> {
        self.tasks[index].lock().unwrap()
    }

    pub(super) fn last_start(&self) -> Option<Instant> {
        let wait_ends = *self.wait_ends.lock().unwrap();
        self.deadline.into_iter().chain(wait_ends).min()
    }

    /// Does nothing if the task has yet to be spawned, or was refused.
    pub(super) fn cancel_task(&self, group: &Spawner<usize>, index: usize) {
        let task = *self.task(index);
        let Some(id) = task.id else { return };
        self.task(index).is_cancelled_alone = true;
        let was_unfinished = cancelling(|| group.cancel_task(id));
        let agrees = self.clock == Clock::Real || was_unfinished == task.is_alive;
        check!(self, "`cancel_task` knows whether a task has ended", agrees);
        (self.totals.cancelled_alone).fetch_add(was_unfinished.into(), SeqCst);
    }

    /// Whether the wait saw every task to its end, which is then checked.
    fn check_ended<'a>(&self, mut errors: impl Iterator<Item = &'a Error>) -> bool {
        if errors.any(|error| !error.still_running().is_empty()) {
            bump(&self.totals.gave_up);
            return false;
        }
        let has_ended = |index| self.task(index).alive_with_descendants == 0;
        check!(
            self,
            "no descendant is alive",
            (0..self.tasks.len()).all(has_ended)
        );
        true
    }

    /// Every task is among `present`, unless its failure was logged or it was `left_out`.
    fn check_none_is_missing(&self, present: &[usize], left_out: impl Fn(usize) -> bool) {
        let ends = self.ends.lock().unwrap();
        for index in 0..self.plan.tasks.len() {
            let end = ends.iter().find(|end| end.index == index);
            let may_have_failed = match end {
                Some(end) => !end.succeeded || end.may_be_void,
                // By a timeout, which it would not know of.
                None => self.plan.task_timeout.is_some() || self.plan.is_graceful(index),
            };
            let excused =
                (self.plan.only_logs() && may_have_failed) || (end.is_none() && left_out(index));
            let times = present.iter().filter(|&&each| each == index).count();
            check!(
                self,
                "no work is missing",
                times == 1 || (times == 0 && excused)
            );
        }
    }

    /// For a group that gave each task's own outcome.
    pub(super) fn check_each(&self, results: &[Result<usize, Error>], is_in_spawn_order: bool) {
        let indices = Vec::from_iter(results.iter().filter_map(index_of));
        let is_in_order = !is_in_spawn_order || indices.is_sorted();
        check!(self, "wait_all goes by spawn order", is_in_order);
        if !self.check_ended(results.iter().filter_map(|result| result.as_ref().err())) {
            return;
        }
        self.check_none_is_missing(&indices, |_| false);
        for end in self.ends.lock().unwrap().iter() {
            let has_value = results.iter().flatten().any(|&value| value == end.index);
            let agrees = has_value == end.succeeded || end.may_be_void;
            check!(self, "no value is dropped", agrees);
        }
    }

    pub(super) fn check_stream(&self, results: &[Result<usize, Error>]) {
        let values = Vec::from_iter(results.iter().flatten().copied());
        check!(self, "values go by input order", values.is_sorted());
        let errors = results.iter().filter_map(|result| result.as_ref().err());
        if self.check_ended(errors) && values.len() == results.len() {
            self.check_none_is_missing(&values, |_| false);
        }
    }

    /// For a node that gave one result, whose error this passes on. A shutdown and a group with
    /// handles have no values, and a fan-out does not show its `cause`.
    pub(super) fn check_result(
        &self,
        result: Result<Option<Vec<usize>>, Error>,
        cause: Option<Cancelled>,
    ) -> Option<Error> {
        let error = result.as_ref().err();
        error.inspect(|error| self.totals.receive(error));
        if !self.check_ended(error.into_iter()) {
            return None;
        }
        let reported = Vec::from_iter(error.into_iter().flat_map(all_of));
        self.check_failures(&reported);
        self.check_deadline(&reported);
        match &result {
            Ok(None) => {}
            Ok(Some(values)) => {
                check!(self, "values go by spawn order", values.is_sorted());
                self.check_none_is_missing(values, |index| self.task(index).is_cancelled_alone);
            }
            Err(error) if error.kind() == ErrorKind::Cancelled => self.check_cancelled(error),
            Err(_) => {}
        }
        // With a parent, the cause may be an ancestor's task, which is no part of this result.
        let cause = cause.filter(|_| self.plan.parent == Parent::None);
        if let Some(culprit) = cause.as_ref().and_then(Cancelled::failed_task) {
            let first = reported.iter().find_map(|error| error.task());
            check!(
                self,
                "the cause is the first failure",
                first == Some(culprit)
            );
        }
        result.err()
    }

    fn check_cancelled(&self, error: &Error) {
        check!(self, "Cancelled hides nothing", error.others().is_empty());
        let plan = &self.plan;
        let can_be = plan.cancel_after.is_some() || plan.parent != Parent::None;
        check!(self, "`cancel_task` does not cancel the group", can_be);
        let is_shutdown = matches!(plan.shape, Shape::Group(Finish::Shutdown { .. }));
        check!(
            self,
            "being cancelled is a shutdown's success",
            !is_shutdown
        );
    }

    /// The errors and panics that the result must have.
    fn failures(&self) -> Vec<Ended> {
        let mut ends = self.ends.lock().unwrap().clone();
        ends.retain(|end| !end.succeeded && !end.may_be_void && !self.plan.only_logs());
        ends
    }

    fn check_failures(&self, reported: &[&Error]) {
        let ends = self.ends.lock().unwrap().clone();
        let is_void = |index| ends.iter().any(|end| end.index == index && end.may_be_void);
        let is_own =
            |error: &&&Error| matches!(error.kind(), ErrorKind::Failed | ErrorKind::Panicked);
        let own = reported.iter().filter(is_own).filter_map(|it| blamed(it));
        let mut own = Vec::from_iter(own.filter(|&index| !is_void(index)));
        let mut expected = Vec::from_iter(self.failures().iter().map(|end| end.index));
        if self.clock == Clock::Real {
            own.sort();
            expected.sort();
        }
        check!(self, "every failure is returned, in order", own == expected);
    }

    fn check_deadline(&self, reported: &[&Error]) {
        // On the real clock, the end of a wait is no deadline for the tasks that have started.
        let deadline = match self.clock {
            Clock::Paused => self.last_start(),
            Clock::Real => self.deadline,
        };
        let Some(deadline) = deadline else { return };
        let missed_at = reported.iter().position(|error| error.task().is_none());
        let any_is_late = self
            .ends
            .lock()
            .unwrap()
            .iter()
            .any(|end| end.at > deadline);
        let agrees = !any_is_late || missed_at.is_some();
        check!(self, "a late end is a missed deadline", agrees);

        // An ancestor's wait can expire the node without showing in its deadline.
        let is_certain = self.clock == Clock::Paused && self.plan.parent == Parent::None;
        let Some(missed_at) = missed_at.filter(|_| is_certain) else {
            return;
        };
        for end in self.failures().iter().filter(|end| end.at != deadline) {
            let is_before = (reported[..missed_at].iter()).any(|it| blamed(it) == Some(end.index));
            let agrees = is_before == (end.at < deadline);
            check!(self, "the deadline is ranked by its time", agrees);
        }
    }
}

fn blamed(error: &Error) -> Option<usize> {
    Some(error.task()?.id().index())
}

fn index_of(result: &Result<usize, Error>) -> Option<usize> {
    result.as_ref().map_or_else(blamed, |&index| Some(index))
}
