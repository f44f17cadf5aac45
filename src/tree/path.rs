//! Where an owner is in the tree, as the `path` of an event says it.

use std::fmt::Write;
use std::sync::Arc;

use crate::task::{Name, TaskId, TaskInfo};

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
