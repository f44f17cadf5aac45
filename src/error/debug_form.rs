//! Reading the `Debug` form of a task's error, which is all that its bound lets us ask of it.
//!
//! A form that is not understood is shown as it is, and counts as a failure. So if std or anyhow
//! changes one, an error reads less well, and is not lost.

use std::any::type_name;
use std::fmt::{self, Debug, Write};
use std::io;

use super::ErrorKind;
use super::nested::{CANCELLATION, MARKS, TIMEOUT};

/// How many bytes are copied of each error that a task returns. It may hold a large value.
const COPIED_BYTES: usize = 16 * 1024;

/// Ends a form that was cut short.
const CUT: char = '…';

/// An error's `Debug` form on one line, with the errors of ours in it marked.
#[derive(Clone)]
pub(super) struct DebugForm(String);

impl DebugForm {
    pub(super) fn beginning_of(error: &impl Debug) -> Self {
        Self::new(error, COPIED_BYTES)
    }

    fn new(error: &impl Debug, room: usize) -> Self {
        let text = String::new();
        let mut out = Limited { text, room };
        // With `#`, anyhow shows what it holds, and does not spend time on resolving a backtrace.
        if write!(out, "{error:-#?}").is_err() {
            out.text.push(CUT);
        }
        Self(join_lines(&out.text))
    }

    /// The kind of an error of ours that is only a stop, in any wrappers that say no more.
    pub(super) fn kind_of_stop(&self) -> Option<ErrorKind> {
        match self.unwrapped().1.chars().next()? {
            CANCELLATION => Some(ErrorKind::Cancelled),
            TIMEOUT => Some(ErrorKind::TimedOut),
            _ => None,
        }
    }

    /// Whether the error is one of ours, in any wrappers that have no message of their own.
    pub(super) fn is_ours(&self) -> bool {
        let (contexts, inner) = self.unwrapped();
        contexts.is_empty() && inner.starts_with(MARKS)
    }

    /// The form, made as much like a message as it can be.
    pub(super) fn readable(&self) -> String {
        let (contexts, inner) = self.unwrapped();
        let inner = match (string_literal(inner), os_error(inner)) {
            (Some((text, "")), _) => text,
            (_, Some(error)) => error.to_string(),
            _ => inner.replace(MARKS, ""),
        };
        contexts + &inner
    }

    /// Takes off the wrappers of `io::Error` and of anyhow's `context`. Returns the contexts, each
    /// followed by `": "`, and the form of the innermost error.
    fn unwrapped(&self) -> (String, &str) {
        let (mut contexts, mut form) = (String::new(), self.0.as_str());
        loop {
            let inner = if let Some((context, inner)) = inside_context(form) {
                contexts = contexts + &context + ": ";
                inner
            } else if let Some(inner) = inside_io_error(form) {
                inner
            } else {
                return (contexts, form);
            };
            form = inner.strip_suffix(" }").unwrap_or(inner);
        }
    }
}

/// The whole of `error`, as much like a message with its causes as `Debug` allows.
pub(super) fn readable<E: Debug>(error: &E) -> String {
    if is_anyhow::<E>() {
        join_anyhow_report(&format!("{error:?}"))
    } else {
        DebugForm::new(error, usize::MAX).readable()
    }
}

/// Goes by the name, which works without the feature, and for an `E` that is not `'static`.
pub(super) fn is_anyhow<E>() -> bool {
    let name = type_name::<E>();
    // `SingleFlight` shares its errors.
    let shared = name.strip_prefix("alloc::sync::Arc<");
    name == "anyhow::Error" || shared == Some("anyhow::Error>")
}

/// Turns anyhow's message, numbered list of causes and backtrace into what its `{:#}` prints.
fn join_anyhow_report(report: &str) -> String {
    let backtrace = report.find("\n\nStack backtrace:");
    let report = &report[..backtrace.unwrap_or(report.len())];
    let Some((message, causes)) = report.split_once("\n\nCaused by:\n") else {
        return report.to_owned();
    };
    let mut text = message.to_owned();
    let mut number = 0;
    for (index, line) in causes.lines().map(str::trim_start).enumerate() {
        let numbered = line.strip_prefix(&format!("{number}: "));
        number += usize::from(numbered.is_some());
        text += if index == 0 || numbered.is_some() {
            ": "
        } else {
            "\n"
        };
        text += numbered.unwrap_or(line);
    }
    text
}

