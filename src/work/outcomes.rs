//! What finished work has left behind, and how that is ranked into one result.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Debug;

use super::settings::OnError;
use crate::base::{Name, ShrinkIfEmpty, TaskId, TaskInfo};
use crate::ctx::Cancelled;
use crate::error::{Error, ErrorKind, Reason};
use crate::report::Overdue;

/// Outcomes that nobody has collected, in the order they happened. Values are only counted.
pub(crate) struct Outcomes<E> {
    values: usize,
    values_taken: usize,
    /// Most work has none, and is cheaper to move and to drop without them.
    errors: Option<Box<Errors<E>>>,
}

struct Errors<E> {
    /// Each with the number of values that came before it.
    stored: VecDeque<(usize, StoredError<E>)>,
    taken: usize,
    /// The number of errors that came before a missed deadline, and the tasks that missed it.
    missed: Option<(usize, Vec<TaskInfo>)>,
    overdue: Option<Overdue>,
}

impl<E> Default for Errors<E> {
    fn default() -> Self {
        Self {
            stored: VecDeque::new(),
            taken: 0,
            missed: None,
            overdue: None,
        }
    }
}

enum StoredError<E> {
    Failure(Error<E>),
    /// Not an `Error` yet: a cancellation may stop a million tasks, and a wait reports one error.
    Stopped(TaskInfo),
    /// Stopped by `cancel_task`, or by a sibling's failure that it passed on. Neither is an error for
    /// the group.
    StoppedAlone(Box<(TaskInfo, Cancelled)>),
}

/// The oldest outcome.
pub(crate) enum Collected<E> {
    /// The oldest of the values, which are kept elsewhere.
    Value,
    Error(Error<E>),
}

impl<E> Outcomes<E> {
    pub(crate) fn new() -> Self {
        Self {
            values: 0,
            values_taken: 0,
            errors: None,
        }
    }

    pub(crate) fn push_value(&mut self) {
        self.values += 1;
    }

    pub(crate) fn push_failure(&mut self, error: Error<E>) {
        self.push_error(StoredError::Failure(error));
    }

    pub(crate) fn push_stopped(&mut self, task: TaskInfo) {
        self.push_error(StoredError::Stopped(task));
    }

    pub(crate) fn push_stopped_alone(&mut self, task: TaskInfo, cause: Cancelled) {
        self.push_error(StoredError::StoppedAlone(Box::new((task, cause))));
    }

    fn push_error(&mut self, error: StoredError<E>) {
        let after = self.values_taken + self.values;
        self.errors
            .get_or_insert_default()
            .stored
            .push_back((after, error));
    }

    pub(crate) fn push_missed_deadline(&mut self, unfinished: Vec<TaskInfo>) {
        let errors = self.errors.get_or_insert_default();
        errors.missed = Some((errors.taken + errors.stored.len(), unfinished));
    }

    /// What was unfinished at the deadline.
    pub(crate) fn overdue(&mut self) -> &mut Option<Overdue> {
        &mut self.errors.get_or_insert_default().overdue
    }

    fn errors(&self) -> usize {
        self.errors.as_ref().map_or(0, |errors| errors.stored.len())
    }

    pub(crate) fn has_errors(&self) -> bool {
        self.errors() > 0
    }

    /// How many outcomes `pop` has to give.
    pub(crate) fn len(&self) -> usize {
        self.values + self.errors()
    }

    /// The oldest outcome. `cause` is the group's, which is set if any task was stopped.
    pub(crate) fn pop(&mut self, cause: Option<&Cancelled>) -> Option<Collected<E>> {
        let is_next = |errors: &&mut Box<Errors<E>>| matches!(errors.stored.front(), Some((after, _)) if *after <= self.values_taken);
        let Some(errors) = self.errors.as_mut().filter(is_next) else {
            self.values = self.values.checked_sub(1)?;
            self.values_taken += 1;
            return Some(Collected::Value);
        };
        errors.taken += 1;
        let cause = cause.unwrap_or(&Cancelled::PLAIN);
        let (_, error) = errors.stored.pop_front()?;
        errors.stored.shrink_if_empty();
        if cause.is_timeout() && matches!(error, StoredError::Stopped(_)) {
            errors.missed = None;
        }
        Some(Collected::Error(
            error.into_error(cause, errors.overdue.as_ref()),
        ))
    }

