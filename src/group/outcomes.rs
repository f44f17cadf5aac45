//! What finished tasks left behind, and how it becomes a result.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Debug;
use std::iter;

use crate::capacity::ShrinkIfEmpty;
use crate::ctx::Cancelled;
use crate::error::{Error, drop_each};
use crate::task::{Name, TaskId, TaskInfo};

/// Outcomes that nobody has collected, in the order they happened.
pub(super) struct Outcomes<T, E> {
    values: Values<T>,
    values_taken: usize,
    /// Each with the number of values that came before it.
    setbacks: VecDeque<(usize, Setback<E>)>,
    setbacks_taken: usize,
    /// The number of setbacks that came before a missed deadline, and the tasks that missed it.
    missed: Option<(usize, Vec<TaskInfo>)>,
}

enum Setback<E> {
    Failure(Error<E>),
    /// Not an `Error` yet: a cancellation may stop a million tasks, and a wait reports one error.
    Stopped(TaskInfo),
}

/// Zero-sized values go without their ids, so that any number of them takes no memory.
struct Values<T> {
    identified: VecDeque<(TaskId, T)>,
    anonymous: VecDeque<T>,
}

impl<T> Values<T> {
    fn len(&self) -> usize {
        self.identified.len() + self.anonymous.len()
    }

    fn pop(&mut self) -> Option<T> {
        let identified = self.identified.pop_front().map(|(_, value)| value);
        self.identified.shrink_if_empty();
        identified.or_else(|| self.anonymous.pop_front())
    }

    fn into_spawn_order(mut self) -> Vec<T> {
        if size_of::<T>() == 0 {
            return self.anonymous.into();
        }
        self.identified.make_contiguous().sort_by_key(|(id, _)| *id);
        self.identified
            .into_iter()
            .map(|(_, value)| value)
            .collect()
    }

    fn discard(mut self) {
        drop_each(iter::from_fn(|| self.pop()));
    }
}

impl<T, E> Outcomes<T, E> {
    pub(super) fn new() -> Self {
        Self {
            values: Values {
                identified: VecDeque::new(),
                anonymous: VecDeque::new(),
            },
            values_taken: 0,
            setbacks: VecDeque::new(),
            setbacks_taken: 0,
            missed: None,
        }
    }

    #[inline]
    pub(super) fn push_value(&mut self, id: TaskId, value: T) {
        if size_of::<T>() == 0 {
            self.values.anonymous.push_back(value);
        } else {
            self.values.identified.push_back((id, value));
        }
    }

    pub(super) fn push_failure(&mut self, error: Error<E>) {
        self.push_setback(Setback::Failure(error));
    }

    pub(super) fn push_stopped(&mut self, task: TaskInfo) {
        self.push_setback(Setback::Stopped(task));
    }

    fn push_setback(&mut self, setback: Setback<E>) {
        self.setbacks
            .push_back((self.values_taken + self.values.len(), setback));
    }

    pub(super) fn push_missed_deadline(&mut self, unfinished: Vec<TaskInfo>) {
        self.missed = Some((self.setbacks_taken + self.setbacks.len(), unfinished));
    }

    /// The oldest outcome. `cause` is the group's, which is set if any task was stopped.
    pub(super) fn pop(&mut self, cause: Option<&Cancelled>) -> Option<Result<T, Error<E>>> {
        if !matches!(self.setbacks.front(), Some((after, _)) if *after <= self.values_taken) {
            let value = self.values.pop()?;
            self.values_taken += 1;
            return Some(Ok(value));
        }
        self.setbacks_taken += 1;
        let cause = cause.unwrap_or(&Cancelled::PLAIN);
        let (_, setback) = self.setbacks.pop_front()?;
        self.setbacks.shrink_if_empty();
        if cause.is_timeout() && matches!(setback, Setback::Stopped(_)) {
            self.forget_missed_deadline();
        }
        Some(Err(setback.into_error(cause)))
    }

    /// The caller has been told of the deadline in another way.
    pub(super) fn forget_missed_deadline(&mut self) {
        self.missed = None;
    }
}

