//! Finding an error of ours inside a task's error.
//!
//! An `Error<E>` of an unknown `E` cannot be downcast to, and nor can anything in a task's error
//! that borrows. But boxes, `io::Error`, anyhow and derived `Debug` all pass their formatter on to
//! what they hold. So we format the task's error with the `-` flag, to which std gives no meaning,
//! and an error of ours that sees the flag marks its part of the text.

use std::fmt::{self, Debug, Formatter, Write};

use crate::ctx::Cancelled;

// Unicode sets these aside for a program's own use, and a string's `Debug` form escapes them.
/// Comes before the summary of an error that is only a stop.
pub(super) const CANCELLATION: char = '\u{fdd0}';
pub(super) const TIMEOUT: char = '\u{fdd3}';
/// Comes before the summary of any other error of ours.
const FAILURE: char = '\u{fdd1}';
/// Comes before and after a list of other failures.
const OTHERS: char = '\u{fdd2}';
/// One of these begins a summary.
pub(super) const MARKS: [char; 3] = [CANCELLATION, TIMEOUT, FAILURE];

/// What an outer error of ours asks of an inner one.
#[derive(Clone, Copy)]
pub(crate) enum Request {
    /// `{:-#?}` asks for the message and its causes. `{:-#}` asks for the message alone.
    Summary,
    /// `{:-#1?}` asks for the failures that the message only counts.
    Others,
}

impl Request {
    pub(crate) fn of(f: &Formatter<'_>) -> Option<Self> {
        (f.sign_minus() && f.alternate()).then(|| match f.width() {
            None => Self::Summary,
            Some(_) => Self::Others,
        })
    }

    pub(crate) fn answer(
        self,
        f: &mut Formatter<'_>,
        only_a_stop: Option<&Cancelled>,
        write_summary: impl FnOnce(&mut Formatter<'_>) -> fmt::Result,
        write_others: impl FnOnce(&mut Formatter<'_>) -> fmt::Result,
    ) -> fmt::Result {
        match self {
            Self::Summary => {
                f.write_char(match only_a_stop {
                    Some(cause) if cause.is_timeout() => TIMEOUT,
                    Some(_) => CANCELLATION,
                    None => FAILURE,
                })?;
                write_summary(f)
            }
            Self::Others => {
                write!(f, "{OTHERS}")?;
                write_others(f)?;
                write!(f, "{OTHERS}")
            }
        }
    }
}

/// The other failures of each error of ours inside `error`, as text to append to a message.
pub(super) fn others_in(error: &impl Debug) -> String {
    let text = format!("{error:-#1?}");
    text.split(OTHERS).skip(1).step_by(2).collect()
}