    /// The caller has been told of the deadline in another way.
    pub(crate) fn forget_missed_deadline(&mut self) {
        self.errors
            .iter_mut()
            .for_each(|errors| errors.missed = None);
    }
}

impl<E> StoredError<E> {
    fn into_error(self, cause: &Cancelled, overdue: Option<&Overdue>) -> Error<E> {
        match self {
            Self::Failure(error) => error,
            Self::Stopped(task) if cause.is_timeout() => {
                let overdue = overdue.map(|all| all.of_task(&task));
                let error = Error::missed_deadline(vec![task.clone()]).in_task(task);
                error.overdue(overdue.as_ref())
            }
            Self::Stopped(task) => Error::stopped(cause.clone()).in_task(task),
            Self::StoppedAlone(stop) => Error::stopped(stop.1).in_task(stop.0),
        }
    }
}

/// All there is to know about a group that has ended, or that its wait has given up on.
pub(crate) struct Ending<E> {
    pub(crate) outcomes: Outcomes<E>,
    pub(crate) cause: Cancelled,
    pub(crate) group: Option<Name>,
    pub(crate) on_error: OnError,
    pub(crate) spawned: usize,
    /// The group's own tasks, then those of its descendants.
    pub(crate) still_running: Vec<TaskInfo>,
    pub(crate) own_still_running: usize,
    /// Some work never became a task, so a stop is an error even if it stopped no task.
    pub(crate) is_cut_short: bool,
}

impl<E: Debug> Ending<E> {
    pub(crate) fn new(outcomes: Outcomes<E>, cause: Cancelled, group: Option<Name>) -> Self {
        Self {
            outcomes,
            cause,
            group,
            on_error: OnError::default(),
            spawned: 0,
            still_running: Vec::new(),
            own_still_running: 0,
            is_cut_short: false,
        }
    }

    /// The result of a race, which is `Ok` if the value that came first has won. It has not if it
    /// came after the deadline, or a loser could not be stopped. If it has, the losers' failures
    /// are logged.
    pub(crate) fn into_race_result(self) -> Result<(), Error<E>> {
        let was_in_time = !self.cause.is_timeout() && self.still_running.is_empty();
        let has_value = self.outcomes.values > 0;
        match self.into_result() {
            Ok(()) if has_value => Ok(()),
            Ok(()) => Err(Error::new(Reason::EmptyRace)),
            Err(losers) if has_value && was_in_time => {
                losers.log_superseded();
                losers.drop_and_log_panics();
                Ok(())
            }
            Err(error) => Err(error),
        }
    }

    /// Logs the failures, for a group that nobody will wait for. `outer` is the cause of the
    /// enclosing work, if that has been cancelled.
    pub(crate) fn discard(self, outer: Option<Cancelled>) {
        let group = self.group.clone();
        match (self.into_shutdown_result(), outer) {
            (Err(error), _) => error.discard_unreturned(),
            (Ok(()), Some(cause)) => Error::<E>::stopped(cause)
                .in_group(group.as_ref())
                .log_stop(),
            (Ok(()), None) => {}
        }
    }

    /// The result of a wait, without the values.
    pub(crate) fn into_result(self) -> Result<(), Error<E>> {
        let is_complete = self.still_running.is_empty() && !self.is_cut_short;
        if is_complete && self.outcomes.errors.is_none() {
            return Ok(());
        }
        self.rank().map_or(Ok(()), Err)
    }

    /// Takes in how the groups that the work dropped have ended.
    pub(crate) fn add_dropped_groups<Never>(&mut self, dropped: Ending<Never>) {
        let ours = self
            .outcomes
            .errors
            .as_mut()
            .and_then(|it| it.missed.as_mut());
        match (ours, dropped.outcomes.errors.and_then(|it| it.missed)) {
            (Some((_, ours)), Some((_, theirs))) => ours.extend(theirs),
            (None, Some((_, theirs))) => self.outcomes.push_missed_deadline(theirs),
            (_, None) => {}
        }
        self.still_running.extend(dropped.still_running);
    }

    /// The result of a shutdown, for which being cancelled is success.
    pub(crate) fn into_shutdown_result(self) -> Result<(), Error<E>> {
        match self.into_result() {
            Err(error) if error.kind() == ErrorKind::Cancelled => Ok(()),
            result => result,
        }
    }

