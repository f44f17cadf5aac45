//! An error without its type `E`, so that what reads it is compiled once and not for each `E`.

use std::fmt::{Debug, Display};

use super::{Error, Record};
use crate::report::Path;

/// An error or one of its others. `T` is what can be asked of the task's error.
pub(super) struct Part<'a, T: ?Sized> {
    pub(super) record: &'a Record,
    pub(super) task_error: Option<&'a T>,
    /// How many others it has.
    pub(super) others: usize,
    /// Looks up the work above it, if the record does not have the path yet.
    pub(super) above: Option<&'a dyn Fn() -> Path>,
}

pub(super) type DebugPart<'a> = Part<'a, dyn Debug + 'a>;
pub(super) type DisplayPart<'a> = Part<'a, dyn Display + 'a>;

impl<'a> DebugPart<'a> {
    /// A part that is in no `Error`.
    pub(super) fn alone(record: &'a Record, task_error: Option<&'a dyn Debug>) -> Self {
        Self {
            record,
            task_error,
            others: 0,
            above: None,
        }
    }
}

impl<E> Error<E> {
    /// This error without its others.
    fn part<'a, T: ?Sized>(&'a self, erase: fn(&'a E) -> &'a T) -> Part<'a, T> {
        Part {
            record: &self.0.record,
            task_error: self.0.task_error.as_ref().map(erase),
            others: self.0.others.len(),
            above: None,
        }
    }

    /// This error, and then its others.
    fn parts<'a, T: ?Sized>(&'a self, erase: fn(&'a E) -> &'a T) -> Vec<Part<'a, T>> {
        let mut parts = vec![self.part(erase)];
        for other in &self.0.others {
            parts.push(other.part(erase));
        }
        parts
    }
}

impl<E: Debug> Error<E> {
    pub(super) fn debug_part(&self) -> DebugPart<'_> {
        self.part::<dyn Debug>(|error| error)
    }

    pub(super) fn debug_parts(&self) -> Vec<DebugPart<'_>> {
        self.parts::<dyn Debug>(|error| error)
    }
}

impl<E: Display> Error<E> {
    pub(super) fn display_parts(&self) -> Vec<DisplayPart<'_>> {
        self.parts::<dyn Display>(|error| error)
    }
}
