//! What a parked piece of work waits for, in words.

use std::panic::Location;
use std::time::Duration;

use super::draw::Rounded;
use crate::base::{Name, TaskInfo};

#[derive(Clone)]
pub(crate) struct WaitText {
    pub(super) text: Box<str>,
    /// For a line that stands for several waits, if `text` has an id or a time in it.
    general: Option<Box<str>>,
    pub(super) location: &'static Location<'static>,
}

impl WaitText {
    /// A wait that the call at `location` makes.
    pub(crate) fn at(
        what: &str,
        location: &'static Location<'static>,
        facts: Option<String>,
    ) -> Self {
        let facts = facts.map(|facts| format!(" ({facts})")).unwrap_or_default();
        Self::new(
            format!("waiting for {what} at {location}{facts}"),
            None,
            location,
        )
    }

    /// `noun` and `added` are such as "task" and "spawned".
    pub(crate) fn for_piece(noun: &str, added: &str, piece: &TaskInfo) -> Self {
        let at = piece.location();
        let (text, general) = match piece.name() {
            Some(name) => (
                format!("waiting for {noun} {name:?}, {added} at {at}"),
                None,
            ),
            None => (
                format!("waiting for {noun} {}, {added} at {at}", piece.id()),
                Some(format!("waiting for a {noun} {added} at {at}")),
            ),
        };
        Self::new(text, general, at)
    }

    /// `left` is `None` for a wait that never ends.
    pub(crate) fn for_retry(
        name: Option<&Name>,
        location: &'static Location<'static>,
        left: Option<Duration>,
    ) -> Self {
        let general = match name {
            Some(name) => format!("waiting to retry {name:?}"),
            None => format!("waiting to retry at {location}"),
        };
        let text = match left {
            Some(left) => format!("{general} in {}", Rounded(left)),
            None => format!("{general} for ever"),
        };
        Self::new(text, Some(general), location)
    }

    fn new(text: String, general: Option<String>, location: &'static Location<'static>) -> Self {
        let (text, general) = (text.into(), general.map(Into::into));
        Self {
            text,
            general,
            location,
        }
    }

    /// The text without ids and times, by which waits are folded.
    pub(super) fn general(&self) -> &str {
        self.general.as_deref().unwrap_or(&self.text)
    }
}
