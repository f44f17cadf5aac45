//! Errors as tracing events. Users' text goes into fields, never into the message.

use std::fmt::Debug;
use std::mem;
use std::time::Duration;

use tracing::{Level, field};

use super::inquiry::Detail;
use super::parts::DebugPart;
use super::{Error, ErrorKind, Origin, Reason, Record};
#[cfg(feature = "test-util")]
use crate::base::test_reports::report_failure;
use crate::base::{Name, TaskInfo, catch_and_log, drop_each};
use crate::report::Path;

// Macros, because the level and the message of an event are constants.
macro_rules! origin_event {
    ($level:ident, $origin:expr, $above:expr, $($rest:tt)+) => {
        catch_and_log(|| {
            let origin @ Origin { group, task, .. } = $origin;
            tracing::event!(
                Level::$level,
                group = group.as_ref().map(Name::as_str),
                task = task.as_ref().and_then(TaskInfo::name),
                task_id = task.as_ref().map(|task| task.id().index()),
                location = task.as_ref().map(|task| field::display(task.location())),
                path = origin.path($above),
                $($rest)+
            );
        })
    };
}

macro_rules! error_event {
    ($level:ident, $part:expr, $($rest:tt)+) => {
        origin_event!(
            $level,
            &$part.record.origin,
            $part.above,
            kind = ?$part.record.kind(),
            error = $part.event_text(Level::$level),
            $($rest)+
        )
    };
}

impl Origin {
    fn path(&self, above: Option<&dyn Fn() -> Path>) -> Option<String> {
        let above = above.map_or_else(|| self.above.clone(), |look_up| look_up());
        above.text(self.group.as_ref(), self.task.as_ref())
    }
}

impl DebugPart<'_> {
    /// It leaves out the others, which have events of their own.
    fn event_text(&self, level: Level) -> String {
        // Few people see `DEBUG` events, so an inner group's failures must not count as read.
        let detail = if level == Level::DEBUG {
            Detail::Summary
        } else {
            Detail::Whole
        };
        let description = self.describe(detail);
        description.summary + &description.paths + &description.others
    }

    #[cfg(feature = "test-util")]
    fn text_for_test(&self, lead: &str) -> String {
        let origin = &self.record.origin;
        let mut text = format!("{lead}:\n{}", self.event_text(Level::ERROR));
        text.extend(origin.path(None).map(|path| format!("\npath: {path}")));
        // The text has the line of a task with no name.
        let named = origin.task.as_ref().filter(|task| task.name().is_some());
        text.extend(named.map(|task| format!("\nspawned at {}", task.location())));
        text
    }

    /// Whether this reports a cancellation or a missed deadline.
    fn reports_a_stop(&self) -> bool {
        matches!(self.record.reason, Reason::Stopped(_)) && self.record.flattened_source.is_none()
    }

    fn log_stop(&self) {
        error_event!(DEBUG, self, "work was stopped");
    }

    fn log_occurred(&self) {
        match self.record.kind() {
            ErrorKind::TimedOut => error_event!(DEBUG, self, "timed out"),
            _ => error_event!(DEBUG, self, "task failed"),
        }
    }

    fn log_retry(&self, delay: Duration, level: Level) {
        match level {
            Level::DEBUG => error_event!(DEBUG, self, ?delay, "retrying"),
            _ => error_event!(WARN, self, ?delay, "retrying"),
        }
    }

    pub(super) fn log_unseen(&self) {
        if !self.reports_a_stop() {
            error_event!(ERROR, self, "failure not returned to any caller");
        } else if self.record.kind() == ErrorKind::TimedOut {
            self.log_stop();
        }
    }
}

