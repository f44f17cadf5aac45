//! What an error's `source` is.
//!
//! A source must be `'static`, and `E` need not be. Storing a function of `E` that offers one would
//! make `Error<E>` invariant. So a source is a copy of messages.
//!
//! A source that was made of a `Debug` form may hold a secret. anyhow writes every source into its
//! message, so while a task's error writes the message that goes into ours, such sources are absent.

use std::cell::Cell;
use std::error::Error as StdError;
use std::fmt::{self, Debug, Display, Formatter};
use std::iter;
use std::sync::Arc;

use super::echo::Shape;
use super::inquiry::{self, Detail, Question, with_value};
use super::parts::{DisplayPart, Part};
use super::returned::Copied;
use super::unread::ReadCount;
use super::{Error, ErrorKind, Record, debug_form, tidy};

/// Ends a chain of sources that goes round in a circle.
const LONGEST_CHAIN: usize = 256;

thread_local! {
    static HIDES_DEBUG_FORMS: Cell<bool> = const { Cell::new(false) };
}

/// `first` and its sources.
pub(super) fn chain<'a>(
    first: Option<&'a (dyn StdError + 'static)>,
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    iter::successors(first, |&cause| cause.source()).take(LONGEST_CHAIN)
}

fn with_debug_forms_hidden<R>(are_hidden: bool, code: impl FnOnce() -> R) -> R {
    with_value(|it| HIDES_DEBUG_FORMS.replace(it), are_hidden, code).0
}

/// Writes a task's error as it appears in our plain message.
pub(super) fn write_message(out: &mut dyn fmt::Write, error: &dyn Display) -> fmt::Result {
    // `#` asks anyhow for its causes, and `-` tells an error of ours to leave its own out.
    with_debug_forms_hidden(true, || write!(out, "{error:-#}"))
}

fn message_of(error: &dyn Display) -> String {
    let mut message = String::new();
    // If it fails, what it has written is the best that there is.
    _ = write_message(&mut message, error);
    message
}

fn plain_message_of(error: &dyn Display) -> String {
    with_debug_forms_hidden(true, || error.to_string())
}

/// What `whole` has beyond `message`, if the two differ.
fn added_by(whole: &str, message: &str) -> Option<String> {
    (whole != message).then(|| tidy::after(message, whole).to_owned())
}

/// The message of an error, linked to that of its source.
#[derive(Clone, Default)]
pub(super) struct Message {
    pub(super) text: String,
    pub(super) is_from_debug: bool,
    /// Set if this is a failure among an error's others. Printing it, or a copy, reads that failure.
    read: Option<ReadCount>,
    pub(super) source: Option<Arc<Message>>,
}

impl Message {
    pub(super) fn new(text: String, is_from_debug: bool, source: Option<Arc<Self>>) -> Arc<Self> {
        Arc::new(Self {
            text,
            is_from_debug,
            read: None,
            source,
        })
    }

    /// Copies the message of `error`, and those of `source` and its sources.
    pub(super) fn copy(
        error: &dyn Display,
        source: Option<&(dyn StdError + 'static)>,
    ) -> Arc<Self> {
        let message = message_of(error);
        let mut withheld = Vec::from_iter(added_by(&format!("{error:-#}"), &message));
        let mut causes: Vec<Self> = Vec::new();
        for cause in chain(source) {
            let text = plain_message_of(&cause);
            withheld.extend(added_by(&cause.to_string(), &text));
            if !quotes(causes.last().map_or(&message, |last| &last.text), &text) {
                let ours = cause.downcast_ref::<Self>().cloned();
                causes.push(Self {
                    text,
                    ..ours.unwrap_or_default()
                });
            }
        }
        // What was kept out of a message becomes a cause, unless it is one already.
        for text in withheld {
            let all = Vec::from_iter(causes.iter().map(|cause| cause.text.as_str())).join(": ");
            if !all.contains(&text) {
                causes.push(Self {
                    text,
                    is_from_debug: true,
                    ..Self::default()
                });
            }
        }
        let link = |source, cause| Some(Arc::new(Self { source, ..cause }));
        Self::new(message, false, causes.into_iter().rfold(None, link))
    }

    fn unless_hidden(&self) -> Option<&Self> {
        (!self.is_from_debug || !HIDES_DEBUG_FORMS.get()).then_some(self)
    }

    /// Writes `": cause"` for `first` and for each of its sources.
    pub(super) fn write_all(out: &mut dyn fmt::Write, first: Option<&Self>) -> fmt::Result {
        iter::successors(first, |cause| cause.source.as_deref())
            .map_while(Self::unless_hidden)
            .try_for_each(|cause| write!(out, ": {cause}"))
    }
}

/// Whether `message` shows `cause` already. A part of a word, or one word in the middle of the
/// message, may be a coincidence.
fn quotes(message: &str, cause: &str) -> bool {
    let starts_a_word = |before: &str| !before.ends_with(char::is_alphanumeric);
    message.strip_suffix(cause).is_some_and(starts_a_word)
        || (cause.contains(' ') && message.contains(cause))
}

impl Display for Message {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.read.iter().for_each(ReadCount::note_printed_source);
        f.write_str(&self.text)
    }
}

