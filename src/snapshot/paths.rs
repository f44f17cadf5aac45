//! The paths to a snapshot's deepest work, such as `tenants/beta/pipeline/store`.

use std::fmt::Write;

use super::draw::Title;
use super::{Snapshot, State};

/// How many paths are written before the rest are only mentioned.
const MOST_PATHS: usize = 3;

#[cfg(feature = "tower")]
impl super::Below {
    pub(crate) fn paths(self) -> Option<String> {
        Snapshot::nameless().above(self).paths()
    }
}

impl Snapshot {
    /// The paths to the first few nodes that have nothing below them.
    pub(crate) fn paths(&self) -> Option<String> {
        self.paths_to(|_| true)
    }

    /// The same without an owner's own pieces, which the message of its error names.
    pub(crate) fn paths_to_nested_work(&self) -> Option<String> {
        self.paths_to(|trail| trail.len() > 2 || !self.is_owner() || trail[1].is_owner())
    }

    fn paths_to(&self, is_wanted: impl Fn(&[&Self]) -> bool) -> Option<String> {
        let (mut text, mut written, mut has_more) = (String::new(), 0, self.below.is_cut);
        let (mut trail, mut siblings) = (vec![self], vec![self.children().iter()]);
        while let Some(level) = siblings.last_mut() {
            let Some(node) = level.next() else {
                siblings.pop();
                trail.pop();
                continue;
            };
            trail.push(node);
            siblings.push(node.children().iter());
            has_more |= node.below.is_cut;
            if !node.children().is_empty() || !is_wanted(&trail) {
                continue;
            }
            if written == MOST_PATHS {
                has_more = true;
                break;
            }
            text += if written == 0 { "" } else { ", " };
            write_path(&mut text, &trail);
            written += 1;
        }
        (written > 0).then(|| text + if has_more { " and more" } else { "" })
    }
}

/// An owner with no name is left out, and the last node says where it is if it has no name.
fn write_path(text: &mut String, trail: &[&Snapshot]) {
    let (last, above) = trail.split_last().expect("a trail begins at the root");
    for node in above {
        _ = match (node.name(), node.id()) {
            (Some(name), _) => write!(text, "{}/", name.escape_debug()),
            (None, Some(id)) => write!(text, "{id}/"),
            (None, None) => Ok(()),
        };
    }
    _ = match last.name() {
        Some(name) => write!(text, "{}", name.escape_debug()),
        None => write!(text, "{}", Title::of_one(last)),
    };
    if last.state == State::Polling {
        *text += " (polling)";
    }
}
