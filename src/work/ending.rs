//! Ranking the outcomes of work that has ended into one result.

use std::collections::BTreeMap;
use std::fmt::Debug;

use super::outcomes::{Outcomes, StoredError, Values};
use super::settings::OnError;
use crate::ctx::Cancelled;
use crate::error::{Error, ErrorKind, Reason};
use crate::task::{Name, TaskId, TaskInfo};

/// All there is to know about a group that has ended, or that its wait has given up on.
pub(crate) struct Ending<T, E> {
    pub(crate) outcomes: Outcomes<T, E>,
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

impl<T, E: Debug> Ending<T, E> {
    #[inline]
    pub(crate) fn new(outcomes: Outcomes<T, E>, cause: Cancelled, group: Option<Name>) -> Self {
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

    /// The result of a wait.
    pub(crate) fn into_result(self) -> Result<Vec<T>, Error<E>> {
        match self.split() {
            (values, None) => Ok(values.into_spawn_order()),
            (values, Some(error)) => {
                values.discard();
                Err(error)
            }
        }
    }

    /// The result of a race: the value that came first, unless it came after the deadline or a
    /// loser could not be stopped. If there is a winner, the losers' failures are logged.
    pub(crate) fn into_first_value(self) -> Result<T, Error<E>> {
        let was_in_time = !self.cause.is_timeout() && self.still_running.is_empty();
        let (mut values, error) = self.split();
        let first = (was_in_time || error.is_none()).then(|| values.pop());
        values.discard();
        match (first.flatten(), error) {
            (Some(value), Some(losers)) => {
                losers.log_superseded();
                losers.drop_quietly();
                Ok(value)
            }
            (Some(value), None) => Ok(value),
            (None, error) => Err(error.unwrap_or_else(|| Error::new(Reason::EmptyRace))),
        }
    }

    /// Logs the failures and drops the rest, for a group that nobody will wait for. `outer` is the
    /// cause of the enclosing group, if that has been cancelled.
    pub(crate) fn discard(self, outer: Option<Cancelled>) {
        let group = self.group.clone();
        let (values, error) = self.split();
        values.discard();
        match (error.filter(|it| it.kind() != ErrorKind::Cancelled), outer) {
            (Some(error), _) => error.discard(),
            (None, Some(cause)) => Error::<E>::stopped(cause)
                .in_group(group.as_ref())
                .log_stop(),
            (None, None) => {}
        }
    }

    /// The result of a wait, without the values.
    #[inline]
    pub(crate) fn into_verdict(self) -> Result<(), Error<E>> {
        let (values, error) = self.split();
        values.discard();
        error.map_or(Ok(()), Err)
    }

    /// The result of a shutdown, for which being cancelled is success.
    pub(crate) fn into_shutdown_result(self) -> Result<(), Error<E>> {
        match self.into_verdict() {
            Err(error) if error.kind() == ErrorKind::Cancelled => Ok(()),
            result => result,
        }
    }

    #[inline]
    fn is_success(&self) -> bool {
        let is_complete = self.still_running.is_empty() && !self.is_cut_short;
        is_complete && self.outcomes.errors.is_empty() && self.outcomes.missed.is_none()
    }

    #[inline]
    fn split(self) -> (Values<T>, Option<Error<E>>) {
        if self.is_success() {
            return (self.outcomes.values, None);
        }
        self.rank()
    }

    /// Ranks what went wrong: failures and a missed deadline as they came, then a cancellation.
    #[cold]
    fn rank(self) -> (Values<T>, Option<Error<E>>) {
        let Outcomes {
            values,
            errors,
            errors_taken,
            mut missed,
            ..
        } = self.outcomes;
        let missed_deadline = |tasks| Error::missed_deadline(tasks).in_group(self.group.as_ref());
        let deadline_is_listed = missed.is_some();
        let (mut failures, mut stopped, mut any_stopped) =
            (Vec::new(), Vec::new(), self.is_cut_short);
        for (position, (_, stored)) in (errors_taken..).zip(errors) {
            let due = missed.take_if(|(after, _)| *after <= position);
            failures.extend(due.map(|(_, tasks)| missed_deadline(tasks)));
            match stored {
                StoredError::Failure(error) => failures.push(error),
                StoredError::Stopped(task) if self.cause.is_timeout() => stopped.push(task),
                StoredError::Stopped(_) => any_stopped = true,
                StoredError::CancelledAlone(_) => {}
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
            OnError::Cancel => (values, error.map(Error::warning_of_unread_others)),
            _ => (values, error),
        }
    }

    /// Each task's outcome in spawn order, then one error for descendants that are still running.
    pub(crate) fn into_each(mut self) -> Vec<Result<T, Error<E>>> {
        let descendants = self.still_running.split_off(self.own_still_running);
        let group = self.group.as_ref();
        let mut errors: BTreeMap<Option<TaskId>, Error<E>> = BTreeMap::new();
        for (_, stored) in self.outcomes.errors {
            let error = stored.into_error(&self.cause).in_group(group);
            errors.insert(error.task().map(TaskInfo::id), error);
        }
        for task in self.still_running {
            let id = Some(task.id());
            let timed_out = || StoredError::Stopped(task.clone()).into_error(&Cancelled::DEADLINE);
            let error = errors.remove(&id).unwrap_or_else(timed_out).in_group(group);
            errors.insert(id, error.with_still_running(vec![task]));
        }

        let values = self.outcomes.values;
        let mut ids: Vec<TaskId> = values.identified.iter().map(|(id, _)| *id).collect();
        ids.sort();
        // Anonymous values have lost their places. Take the tasks that are absent, because they
        // were handed out or logged, to be the earliest.
        let absent = self.spawned - values.len() - errors.len();
        let mut each = Vec::with_capacity(values.len() + errors.len());
        let mut values = values.into_spawn_order().into_iter().map(Ok);
        for (errors_before, (id, error)) in errors.into_iter().enumerate() {
            let id = id.expect("only a task's failure is stored");
            let values_before = if size_of::<T>() == 0 {
                id.index().saturating_sub(errors_before + absent)
            } else {
                ids.partition_point(|value| *value < id)
            };
            let missing = (errors_before + values_before).saturating_sub(each.len());
            each.extend(values.by_ref().take(missing));
            each.push(Err(error));
        }
        each.extend(values);
        if !descendants.is_empty() {
            let error = Error::missed_deadline(descendants.clone()).in_group(group);
            each.push(Err(error.with_still_running(descendants)));
        }
        each
    }
}
