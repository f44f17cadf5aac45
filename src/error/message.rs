//! How an error reads.

use std::fmt::{self, Debug, Display, Formatter};

use super::{Error, Reason};

/// How many unfinished tasks a message names before it just counts the rest.
const NAMED_TASKS: usize = 3;

/// An error's sentence, given a way to write the task's own error.
pub(super) struct Sentence<'a, E> {
    pub(super) error: &'a Error<E>,
    pub(super) write_task_error: fn(&E, &mut Formatter<'_>) -> fmt::Result,
}

impl<E> Sentence<'_, E> {
    fn write_subject(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match (&self.error.0.task, &self.error.0.group) {
            (Some(task), Some(group)) => write!(f, "{task} of group {group:?}"),
            (Some(task), None) => write!(f, "{task}"),
            (None, Some(group)) => write!(f, "group {group:?}"),
            (None, None) => f.write_str("the operation"),
        }
    }

    fn write_reason(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match &self.error.0.reason {
            Reason::Failed(error) => {
                f.write_str(" failed: ")?;
                (self.write_task_error)(error, f)
            }
            Reason::Panicked(panic) => write!(f, " panicked: {}", panic.message()),
            Reason::Stopped(cause) if cause.is_timeout() => f.write_str(" timed out"),
            Reason::Stopped(cause) => {
                f.write_str(" was cancelled")?;
                cause.write_why(f)
            }
            Reason::TimedOut(limit) => write!(f, " timed out after {limit:?}"),
            Reason::OverranGrace(grace) => write!(f, " did not stop within its grace of {grace:?}"),
            Reason::EmptyRace => f.write_str(" failed: the race was given nothing to run"),
        }
    }

    fn write_unfinished(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let unfinished = self.error.unfinished();
        let mut lead = " waiting for ";
        for task in unfinished.iter().take(NAMED_TASKS) {
            write!(f, "{lead}{task}")?;
            lead = ", ";
        }
        match unfinished.len().saturating_sub(NAMED_TASKS) {
            0 => Ok(()),
            rest => write!(f, " and {rest} more"),
        }
    }

    fn write_counts(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self.error.others().len() {
            0 => {}
            1 => f.write_str(" (and 1 other failure)")?,
            others => write!(f, " (and {others} other failures)")?,
        }
        match self.error.still_running().len() {
            0 => Ok(()),
            1 => f.write_str("; 1 task is still running"),
            running => write!(f, "; {running} tasks are still running"),
        }
    }
}

impl<E> Display for Sentence<'_, E> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.write_subject(f)?;
        self.write_reason(f)?;
        if matches!(self.error.0.reason, Reason::Stopped(_)) && self.error.task().is_none() {
            self.write_unfinished(f)?;
        }
        self.write_counts(f)
    }
}

impl<E: Display> Display for Error<E> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let sentence = Sentence {
            error: self,
            write_task_error: |error, f| write!(f, "{error:#}"),
        };
        sentence.fmt(f)
    }
}

impl<E: Debug> Debug for Error<E> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let details = &*self.0;
        let mut out = f.debug_struct("Error");
        out.field("reason", &details.reason);
        if let Some(group) = &details.group {
            out.field("group", group);
        }
        if let Some(task) = &details.task {
            out.field("task", task);
        }
        if !details.others.is_empty() {
            out.field("others", &details.others);
        }
        if !details.unfinished.is_empty() {
            out.field("unfinished", &details.unfinished);
        }
        if !details.still_running.is_empty() {
            out.field("still_running", &details.still_running);
        }
        out.finish()
    }
}

impl<E: Debug + Display> std::error::Error for Error<E> {}
