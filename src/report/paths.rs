//! Paths such as `tenants/beta/pipeline/store`: from the outermost work to an owner, and from a
//! snapshot's root to its deepest work.

use std::fmt::Write;
use std::sync::Arc;

use super::draw::Title;
use super::snapshot::{NodeKind, OwnerKind, Snapshot, State};
use crate::base::{Name, TaskId, TaskInfo};

/// The work above an owner. It is a copy, so it stays right when that work has ended.
#[derive(Clone, Default)]
pub(crate) struct Path(Option<Arc<[Segment]>>);

pub(crate) enum Segment {
    Name(Name),
    /// A piece that has no name. An owner that has none is left out.
    Id(TaskId),
    /// Stands for all that is above the nearest ancestors.
    More,
}

impl Path {
    /// `segments` go from the innermost work outwards.
    pub(crate) fn new(mut segments: Vec<Segment>) -> Self {
        segments.reverse();
        Self((!segments.is_empty()).then(|| segments.into()))
    }

    /// The whole path to a task of an owner, or to the owner, unless that is empty.
    pub(crate) fn text(&self, owner: Option<&Name>, task: Option<&TaskInfo>) -> Option<String> {
        let owner = owner.cloned().map(Segment::Name);
        let task = task.map(|it| it.shared_name().map_or(Segment::Id(it.id()), Segment::Name));
        let mut text = String::new();
        for segment in (self.0.iter().flat_map(|it| &**it).chain(&owner)).chain(&task) {
            _ = match segment {
                Segment::Name(name) => write!(text, "{}/", name.as_str()),
                Segment::Id(id) => write!(text, "{id}/"),
                Segment::More => write!(text, ".../"),
            };
        }
        text.pop().map(|_last_slash| text)
    }
}

/// How many paths are written before the rest are only mentioned.
const MOST_PATHS: usize = 3;

type WriteName = fn(&mut String, &str);

#[cfg(feature = "tower")]
impl super::Below {
    pub(crate) fn paths(self) -> Option<String> {
        Snapshot::nameless().above(self).paths()
    }
}

impl Snapshot {
    /// The paths to the first few nodes that have no work below them. They are for the field of an
    /// event, which the subscriber escapes.
    pub(crate) fn paths(&self) -> Option<String> {
        self.paths_to(|_| true, String::push_str)
    }

    /// The same for an error's `Debug` form: escaped, and without an owner's own pieces, which the
    /// message names.
    pub(crate) fn paths_to_nested_work(&self) -> Option<String> {
        self.paths_to(
            |trail| trail.len() > 2 || !self.is_owner() || trail[1].is_owner(),
            |text, name| text.extend(name.escape_debug()),
        )
    }

    /// Whether it only stands ready for work. Any other owner is a call that has not returned.
    fn is_idle(&self) -> bool {
        use OwnerKind::{Group, Pool, Stage};
        matches!(self.kind, NodeKind::Owner(Group | Pool | Stage))
            && self.counts.running + self.counts.queued == 0
    }

    fn paths_to(
        &self,
        is_wanted: impl Fn(&[&Self]) -> bool,
        write_name: WriteName,
    ) -> Option<String> {
        let (mut text, mut written, mut has_more) = (String::new(), 0, self.below.is_cut);
        let (mut trail, mut siblings) = (vec![self], vec![self.children().iter()]);
        // The nodes of the trail up to this length have work below them, or are the root.
        let mut passed = 1;
        while let Some(level) = siblings.last_mut() {
            if let Some(node) = level.next() {
                trail.push(node);
                siblings.push(node.children().iter());
                has_more |= node.below.is_cut;
                continue;
            }
            if trail.len() > passed && !trail[trail.len() - 1].is_idle() {
                passed = trail.len();
                if is_wanted(&trail) {
                    if written == MOST_PATHS {
                        has_more = true;
                        break;
                    }
                    text += if written == 0 { "" } else { ", " };
                    write_path(&mut text, &trail, write_name);
                    written += 1;
                }
            }
            siblings.pop();
            trail.pop();
            passed = passed.min(trail.len());
        }
        (written > 0).then(|| text + if has_more { " and more" } else { "" })
    }
}

/// An owner with no name is left out, and the last node says where it is if it has no name.
fn write_path(text: &mut String, trail: &[&Snapshot], write_name: WriteName) {
    let (last, above) = trail.split_last().expect("a trail begins at the root");
    for node in above {
        match (node.name(), node.id()) {
            (Some(name), _) => write_name(text, name),
            (None, Some(id)) => _ = write!(text, "{id}"),
            (None, None) => continue,
        }
        text.push('/');
    }
    match last.name() {
        Some(name) => write_name(text, name),
        None => _ = write!(text, "{}", Title::of_one(last)),
    }
    if last.state == State::Polling {
        *text += " (polling)";
    }
}
