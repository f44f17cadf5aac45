//! How an error reads.

use std::fmt::{self, Debug, Display, Formatter};

use super::causes::write_causes;
use super::debug_form;
use super::nested::{self, Request};
use super::{Error, Reason};

/// How many unfinished tasks a message names before it just counts the rest.
const NAMED_TASKS: usize = 3;

/// An error's sentence, given a way to write the task's own error.
struct Sentence<'a, E> {
    error: &'a Error<E>,
    write_task_error: fn(&Error<E>, &E, &mut Formatter<'_>) -> fmt::Result,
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
                (self.write_task_error)(self.error, error, f)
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
        match self.error.0.others.len() {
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
            // `#` asks anyhow for its causes, and `-` tells an error of ours to leave its own out.
            write_task_error: |_, own, f| write!(f, "{own:-#}"),
        };
        sentence.fmt(f)?;
        if f.alternate() && Request::of(f).is_none() {
            write_causes(f, self.causes().map(|first| &**first))?;
        }
        Ok(())
    }
}

/// `Debug`, logs and `flatten` have no `E: Display`, so they go by what was copied, or by `Debug`.
impl<E: Debug> Error<E> {
    pub(super) fn sentence(&self) -> impl Display {
        Sentence {
            error: self,
            write_task_error: |error, own, f| match error.copied_messages() {
                Some(message) => write!(f, "{message}"),
                None => f.write_str(&debug_form::readable(own)),
            },
        }
    }

    /// The text of a tracing event. It leaves out the others, which have events of their own.
    pub(super) fn event_text(&self) -> String {
        let mut text = self.sentence().to_string();
        if let Some(causes) = self.copied_causes() {
            text += &format!(": {causes:?}");
        }
        text + &self.nested_others()
    }

    /// The other failures of any error of ours that is inside the task's error.
    pub(super) fn nested_others(&self) -> String {
        self.task_error().map(nested::others_in).unwrap_or_default()
    }

    fn write_with_causes(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.sentence())?;
        match self.source_among_others() {
            Some(index) => {
                f.write_str(": ")?;
                self.others()[index].write_with_causes(f)
            }
            None => write_causes(f, self.copied_causes().map(|first| &**first)),
        }
    }

    /// Writes what the message only counts.
    fn write_others(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.nested_others())?;
        if let Some(index) = self.source_among_others() {
            self.others()[index].write_others(f)?;
        }
        for other in self.others_but_the_source() {
            write!(f, "; also: {other:?}")?;
        }
        for task in self.still_running() {
            write!(f, "; still running: {task}")?;
        }
        Ok(())
    }
}

impl<E: Debug> Debug for Error<E> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match Request::of(f) {
            Some(request) => request.answer(
                f,
                match &self.0.reason {
                    Reason::Stopped(cause) if self.is_only_a_stop() => Some(cause),
                    _ => None,
                },
                |f| self.write_with_causes(f),
                |f| self.write_others(f),
            ),
            None => {
                self.write_with_causes(f)?;
                self.write_others(f)
            }
        }
    }
}
