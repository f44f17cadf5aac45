//! Errors as tracing events. Users' text goes into fields, never into the message.

use std::fmt::Debug;
use std::time::Duration;

use tracing::{Level, field};

use super::{Error, ErrorKind, Reason, drop_each, quietly};
use crate::task::{Name, TaskInfo};

// A macro, because the level and the message of an event are constants.
macro_rules! error_event {
    ($error:expr, $level:expr, $message:literal $(, $name:ident = $value:expr)?) => {
        quietly(|| {
            let error = $error;
            tracing::event!(
                $level,
                group = error.0.group.as_ref().map(Name::as_str),
                task = error.task().and_then(TaskInfo::name),
                task_id = error.task().map(|task| task.id().index()),
                location = error.task().map(|task| field::display(task.location())),
                kind = ?error.kind(),
                error = error.event_text(),
                $($name = $value,)?
                $message
            );
        })
    };
}

impl<E: Debug> Error<E> {
    /// Whether this error, apart from its others, reports a cancellation or a missed deadline.
    fn reports_a_stop(&self) -> bool {
        matches!(self.0.reason, Reason::Stopped(_)) && self.0.flattened_source.is_none()
    }

    /// Logs a cancellation or a missed deadline that no caller collects. Neither is a lost failure.
    pub(crate) fn log_stop(&self) {
        error_event!(self, Level::DEBUG, "work was stopped");
    }

    /// Logs a failure as it happens. Someone is expected to receive it.
    pub(crate) fn log_occurred(&self) {
        match self.kind() {
            ErrorKind::TimedOut => error_event!(self, Level::DEBUG, "timed out"),
            _ => error_event!(self, Level::DEBUG, "task failed"),
        }
    }

    /// Logs the failure of an attempt that another attempt replaces.
    pub(crate) fn log_superseded(&self) {
        for error in std::iter::once(self).chain(self.others()) {
            match error.kind() {
                ErrorKind::Cancelled => {}
                _ if error.reports_a_stop() => error.log_stop(),
                ErrorKind::Panicked => error_event!(error, Level::ERROR, "attempt panicked"),
                _ => error_event!(error, Level::WARN, "attempt failed"),
            }
        }
    }

    pub(crate) fn log_retry(&self, delay: Duration) {
        error_event!(self, Level::WARN, "retrying", delay = field::debug(delay));
    }

    /// Logs everything here, as no caller will see it.
    pub(crate) fn log_unseen(&self) {
        if !self.reports_a_stop() {
            error_event!(self, Level::ERROR, "failure not returned to any caller");
        } else if self.kind() == ErrorKind::TimedOut {
            self.log_stop();
        }
        self.log_all_but_the_first();
    }

    fn log_all_but_the_first(&self) {
        self.others().iter().for_each(Self::log_unseen);
        self.log_still_running();
    }

    pub(super) fn log_still_running(&self) {
        for task in self.still_running() {
            quietly(|| {
                tracing::error!(
                    group = self.0.group.as_ref().map(Name::as_str),
                    task = task.name(),
                    task_id = task.id().index(),
                    location = %task.location(),
                    "task still running"
                );
            });
        }
    }

    pub(super) fn discard_all_but_the_first(&mut self) {
        self.log_all_but_the_first();
        drop_each(self.0.others.drain(..));
    }

    /// Logs and drops an error that no caller will see.
    pub(crate) fn discard(self) {
        self.log_unseen();
        self.drop_quietly();
    }

    /// Drops each failure apart, since any of their destructors may panic.
    pub(crate) fn drop_quietly(mut self) {
        drop_each(self.0.others.drain(..));
        quietly(|| drop(self));
    }
}

/// An error on its way to a caller who may never collect it. It is logged if it is dropped.
pub(crate) struct Unseen<E> {
    error: Option<Error<E>>,
    /// Stored so that the types that hold one need no `E: Debug` bound.
    discard: fn(Error<E>),
}

impl<E: Debug> Unseen<E> {
    pub(crate) fn new(error: Error<E>) -> Self {
        Self {
            error: Some(error),
            discard: Error::discard,
        }
    }
}

impl<E> Unseen<E> {
    pub(crate) fn deliver(mut self) -> Error<E> {
        self.error
            .take()
            .expect("only `deliver` and `drop` take the error")
    }
}

impl<E> Drop for Unseen<E> {
    fn drop(&mut self) {
        if let Some(error) = self.error.take() {
            (self.discard)(error);
        }
    }
}