fn superseded(parts: &[DebugPart<'_>]) {
    parts[0].record.mark_all_read();
    for part in parts {
        match part.record.kind() {
            ErrorKind::Cancelled => {}
            _ if part.reports_a_stop() => part.log_stop(),
            ErrorKind::Panicked => error_event!(ERROR, part, "attempt panicked"),
            _ => error_event!(WARN, part, "attempt failed"),
        }
    }
}

/// Logs the other failures of an error, and the tasks that are still running.
pub(super) fn all_but_the_first(parts: &[DebugPart<'_>]) {
    parts[0].record.mark_all_read();
    parts[1..].iter().for_each(DebugPart::log_unseen);
    parts.iter().for_each(|part| still_running(part.record));
}

fn still_running(record: &Record) {
    for task in &record.still_running {
        let mut origin = record.origin.clone();
        origin.task = Some(task.clone());
        origin_event!(ERROR, &origin, None, "task still running");
    }
}

/// Logs and drops what is left of an error once any task's error has been taken out of it.
pub(super) fn discard_all_but_the_task_error(record: Record) {
    if !matches!(record.reason, Reason::Failed) {
        DebugPart::alone(&record, None).log_unseen();
    }
    still_running(&record);
    catch_and_log(|| drop(record));
}

/// Logs that `count` failures were never read, with the fields of the first of them.
pub(super) fn unread(origin: &Origin, kind: ErrorKind, error: &str, count: usize) {
    origin_event!(
        WARN,
        origin,
        None,
        ?kind,
        error,
        count,
        "other failures were never read"
    );
}

impl<E: Debug> Error<E> {
    /// Logs a cancellation or a missed deadline that no caller collects. Neither is a lost failure.
    pub(crate) fn log_stop(&self) {
        self.debug_part().log_stop();
    }

    /// Logs a failure as it happens. Someone is expected to receive it.
    pub(crate) fn log_occurred(&self) {
        self.debug_part().log_occurred();
    }

    /// Logs the failure of an attempt that another attempt replaces.
    pub(crate) fn log_superseded(&self) {
        superseded(&self.debug_parts());
    }

    pub(crate) fn log_retry(&self, delay: Duration, level: Level) {
        self.debug_part().log_retry(delay, level);
    }

    /// Logs everything here, as no caller will see it.
    pub(crate) fn log_unseen(&self) {
        self.log_unseen_below(None);
    }

    fn log_unseen_below(&self, above: Option<&dyn Fn() -> Path>) {
        let mut parts = self.debug_parts();
        parts
            .iter_mut()
            .for_each(|part| part.above = above.map(|it| it as _));
        parts[0].log_unseen();
        all_but_the_first(&parts);
    }

    pub(super) fn discard_all_but_the_first(&mut self) {
        all_but_the_first(&self.debug_parts());
        self.drop_others();
    }

    fn drop_others(&mut self) {
        drop_each(mem::take(&mut self.0.others));
    }

    /// Logs and drops an error that no caller will see.
    pub(crate) fn discard(self) {
        self.log_unseen();
        self.drop_and_log_panics();
    }

    /// The same for an error that no caller has been given, although no policy asked for that.
    pub(crate) fn discard_unreturned(self) {
        #[cfg(feature = "test-util")]
        if let Some(failure) = self.debug_parts().iter().find(|it| !it.reports_a_stop()) {
            catch_and_log(|| {
                report_failure(&|| {
                    failure.text_for_test(
                        "a failure reached no caller, because what held it was dropped",
                    )
                })
            });
        }
        self.discard();
    }

    /// What a `Harness` says about this error.
    #[cfg(feature = "test-util")]
    pub(crate) fn text_for_test(&self, lead: &str) -> String {
        self.debug_part().text_for_test(lead)
    }

    /// The same for a failure that has just happened. Its path is looked up only if an event is
    /// enabled.
    pub(crate) fn discard_below(self, above: &dyn Fn() -> Path) {
        self.log_unseen_below(Some(above));
        self.drop_and_log_panics();
    }

    /// Drops each failure apart, since any of their destructors may panic.
    pub(crate) fn drop_and_log_panics(mut self) {
        self.drop_others();
        catch_and_log(|| drop(self));
    }
}

/// An error on its way to a caller who may never collect it. It is logged if it is dropped.
pub(crate) struct LogOnDrop<E> {
    error: Option<Error<E>>,
    /// Stored so that the types that hold one need no `E: Debug` bound.
    discard: fn(Error<E>),
}

impl<E: Debug> LogOnDrop<E> {
    pub(crate) fn new(error: Error<E>) -> Self {
        Self {
            error: Some(error),
            discard: Error::discard_unreturned,
        }
    }
}

impl<E> LogOnDrop<E> {
    pub(crate) fn deliver(mut self) -> Error<E> {
        self.error
            .take()
            .expect("only `deliver` and `drop` take the error")
    }
}

impl<E> Drop for LogOnDrop<E> {
    fn drop(&mut self) {
        if let Some(error) = self.error.take() {
            (self.discard)(error);
        }
    }
}