impl Debug for Message {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)?;
        Self::write_all(f, self.source.as_deref())
    }
}

impl StdError for Message {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(self.source.as_deref()?.unless_hidden()?)
    }
}

impl Record {
    /// Whether this is a timeout or a cancellation whose source is its first other failure.
    fn takes_source_from_others(&self) -> bool {
        matches!(self.kind(), ErrorKind::TimedOut | ErrorKind::Cancelled)
            && self.flattened_source.is_none()
    }

    /// The causes that can be shown whatever `E` is.
    pub(super) fn copied_causes(&self) -> Option<&Arc<Message>> {
        match &self.copied {
            Some(Copied::Messages(messages)) => messages.source.as_ref(),
            _ => self.flattened_source.as_ref(),
        }
    }
}

/// The place in `parts` of the failure that is the source of the first of them.
pub(super) fn source_among<T: ?Sized>(parts: &[Part<'_, T>]) -> Option<usize> {
    let first_failure = || (1..parts.len()).find(|index| parts[*index].record.stop().is_none());
    (parts[0].record.takes_source_from_others()).then(first_failure)?
}

/// The first cause of an error, which links to the rest.
pub(super) fn first_cause<'a>(parts: &[DisplayPart<'a>]) -> Option<&'a Message> {
    cached_cause(parts)?.unless_hidden()
}

fn cached_cause<'a>(parts: &[DisplayPart<'a>]) -> Option<&'a Arc<Message>> {
    let cell = &parts[0].record.source;
    // Not `get_or_init`, which would run the user's `fmt` under the cell's lock.
    if cell.get().is_none() {
        _ = cell.set(with_debug_forms_hidden(false, || find_cause(parts)));
    }
    cell.get()?.as_ref()
}

fn find_cause<'a>(parts: &[DisplayPart<'a>]) -> Option<Arc<Message>> {
    let Part {
        record, task_error, ..
    } = parts[0];
    if let Some(index) = source_among(parts) {
        return Some(Arc::new(Message {
            text: parts[index].to_string(),
            is_from_debug: false,
            read: record.read_count(),
            source: cached_cause(&parts[index..=index]).cloned(),
        }));
    }
    let (
        Some(error),
        Some(Copied::DebugForm {
            beginning,
            shape,
            is_anyhow,
        }),
    ) = (task_error, &record.copied)
    else {
        return record.copied_causes().cloned();
    };
    let question = Question::Description(Detail::Summary);
    let (message, answers) = inquiry::ask(question, || message_of(error));
    // An error of ours inside it adds its causes here.
    let whole = format!("{error:#}");
    let is_all_ours = answers.is_displayed && *shape != Shape::Other;
    // anyhow puts its causes into the message, also from inside a transparent variant.
    let is_complete = is_all_ours || *is_anyhow || message != plain_message_of(error);
    let may_say_more = !is_complete && !debug_form::is_of_string(beginning, &whole);
    let in_the_form = may_say_more.then(|| tidy::beyond(&whole, beginning));
    let causes = [added_by(&whole, &message), in_the_form.flatten()];
    let link = |source, text| Some(Message::new(text, true, source));
    causes.into_iter().flatten().rfold(None, link)
}

impl<E: Debug + Display> StdError for Error<E> {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(first_cause(&self.display_parts())?)
    }
}