    /// Ranks what went wrong: failures and a missed deadline as they came, then a cancellation.
    #[cold]
    fn rank(self) -> Option<Error<E>> {
        let Errors {
            stored: errors,
            taken,
            mut missed,
            overdue,
        } = *self.outcomes.errors.unwrap_or_default();
        let missed_deadline = |tasks| {
            let error = Error::missed_deadline(tasks).overdue(overdue.as_ref());
            error.in_group(self.group.as_ref())
        };
        let deadline_is_listed = missed.is_some();
        let (mut failures, mut stopped, mut any_stopped) =
            (Vec::new(), Vec::new(), self.is_cut_short);
        for (position, (_, stored)) in (taken..).zip(errors) {
            let due = missed.take_if(|(after, _)| *after <= position);
            failures.extend(due.map(|(_, tasks)| missed_deadline(tasks)));
            match stored {
                StoredError::Failure(error) => failures.push(error),
                StoredError::Stopped(task) if self.cause.is_timeout() => stopped.push(task),
                StoredError::Stopped(_) => any_stopped = true,
                StoredError::StoppedAlone(_) => {}
            }
        }
        failures.extend(missed.map(|(_, tasks)| missed_deadline(tasks)));
        // Tasks refused after the deadline missed it too, as did those left over by `join_next`.
        stopped.extend_from_slice(&self.still_running);
        // So did work that was never taken, even if the deadline came while nothing was running.
        let left_work = self.is_cut_short && self.cause.is_timeout();
        if !deadline_is_listed && (left_work || !stopped.is_empty()) {
            failures.push(missed_deadline(stopped));
        }

        let mut failures = failures.into_iter();
        let error = match failures.next() {
            Some(first) => Some(
                first
                    .followed_by(failures)
                    .with_still_running(self.still_running),
            ),
            None => any_stopped.then(|| Error::stopped(self.cause).in_group(self.group.as_ref())),
        };
        // A sibling's reaction to a failure can come first, and so hide it.
        match self.on_error {
            OnError::Cancel => error.map(Error::warning_of_unread_others),
            _ => error,
        }
    }

    /// Each task's outcome in spawn order, then one error for descendants that are still running.
    /// `ids` are those of the values, in order, unless the values are zero-sized.
    pub(crate) fn into_each(mut self, ids: &[TaskId]) -> Vec<Collected<E>> {
        let descendants = self.still_running.split_off(self.own_still_running);
        let Errors {
            stored, overdue, ..
        } = self.outcomes.errors.map(|it| *it).unwrap_or_default();
        let (group, overdue) = (self.group.as_ref(), overdue.as_ref());
        let mut errors: BTreeMap<Option<TaskId>, Error<E>> = BTreeMap::new();
        for (_, stored) in stored {
            let error = stored.into_error(&self.cause, overdue).in_group(group);
            errors.insert(error.task().map(TaskInfo::id), error);
        }
        for task in self.still_running {
            let id = Some(task.id());
            let timed_out =
                || StoredError::Stopped(task.clone()).into_error(&Cancelled::DEADLINE, overdue);
            let error = errors.remove(&id).unwrap_or_else(timed_out).in_group(group);
            errors.insert(id, error.with_still_running(vec![task]));
        }

        let values = self.outcomes.values;
        // Zero-sized values have lost their places. Take the tasks that are absent, because they
        // were handed out or logged, to be the earliest.
        let absent = self.spawned - values - errors.len();
        let mut each = Vec::with_capacity(values + errors.len());
        let mut values = (0..values).map(|_| Collected::Value);
        for (errors_before, (id, error)) in errors.into_iter().enumerate() {
            let id = id.expect("only a task's failure is stored");
            let values_before = if ids.is_empty() {
                id.index().saturating_sub(errors_before + absent)
            } else {
                ids.partition_point(|value| *value < id)
            };
            let missing = (errors_before + values_before).saturating_sub(each.len());
            each.extend(values.by_ref().take(missing));
            each.push(Collected::Error(error));
        }
        each.extend(values);
        if !descendants.is_empty() {
            let error = Error::missed_deadline(descendants.clone()).in_group(group);
            let error = error.overdue(overdue).with_still_running(descendants);
            each.push(Collected::Error(error));
        }
        each
    }
}
