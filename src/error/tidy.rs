//! Making a `Debug` form read like a message. Nothing here decides what an error is.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::collections::BTreeSet;
use std::fmt::Debug;
use std::io;
use std::sync::LazyLock;

use super::debug_form::{CUT, is_in_name, split_name, string_literal, unwrap};

/// Each quoted string costs a search of the message, so a form with more of them is just shown.
const MOST_STRINGS: usize = 64;

/// The names in the forms of `Option`, `io::Error` and anyhow's `context`, which say nothing.
const WRAPPERS: [&str; 6] = ["Some", "None", "Custom", "Kind", "Os", "Error"];

/// `form` without its wrappers and quotes.
pub(super) fn readable(form: &str) -> String {
    let (mut parts, inner) = unwrap(form);
    parts.push(message_in(inner).unwrap_or_else(|| inner.to_owned()));
    parts.join(": ")
}

/// Whether `readable` makes messages of all of `form`.
pub(super) fn is_all_messages(form: &str) -> bool {
    message_in(unwrap(form).1).is_some()
}

/// The message of a string or of an error of the operating system, if that is all that `form` is.
fn message_in(form: &str) -> Option<String> {
    if let Some((text, "")) = string_literal(form) {
        return Some(text);
    }
    let (code, _) = form.strip_prefix("Os { code: ")?.split_once(',')?;
    let error = io::Error::from_raw_os_error(code.parse().ok()?);
    (format!("{error:?}") == form).then(|| error.to_string())
}

/// What `text` adds to `message`: its end if it begins with the message, and otherwise all of it.
pub(super) fn after<'a>(message: &str, text: &'a str) -> &'a str {
    let rest = text.strip_prefix(message);
    rest.and_then(|rest| rest.strip_prefix(": "))
        .unwrap_or(text)
}

/// What `form` says that `message` does not, if anything.
pub(super) fn beyond(message: &str, form: &str) -> Option<String> {
    let text = readable(form);
    let (contexts, inner) = unwrap(form);
    let is_new = text != message && (!contexts.is_empty() || says_more(inner, message));
    is_new.then(|| after(message, &text).to_owned())
}

/// Whether `form` has a value or an inner type that `message` does not mention. The message stands
/// for the outermost name.
fn says_more(form: &str, message: &str) -> bool {
    let mentioned = BTreeSet::from_iter(words(message));
    let is_mentioned = |text: &str| words(text).iter().all(|word| mentioned.contains(word));
    let (mut rest, mut strings) = (form, 0);
    while let Some(start) = rest.find(|c| c == '"' || is_in_name(c)) {
        let (before, token) = form.split_at(form.len() - rest.len() + start);
        let says_nothing;
        (says_nothing, rest) = if token.starts_with('"') {
            strings += 1;
            let Some((text, after)) = string_literal(token).filter(|_| strings <= MOST_STRINGS)
            else {
                return true;
            };
            let is_quoted = || message.contains(&token[..token.len() - after.len()]);
            let is_shown = message.contains(&text) && is_mentioned(&text);
            (is_shown || is_quoted(), after)
        } else {
            let (name, after) = split_name(token);
            (is_syntax(before, name, after) || is_mentioned(name), after)
        };
        if !says_nothing {
            return true;
        }
    }
    form.ends_with(CUT)
}

fn is_syntax(before: &str, name: &str, after: &str) -> bool {
    let is_outermost = before.is_empty() && name.starts_with(char::is_uppercase);
    let is_field = (before.ends_with("{ ") || before.ends_with(", ")) && after.starts_with(": ");
    // An `io::Error` shows its kind just before the text that describes it.
    let is_io_kind = before.ends_with(" kind: ")
        && (after.starts_with(", error: ") || after.starts_with(", message: "));
    is_outermost || is_field || is_io_kind || WRAPPERS.contains(&name)
}

/// Gives the same for `ConnectionRefused` as for "connection refused".
fn words(text: &str) -> Vec<String> {
    let (mut words, mut previous) = (Vec::<String>::new(), ' ');
    for c in text.chars() {
        if c.is_alphanumeric() {
            let goes_on =
                previous.is_alphanumeric() && !(previous.is_lowercase() && c.is_uppercase());
            match words.last_mut().filter(|_| goes_on) {
                Some(word) => word.extend(c.to_lowercase()),
                None => words.push(c.to_lowercase().collect()),
            }
        }
        previous = c;
    }
    words
}

/// Whether anyhow's errors have backtraces. std reads the environment once, too.
pub(super) static HAS_BACKTRACES: LazyLock<bool> =
    LazyLock::new(|| Backtrace::capture().status() == BacktraceStatus::Captured);

/// What `{:#}` prints for an `anyhow::Error`, made of its `{:?}`. This resolves its backtrace.
pub(super) fn anyhow_messages(error: &dyn Debug) -> String {
    let mut report = format!("{error:?}");
    if *HAS_BACKTRACES {
        report.truncate(report.rfind("\n\nStack backtrace:").unwrap_or(report.len()));
    }
    let Some((message, causes)) = report.split_once("\n\nCaused by:\n") else {
        return report;
    };
    let (mut text, mut number) = (message.to_owned(), 0);
    for (index, line) in causes.lines().enumerate() {
        let numbered = line.strip_prefix(&format!("{number:>5}: "));
        number += usize::from(numbered.is_some());
        let is_next_cause = index == 0 || numbered.is_some();
        text += if is_next_cause { ": " } else { "\n" };
        text += numbered.unwrap_or(line.trim_start());
    }
    text
}
