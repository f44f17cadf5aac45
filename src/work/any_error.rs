//! A task's error with its type hidden, so that one compiled core serves every error type.

use std::any::Any;
use std::fmt::{self, Debug};

use crate::error::Error;

pub(crate) struct Hidden<D: ?Sized>(Box<D>);

/// The error of spawned work.
pub(crate) type AnyError = Hidden<dyn TaskError + Send>;

/// The error of work in place, which need not be `Send`.
pub(crate) type LocalError = Hidden<dyn TaskError>;

pub(crate) type Failure = Error<AnyError>;

pub(crate) trait TaskError: Debug {
    fn into_any(self: Box<Self>) -> Box<dyn Any>;
}

impl<E: Debug + 'static> TaskError for E {
    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

/// A type that can stand for an `E`.
pub(crate) trait Hides<E> {
    fn hide(error: E) -> Self;
}

impl<E: Debug + Send + 'static> Hides<E> for AnyError {
    fn hide(error: E) -> Self {
        Self(Box::new(error))
    }
}

impl<E: Debug + 'static> Hides<E> for LocalError {
    fn hide(error: E) -> Self {
        Self(Box::new(error))
    }
}

impl<D: Debug + ?Sized> Debug for Hidden<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl<D: TaskError + ?Sized> Hidden<D> {
    pub(crate) fn typed<E: 'static>(self) -> E {
        let error = D::into_any(self.0).downcast();
        *error.expect("all the work of one owner has its error type")
    }
}

impl<D: TaskError + ?Sized> Error<Hidden<D>> {
    /// Gives the tasks' errors their type back.
    pub(crate) fn typed<E: 'static>(self) -> Error<E> {
        self.map(&Hidden::typed)
    }
}
