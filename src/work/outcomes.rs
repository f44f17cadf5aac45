//! What finished tasks left behind.

use std::collections::VecDeque;

use crate::capacity::ShrinkIfEmpty;
use crate::ctx::Cancelled;
use crate::error::Error;
use crate::snapshot::Overdue;
use crate::task::TaskInfo;

/// Outcomes that nobody has collected, in the order they happened. Values are only counted.
pub(crate) struct Outcomes<E> {
    pub(super) values: usize,
    values_taken: usize,
    /// Each with the number of values that came before it.
    pub(super) errors: VecDeque<(usize, StoredError<E>)>,
    pub(super) errors_taken: usize,
    /// The number of errors that came before a missed deadline, and the tasks that missed it.
    pub(super) missed: Option<(usize, Vec<TaskInfo>)>,
    pub(crate) overdue: Option<Overdue>,
}

pub(super) enum StoredError<E> {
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
            errors: VecDeque::new(),
            errors_taken: 0,
            missed: None,
            overdue: None,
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
        self.errors
            .push_back((self.values_taken + self.values, error));
    }

    pub(crate) fn push_missed_deadline(&mut self, unfinished: Vec<TaskInfo>) {
        self.missed = Some((self.errors_taken + self.errors.len(), unfinished));
    }

    pub(crate) fn has_errors(&self) -> bool {
        !self.errors.is_empty()
    }

    /// How many outcomes `pop` has to give.
    pub(crate) fn len(&self) -> usize {
        self.values + self.errors.len()
    }

    /// The oldest outcome. `cause` is the group's, which is set if any task was stopped.
    pub(crate) fn pop(&mut self, cause: Option<&Cancelled>) -> Option<Collected<E>> {
        if !matches!(self.errors.front(), Some((after, _)) if *after <= self.values_taken) {
            self.values = self.values.checked_sub(1)?;
            self.values_taken += 1;
            return Some(Collected::Value);
        }
        self.errors_taken += 1;
        let cause = cause.unwrap_or(&Cancelled::PLAIN);
        let (_, error) = self.errors.pop_front()?;
        self.errors.shrink_if_empty();
        if cause.is_timeout() && matches!(error, StoredError::Stopped(_)) {
            self.forget_missed_deadline();
        }
        Some(Collected::Error(
            error.into_error(cause, self.overdue.as_ref()),
        ))
    }

    /// The caller has been told of the deadline in another way.
    pub(crate) fn forget_missed_deadline(&mut self) {
        self.missed = None;
    }
}

impl<E> StoredError<E> {
    pub(super) fn into_error(self, cause: &Cancelled, overdue: Option<&Overdue>) -> Error<E> {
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