fn inside_context(form: &str) -> Option<(String, &str)> {
    let (context, rest) = string_literal(form.strip_prefix("Error { context: ")?)?;
    Some((context, rest.strip_prefix(", source: ")?))
}

fn inside_io_error(form: &str) -> Option<&str> {
    let (_kind, rest) = form.strip_prefix("Custom { kind: ")?.split_once(',')?;
    rest.strip_prefix(" error: ")
}

fn os_error(form: &str) -> Option<io::Error> {
    let (code, _) = form.strip_prefix("Os { code: ")?.split_once(',')?;
    let error = io::Error::from_raw_os_error(code.parse().ok()?);
    (format!("{error:?}") == form).then_some(error)
}

/// Whether `form` has a value that `message` does not mention. The names of types and fields do not
/// count, and nor does a form that is one name and nothing else.
pub(super) fn says_more(form: &str, message: &str) -> bool {
    let is_in_word = |c: char| c.is_alphanumeric() || c == '_';
    if form.chars().all(is_in_word) {
        return false;
    }
    let message = letters_and_digits(message);
    let is_new = |value: &str| !message.contains(&letters_and_digits(value));
    let mut rest = form;
    while let Some(start) = rest.find(|c| c == '"' || is_in_word(c)) {
        let (before, token) = rest.split_at(start);
        if let Some((text, after)) = string_literal(token) {
            if is_new(&text) {
                return true;
            }
            rest = after;
            continue;
        }
        let token = token.trim_start_matches('"');
        let (word, after) = token.split_at(token.find(|c| !is_in_word(c)).unwrap_or(token.len()));
        let is_name = after.starts_with([':', '(']) || after.starts_with(" {");
        // An `io::Error` shows its kind just before the text that describes it.
        let is_io_kind = before == ": "
            && [", error: ", ", message: "]
                .iter()
                .any(|next| after.starts_with(next))
            && form[..form.len() - rest.len()].ends_with("kind");
        if !is_name && !is_io_kind && word != "None" && is_new(word) {
            return true;
        }
        rest = after;
    }
    form.ends_with(CUT)
}

/// Lets `ConnectionRefused` match "connection refused".
fn letters_and_digits(text: &str) -> String {
    let kept = text.chars().filter(|c| c.is_alphanumeric());
    kept.flat_map(char::to_lowercase).collect()
}

/// Reads the quoted string that `form` begins with. Returns its text, and what follows it.
fn string_literal(form: &str) -> Option<(String, &str)> {
    let mut chars = form.strip_prefix('"')?.chars();
    let mut text = String::new();
    loop {
        text.push(match chars.next()? {
            '"' => return Some((text, chars.as_str())),
            '\\' => match chars.next()? {
                'n' => '\n',
                'r' => '\r',
                't' => '\t',
                '0' => '\0',
                'u' => {
                    let (hex, rest) = chars.as_str().strip_prefix('{')?.split_once('}')?;
                    chars = rest.chars();
                    char::from_u32(u32::from_str_radix(hex, 16).ok()?)?
                }
                escaped => escaped,
            },
            plain => plain,
        });
    }
}

/// Turns the layout of `{:#?}` into that of `{:?}`.
fn join_lines(pretty: &str) -> String {
    let mut text = String::with_capacity(pretty.len());
    for line in pretty.lines().map(str::trim_start) {
        if line.starts_with([')', ']', '}']) && text.ends_with(',') {
            text.pop();
        }
        if !(text.is_empty() || text.ends_with(['(', '[']) || line.starts_with([')', ']'])) {
            text.push(' ');
        }
        text.push_str(line);
    }
    text
}

/// Fails once it is full, which ends the formatting.
struct Limited {
    text: String,
    room: usize,
}

impl Write for Limited {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        let fits = (0..=piece.len().min(self.room)).rfind(|end| piece.is_char_boundary(*end));
        let (kept, cut) = piece.split_at(fits.unwrap_or(0));
        self.text.push_str(kept);
        self.room -= kept.len();
        if cut.is_empty() {
            Ok(())
        } else {
            Err(fmt::Error)
        }
    }
}
