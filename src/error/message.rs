//! How an error reads.

use std::fmt::{self, Debug, Display, Formatter, Write};

use super::causes::{self, Message};
use super::echo::{self, Shape, Stop};
use super::inquiry::{self, Answers, Description, Detail, Question};
use super::nesting::Nesting;
use super::parts::{DebugPart, DisplayPart, Part};
use super::returned::Copied;
use super::unread::copying;
use super::{Error, Reason, Record, debug_form, tidy};
use crate::ctx::Cancelled;

/// How many unfinished tasks a message names before it just counts the rest.
const NAMED_TASKS: usize = 3;

impl Record {
    /// Writes the sentence as far as the task's own error, if it has one.
    fn write_beginning(&self, out: &mut dyn Write) -> fmt::Result {
        let owner = if self.origin.is_retry {
            "retry"
        } else {
            "group"
        };
        match (&self.origin.task, &self.origin.group) {
            (Some(task), Some(group)) => write!(out, "{task} of {owner} {group:?}"),
            (Some(task), None) => write!(out, "{task}"),
            (None, Some(group)) => write!(out, "{owner} {group:?}"),
            (None, None) => out.write_str("the operation"),
        }?;
        match &self.reason {
            Reason::Failed => out.write_str(" failed: "),
            Reason::TooDeep(message) => write!(out, " failed: {message}"),
            Reason::Panicked(panic) => write!(out, " panicked: {}", panic.message()),
            Reason::Stopped(cause) if cause.is_timeout() => out.write_str(" timed out"),
            Reason::Stopped(cause) => {
                out.write_str(" was cancelled")?;
                cause.write_why(out)
            }
            Reason::TimedOut(limit) => write!(out, " timed out after {limit:?}"),
            Reason::OverranGrace(grace) => {
                write!(out, " did not stop within its grace of {grace:?}")
            }
            Reason::EmptyRace => out.write_str(" failed: the race was given nothing to run"),
        }
    }

    fn write_end(&self, out: &mut dyn Write, others: usize) -> fmt::Result {
        if matches!(self.reason, Reason::Stopped(_)) && self.origin.task.is_none() {
            self.write_unfinished(out)?;
        }
        match others {
            0 => {}
            1 => out.write_str(" (and 1 other failure)")?,
            others => write!(out, " (and {others} other failures)")?,
        }
        match self.still_running.len() {
            0 => Ok(()),
            1 => out.write_str("; 1 task is still running"),
            running => write!(out, "; {running} tasks are still running"),
        }
    }

    fn write_unfinished(&self, out: &mut dyn Write) -> fmt::Result {
        let mut lead = " waiting for ";
        for task in self.unfinished.iter().take(NAMED_TASKS) {
            write!(out, "{lead}{task}")?;
            lead = ", ";
        }
        match self.unfinished.len().saturating_sub(NAMED_TASKS) {
            0 => Ok(()),
            rest => write!(out, " and {rest} more"),
        }
    }
}

impl Display for DisplayPart<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.record.write_beginning(f)?;
        if let Some(error) = self.task_error {
            causes::write_message(f, error)?;
        }
        self.record.write_end(f, self.others)
    }
}

fn display(parts: &[DisplayPart<'_>], f: &mut Formatter<'_>) -> fmt::Result {
    parts[0].fmt(f)?;
    // `-` comes from an outer error of ours, which shows these causes after its own message.
    if f.alternate() && f.sign_minus() {
        inquiry::note(|answers| answers.is_displayed = true);
    } else if f.alternate() {
        Message::write_all(f, causes::first_cause(parts))?;
    }
    Ok(())
}

impl<E: Display> Display for Error<E> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        display(&self.display_parts(), f)
    }
}

