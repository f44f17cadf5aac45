//! A task's error with its type hidden, so that one compiled core serves every error type.

use std::any::Any;
use std::fmt::{self, Debug};

use crate::error::Error;

pub(crate) type Failure = Error<AnyError>;

pub(crate) struct AnyError(Box<dyn TaskError>);

trait TaskError: Debug + Send {
    fn into_any(self: Box<Self>) -> Box<dyn Any>;
}

impl<E: Debug + Send + 'static> TaskError for E {
    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

impl Debug for AnyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<E: Debug + Send + 'static> Error<E> {
    pub(crate) fn erased(self) -> Failure {
        self.map(&|error| AnyError(Box::new(error)))
    }
}

impl Failure {
    /// Gives the tasks' errors their type back.
    pub(crate) fn typed<E: 'static>(self) -> Error<E> {
        self.map(&|AnyError(error)| {
            let error = error.into_any().downcast();
            *error.expect("all the tasks of a group have its error type")
        })
    }
}
