//! Bounding how deeply errors of ours are nested in a task's error.
//!
//! Printing and dropping an error recurse through every level, and `Error<E>` cannot have a
//! destructor that would do it in a loop. So a task's error that is too deep is replaced.

use std::any::Any;
use std::error::Error as StdError;
use std::fmt::{self, Debug, Display, Formatter};
use std::io;
use std::sync::Arc;

use super::causes::{self, Message};
use super::inquiry::{self, Description, Identity};
use super::parts::DebugPart;
use super::returned::Copied;
use super::{BoxError, Reason, Record, tidy};

/// How many levels of our errors a task's error may hold.
const MOST_LEVELS: usize = 32;

/// What is known of the errors of ours inside a value.
#[derive(Clone, Default)]
pub(super) struct Nesting {
    depth: usize,
    /// Some level has a failure that does not lead to the root.
    has_other_failures: bool,
    root: Option<Root>,
}

/// The messages of the innermost error of ours.
#[derive(Clone)]
struct Root {
    message: Arc<Message>,
    /// This includes the levels that have been left out already.
    levels_above: usize,
}

impl Nesting {
    /// That of an `Error`, which is itself a level.
    pub(super) fn of_error(parts: &[DebugPart<'_>]) -> Self {
        let main = causes::source_among(parts).unwrap_or(0);
        let mut nesting = Self {
            root: parts[main].record.nesting.root.clone(),
            ..Self::default()
        };
        for (place, DebugPart { record, .. }) in parts.iter().enumerate() {
            nesting.depth = nesting.depth.max(record.nesting.depth + 1);
            nesting.has_other_failures |= record.nesting.has_other_failures
                || !record.still_running.is_empty()
                || (place != main && record.stop().is_none());
        }
        if let Some(root) = &mut nesting.root {
            root.levels_above += 1;
        }
        nesting
    }

    /// That of a task's error, in which the errors of ours were `found`.
    pub(super) fn of_task_error(found: &[Identity], copied: &Copied) -> Self {
        let inner = || found.iter().map(|identity| &identity.nesting);
        let Some(depth) = inner().map(|it| it.depth).max() else {
            return Self::default();
        };
        // A `Debug` form never appears in plain `{}`, so the first real messages take its place.
        let has_messages = matches!(copied, Copied::Messages(_));
        let root = (inner().find_map(|it| it.root.clone()))
            .filter(|root| !(root.message.is_from_debug && has_messages));
        Self {
            depth,
            has_other_failures: found.len() > 1 || inner().any(|it| it.has_other_failures),
            root: Some(root.unwrap_or_else(|| Root::of(copied))),
        }
    }

    /// What has to replace the task's error, if that is too deep.
    pub(super) fn shortened(&self) -> Option<Shortened> {
        let root = self.root.as_ref().filter(|_| self.depth > MOST_LEVELS)?;
        Some(Shortened {
            message: root.after_its_count(),
            root: root.clone(),
        })
    }

    pub(super) fn has_other_failures(&self) -> bool {
        self.has_other_failures
    }
}

impl Root {
    fn of(copied: &Copied) -> Self {
        let message = match copied {
            Copied::Messages(message) => Arc::clone(message),
            Copied::DebugForm { beginning, .. } => {
                Message::new(tidy::readable(beginning), true, None)
            }
        };
        Self {
            message,
            levels_above: 0,
        }
    }

    fn after_its_count(&self) -> Arc<Message> {
        let count = match self.levels_above {
            1 => "1 more level".to_owned(),
            levels => format!("{levels} more levels"),
        };
        let Message { text, source, .. } = &*self.message;
        match self.message.is_from_debug {
            true => Message::new(count, false, Some(Arc::clone(&self.message))),
            false => Message::new(format!("{count}: {text}"), false, source.clone()),
        }
    }
}

/// Stands for a task's error that was too deep.
pub(super) struct Shortened {
    message: Arc<Message>,
    root: Root,
}

impl Shortened {
    fn nesting(&self) -> Nesting {
        Nesting {
            root: Some(self.root.clone()),
            ..Nesting::default()
        }
    }

    /// Puts this in the place of `error`. Gives it back unless that type can hold any error.
    pub(super) fn replace(self, error: &mut dyn Any) -> Option<Self> {
        #[cfg(feature = "anyhow")]
        if let Some(error) = error.downcast_mut::<anyhow::Error>() {
            *error = self.into();
            return None;
        }
        if let Some(error) = error.downcast_mut::<BoxError>() {
            *error = self.into();
        } else if let Some(error) = error.downcast_mut::<io::Error>() {
            *error = io::Error::new(error.kind(), self);
        } else {
            return Some(self);
        }
        None
    }

    /// The record of a failure that has this and no task's error.
    pub(super) fn into_record(self) -> Record {
        let mut record = Record::new(Reason::TooDeep(self.message.text.clone()));
        record.nesting = self.nesting();
        record.copied = Some(Copied::Messages(self.message));
        record
    }
}

impl Display for Shortened {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message.text)
    }
}

impl Debug for Shortened {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        inquiry::answer(f, None, false, self.nesting(), &|_| Description {
            summary: format!("{:?}", self.message),
            ..Description::default()
        })
    }
}

impl StdError for Shortened {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        self.message.source()
    }
}
