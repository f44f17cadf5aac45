//! What an error's `source` is.
//!
//! A source must be `'static`, and `E` need not be. Storing a function of `E` that offers one would
//! make `Error<E>` invariant. So a source is a copy of messages.

use std::any::Any;
use std::error::Error as StdError;
use std::fmt::{self, Debug, Display, Formatter};
use std::sync::Arc;
use std::{io, iter};

use super::debug_form::{DebugForm, says_more};
use super::{BoxError, Error, ErrorKind};

/// Ends a chain of sources that goes round in a circle.
const LONGEST_CHAIN: usize = 256;

/// What was copied from a task's error when the task returned it.
#[derive(Clone)]
pub(super) enum Copied {
    /// Its message and those of its sources.
    Messages(Arc<Message>),
    /// Its type is unknown. `Display for Error<E>` cannot ask for this form, having no `E: Debug`.
    DebugForm(DebugForm),
}

/// The message of an error, linked to that of its source.
pub(super) struct Message {
    text: String,
    pub(super) source: Option<Arc<Message>>,
}

impl Message {
    pub(super) fn new(text: String, source: Option<Arc<Self>>) -> Arc<Self> {
        Arc::new(Self { text, source })
    }

    /// Copies the messages of `error`, if its type is one that is known to have sources.
    pub(super) fn copy(error: &dyn Any) -> Option<Arc<Self>> {
        #[cfg(feature = "anyhow")]
        if let Some(error) = error.downcast_ref::<anyhow::Error>() {
            // Our own message shows the whole chain, so no part of it is a source.
            return Some(Self::new(format!("{error:#}"), None));
        }
        let error = as_std_error(error)?;
        let mut texts = vec![format!("{error:-#}")];
        for cause in iter::successors(error.source(), |&cause| cause.source()).take(LONGEST_CHAIN) {
            let text = cause.to_string();
            if !texts.last().is_some_and(|last| quotes(last, &text)) {
                texts.push(text);
            }
        }
        let link = |source, text| Some(Self::new(text, source));
        texts.into_iter().rfold(None, link)
    }
}

fn as_std_error(error: &dyn Any) -> Option<&(dyn StdError + 'static)> {
    if let Some(error) = error.downcast_ref::<BoxError>() {
        Some(&**error)
    } else if let Some(error) = error.downcast_ref::<Box<dyn StdError + Send>>() {
        Some(&**error)
    } else if let Some(error) = error.downcast_ref::<Box<dyn StdError>>() {
        Some(&**error)
    } else {
        Some(error.downcast_ref::<io::Error>()?)
    }
}

/// Whether `message` shows `cause` already. One word in the middle of it may be a coincidence.
fn quotes(message: &str, cause: &str) -> bool {
    message.ends_with(cause) || (cause.contains(' ') && message.contains(cause))
}

/// Writes `": cause"` for `first` and for each of its sources.
pub(super) fn write_causes(f: &mut Formatter<'_>, first: Option<&Message>) -> fmt::Result {
    iter::successors(first, |cause| cause.source.as_deref())
        .try_for_each(|cause| write!(f, ": {cause}"))
}

impl Display for Message {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Debug for Message {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)?;
        write_causes(f, self.source.as_deref())
    }
}

impl StdError for Message {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(self.source.as_deref()?)
    }
}

impl<E> Error<E> {
    /// The place among the others of the failure that is this timeout's or cancellation's source.
    pub(super) fn source_among_others(&self) -> Option<usize> {
        let has_no_source = matches!(self.kind(), ErrorKind::TimedOut | ErrorKind::Cancelled)
            && self.0.flattened_source.is_none();
        let first_failure = || {
            self.0
                .others
                .iter()
                .position(|other| !other.is_only_a_stop())
        };
        has_no_source.then(first_failure)?
    }

    pub(super) fn others_but_the_source(&self) -> impl Iterator<Item = &Self> {
        let source = self.source_among_others();
        let others = self.others().iter().enumerate();
        others.filter_map(move |(index, other)| (Some(index) != source).then_some(other))
    }

    pub(super) fn copied_messages(&self) -> Option<&Message> {
        match &self.0.copied {
            Some(Copied::Messages(messages)) => Some(messages),
            _ => None,
        }
    }

    /// The causes that can be shown whatever `E` is.
    pub(super) fn copied_causes(&self) -> Option<&Arc<Message>> {
        match self.copied_messages() {
            Some(messages) => messages.source.as_ref(),
            None => self.0.flattened_source.as_ref(),
        }
    }
}

impl<E: Display> Error<E> {
    /// The first cause, which links to the rest.
    pub(super) fn causes(&self) -> Option<&Arc<Message>> {
        // Not `get_or_init`, which would run the user's `fmt` under the cell's lock.
        if self.0.source.get().is_none() {
            self.0.source.set(self.find_causes()).ok();
        }
        self.0.source.get()?.as_ref()
    }

    fn find_causes(&self) -> Option<Arc<Message>> {
        if let Some(index) = self.source_among_others() {
            let failure = &self.others()[index];
            return Some(Message::new(failure.to_string(), failure.causes().cloned()));
        }
        match (self.task_error(), &self.0.copied) {
            (Some(own), Some(Copied::DebugForm(form))) => {
                Some(Message::new(beyond_the_message(own, form)?, None))
            }
            _ => self.copied_causes().cloned(),
        }
    }
}

/// What an error of an unknown type can tell beyond its message, if anything.
fn beyond_the_message(error: &impl Display, form: &DebugForm) -> Option<String> {
    let message = format!("{error:-#}");
    let after_message = |text: &str| Some(text.strip_prefix(&message)?.strip_prefix(": ")?.into());
    // If it passes the formatter on to an error of ours, that one adds its causes here.
    if let Some(causes) = after_message(&format!("{error:#}")) {
        return Some(causes);
    }
    // If it passes the formatter on to anyhow, the message has the causes.
    if form.is_ours() || message != error.to_string() {
        return None;
    }
    let text = form.readable();
    after_message(&text).or_else(|| says_more(&text, &message).then_some(text))
}

impl<E: Debug + Display> StdError for Error<E> {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(&**self.causes()?)
    }
}
