//! Reading errors and outcomes.

use taskgroup::{Error, ErrorKind, TaskInfo};

/// An error, then its others.
pub(crate) fn all_of<E>(error: &Error<E>) -> impl Iterator<Item = &Error<E>> {
    std::iter::once(error).chain(error.others())
}

pub(crate) fn kinds<E>(error: &Error<E>) -> Vec<ErrorKind> {
    all_of(error).map(Error::kind).collect()
}

/// Each outcome's value, or the kind of its error.
pub(crate) fn by_kind<T, E>(
    outcomes: impl IntoIterator<Item = Result<T, Error<E>>>,
) -> Vec<Result<T, ErrorKind>> {
    let kind = |outcome: Result<T, Error<E>>| outcome.map_err(|error| error.kind());
    outcomes.into_iter().map(kind).collect()
}

/// The indices of the tasks that an error and its others blame.
pub(crate) fn blamed<E>(error: &Error<E>) -> Vec<usize> {
    let tasks = all_of(error).filter_map(Error::task);
    tasks.map(|task| task.id().index()).collect()
}

pub(crate) fn indices(tasks: &[TaskInfo]) -> Vec<usize> {
    tasks.iter().map(|task| task.id().index()).collect()
}

pub(crate) fn names(tasks: &[TaskInfo]) -> Vec<&str> {
    tasks.iter().map(|task| task.name().unwrap()).collect()
}

pub(crate) fn unfinished<E>(error: &Error<E>) -> Vec<usize> {
    indices(error.unfinished())
}
