//! The `Debug` form of a task's error, which is all that its bound lets us ask of it.
//!
//! A form that is not understood is shown as it is, and counts as a failure. So if std or anyhow
//! changes one, an error reads less well, and is not lost.

use std::fmt::{self, Debug, Write};

use super::inquiry::{self, Answers, Question};

/// How many bytes are copied of each error that a task returns. It may hold a large value.
pub(super) const COPIED_BYTES: usize = 16 * 1024;

/// Ends a form that was cut short.
pub(super) const CUT: char = '…';

/// The form of `error` on one line, and what the errors of ours in it say to `question`.
pub(super) fn capture(error: &dyn Debug, question: Question, room: usize) -> (String, Answers) {
    inquiry::ask(question, || {
        let mut out = Limited {
            text: String::new(),
            room: Some(room),
        };
        // With `#`, anyhow shows what it holds, and does not resolve its backtrace.
        if write!(out, "{error:#?}").is_err() || out.room.is_none() {
            out.text.push(CUT);
        }
        join_lines(&out.text)
    })
}

/// Whether `copied` is what would be copied of the string `text`. Both are cut at the same place.
pub(super) fn is_of_string(copied: &str, text: &str) -> bool {
    capture(&text, Question::Identity, COPIED_BYTES).0 == copied
}

/// Like `capture`, without keeping the form.
pub(super) fn answers(error: &dyn Debug, question: Question) -> Answers {
    struct Discard;
    impl Write for Discard {
        fn write_str(&mut self, _: &str) -> fmt::Result {
            Ok(())
        }
    }
    inquiry::ask(question, || write!(Discard, "{error:#?}")).1
}

/// Takes off the wrappers of `io::Error` and of anyhow's `context`. Returns the text of each
/// context, and all that is inside the last wrapper.
pub(super) fn unwrap(mut form: &str) -> (Vec<String>, &str) {
    let mut contexts = Vec::new();
    loop {
        let inner = if let Some((context, inner)) = inside_context(form) {
            contexts.push(context);
            inner
        } else if let Some(inner) = inside_io_error(form) {
            inner
        } else {
            return (contexts, form);
        };
        form = inner.strip_suffix(" }").unwrap_or(inner);
    }
}

fn inside_context(form: &str) -> Option<(String, &str)> {
    let (context, rest) = string_literal(form.strip_prefix("Error { context: ")?)?;
    Some((context, rest.strip_prefix(", source: ")?))
}

fn inside_io_error(form: &str) -> Option<&str> {
    let (_kind, rest) = split_name(form.strip_prefix("Custom { kind: ")?);
    rest.strip_prefix(", error: ")
}

pub(super) fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The name or number that `form` begins with, which may be empty, and what follows it.
pub(super) fn split_name(form: &str) -> (&str, &str) {
    form.split_at(form.find(|c| !is_in_name(c)).unwrap_or(form.len()))
}

/// Reads the quoted string that `form` begins with. Returns its text, and what follows it.
pub(super) fn string_literal(form: &str) -> Option<(String, &str)> {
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
                    let (hex, rest) = split_name(chars.as_str().strip_prefix('{')?);
                    chars = rest.strip_prefix('}')?.chars();
                    char::from_u32(u32::from_str_radix(hex, 16).ok()?)?
                }
                escaped @ ('"' | '\'' | '\\') => escaped,
                _ => return None,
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
    /// `None` once something has not fitted.
    room: Option<usize>,
}

impl Write for Limited {
    fn write_str(&mut self, piece: &str) -> fmt::Result {
        let room = self.room.ok_or(fmt::Error)?;
        let fits = (0..=piece.len().min(room)).rfind(|end| piece.is_char_boundary(*end));
        self.text.push_str(&piece[..fits.unwrap_or(0)]);
        self.room = room.checked_sub(piece.len());
        self.room.map(drop).ok_or(fmt::Error)
    }
}