impl<E> Setback<E> {
    fn into_error(self, cause: &Cancelled) -> Error<E> {
        match self {
            Self::Failure(error) => error,
            Self::Stopped(task) if cause.is_timeout() => {
                Error::missed_deadline(vec![task.clone()]).in_task(task)
            }
            Self::Stopped(task) => Error::stopped(cause.clone()).in_task(task),
        }
    }
}

/// All there is to know about a group that has ended, or that its wait has given up on.
pub(crate) struct Ending<T, E> {
    pub(super) outcomes: Outcomes<T, E>,
    pub(super) cause: Cancelled,
    pub(super) group: Option<Name>,
    pub(super) spawned: usize,
    /// The group's own tasks, then those of its descendants.
    pub(super) still_running: Vec<TaskInfo>,
    pub(super) own_still_running: usize,
}

impl<T, E: Debug> Ending<T, E> {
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

    /// The value that came first, and the error that a wait would have returned.
    pub(crate) fn into_first_value(self) -> (Option<T>, Option<Error<E>>) {
        let (mut values, error) = self.split();
        let first = values.pop();
        values.discard();
        (first, error)
    }

    /// Logs the failures and drops the rest, for a group that nobody will wait for.
    pub(super) fn discard(self) {
        let (values, error) = self.split();
        values.discard();
        error.into_iter().for_each(Error::discard);
    }

    /// The result of a group of workers, which goes by their work: stopping idle workers is no
    /// error, and work left undone is one even if every worker ended by itself.
    pub(crate) fn into_workers_result(self, work_is_done: bool) -> Result<(), Error<E>> {
        let cut_short = || Error::stopped(self.cause.clone()).in_group(self.group.as_ref());
        let cut_short = (!work_is_done).then(cut_short);
        let error = self.into_result().err();
        let error = error.filter(|error| !(work_is_done && error.is_only_a_stop()));
        error.or(cut_short).map_or(Ok(()), Err)
    }

    /// Ranks what went wrong: failures and a missed deadline as they came, then a cancellation.
    fn split(self) -> (Values<T>, Option<Error<E>>) {
        let Outcomes {
            values,
            setbacks,
            setbacks_taken,
            mut missed,
            ..
        } = self.outcomes;
        if setbacks.is_empty() && missed.is_none() && self.still_running.is_empty() {
            return (values, None);
        }
        let missed_deadline = |tasks| Error::missed_deadline(tasks).in_group(self.group.as_ref());
        let deadline_is_listed = missed.is_some();
        let (mut failures, mut stopped, mut any_stopped) = (Vec::new(), Vec::new(), false);
        for (position, (_, setback)) in (setbacks_taken..).zip(setbacks) {
            let due = missed.take_if(|(after, _)| *after <= position);
            failures.extend(due.map(|(_, tasks)| missed_deadline(tasks)));
            match setback {
                Setback::Failure(error) => failures.push(error),
                Setback::Stopped(task) if self.cause.is_timeout() => stopped.push(task),
                Setback::Stopped(_) => any_stopped = true,
            }
        }
        failures.extend(missed.map(|(_, tasks)| missed_deadline(tasks)));
        // Tasks refused after the deadline missed it too, as did those left over by `join_next`.
        stopped.extend_from_slice(&self.still_running);
        if !deadline_is_listed && !stopped.is_empty() {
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
        (values, error)
    }

    /// Each task's outcome in spawn order, then one error for descendants that are still running.
    pub(super) fn into_each(mut self) -> Vec<Result<T, Error<E>>> {
        let descendants = self.still_running.split_off(self.own_still_running);
        let group = self.group.as_ref();
        let mut errors: BTreeMap<Option<TaskId>, Error<E>> = BTreeMap::new();
        for (_, setback) in self.outcomes.setbacks {
            let error = setback.into_error(&self.cause).in_group(group);
            let id = error.task().map(TaskInfo::id);
            // A task that has timed out can still panic as it is dropped with its runtime.
            let error = match errors.remove(&id) {
                Some(first) => first.followed_by([error]),
                None => error,
            };
            errors.insert(id, error);
        }
        for task in self.still_running {
            let id = Some(task.id());
            let timed_out = || Setback::Stopped(task.clone()).into_error(&Cancelled::DEADLINE);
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