/// `Debug`, logs and `flatten` have no `E: Display`, so they go by what was copied, or by `Debug`.
impl DebugPart<'_> {
    /// Its message with no causes, and the other failures of any error of ours inside it.
    pub(super) fn sentence(&self, detail: Detail) -> Description {
        let own = self
            .task_error
            .map(|error| self.describe_task_error(error, detail));
        let Description {
            summary: own,
            others,
            mut paths,
        } = own.unwrap_or_default();
        let mut summary = String::new();
        _ = self.record.write_beginning(&mut summary);
        summary += &own;
        _ = self.record.write_end(&mut summary, self.others);
        let snapshot = self
            .record
            .snapshot
            .as_ref()
            .filter(|_| detail != Detail::Summary);
        if let Some(own) = snapshot.and_then(|snapshot| snapshot.paths_to_nested_work()) {
            _ = write!(paths, "; unfinished: {own}");
        }
        Description {
            summary,
            others,
            paths,
        }
    }

    /// The same, with its causes. Its own others are left out.
    pub(super) fn describe(&self, detail: Detail) -> Description {
        // Only `detail` decides what counts as read.
        copying(|| {
            let mut description = self.sentence(detail);
            let causes = self.record.copied_causes().map(|first| &**first);
            _ = Message::write_all(&mut description.summary, causes);
            description
        })
    }

    fn describe_task_error(&self, error: &dyn Debug, detail: Detail) -> Description {
        let question = Question::Description(detail);
        let (summary, answers) = match &self.record.copied {
            Some(Copied::Messages(message)) if detail == Detail::Summary => {
                (message.text.clone(), Answers::default())
            }
            Some(Copied::Messages(message)) => {
                (message.text.clone(), debug_form::answers(error, question))
            }
            copied => {
                let (form, answers) = debug_form::capture(error, question, usize::MAX);
                let is_around_a_users_type = matches!(
                    copied,
                    Some(Copied::DebugForm { is_anyhow: true, shape, .. }) if *shape != Shape::Ours
                ) && !tidy::is_all_messages(&form);
                match is_around_a_users_type && may_resolve(detail) {
                    true => (tidy::anyhow_messages(error), answers),
                    false => (tidy::readable(&form), answers),
                }
            }
        };
        let (others, paths) = (answers.others, answers.paths);
        Description {
            summary,
            others,
            paths,
        }
    }
}

/// If an `anyhow::Error` cannot be downcast to, only its plain `{:?}` has the messages of a user's
/// type inside it. That resolves its backtrace, which blocks too long for an event of ours.
fn may_resolve(detail: Detail) -> bool {
    detail == Detail::ForCaller || !*tidy::HAS_BACKTRACES
}

fn describe_all(parts: &[DebugPart<'_>], detail: Detail) -> Description {
    let Part { record, .. } = parts[0];
    let (mut all, source) = (parts[0].describe(detail), causes::source_among(parts));
    if let Some(index) = source {
        let Description {
            summary,
            others,
            paths,
        } = parts[index].describe(detail);
        _ = write!(all.summary, ": {summary}");
        all.others += &others;
        all.paths += &paths;
    }
    if detail != Detail::Summary {
        for index in (1..parts.len()).filter(|index| Some(*index) != source) {
            let Description {
                summary,
                others,
                paths,
            } = describe_all(&parts[index..=index], detail);
            _ = write!(all.others, "; also: {summary}{paths}{others}");
        }
        for task in &record.still_running {
            _ = write!(all.others, "; still running: {task}");
        }
        record.mark_all_read();
    }
    all
}

/// The `Debug` of an `Error`, or of an `Interrupted` that holds one.
pub(super) fn debug(
    parts: &[DebugPart<'_>],
    is_interrupted: bool,
    f: &mut Formatter<'_>,
) -> fmt::Result {
    let describe = |detail| describe_all(parts, detail);
    let (stop, nesting) = (echo::only_stop(parts), Nesting::of_error(parts));
    inquiry::answer(f, stop, is_interrupted, nesting, &describe)
}

/// The `Debug` of an error of ours that has a message and no more.
pub(super) fn debug_message(
    message: &dyn Display,
    stop: Option<Stop>,
    is_interrupted: bool,
    f: &mut Formatter<'_>,
) -> fmt::Result {
    let describe = |_| Description {
        summary: message.to_string(),
        ..Description::default()
    };
    inquiry::answer(f, stop, is_interrupted, Nesting::default(), &describe)
}

impl<E: Debug> Debug for Error<E> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        debug(&self.debug_parts(), false, f)
    }
}

impl Debug for Cancelled {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        debug_message(self, Some(Stop::by(self)), false, f)
    }
}
