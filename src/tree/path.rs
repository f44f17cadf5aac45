//! Where an owner is in the tree, as the `path` of an event says it.

use std::fmt::Write;
use std::sync::Arc;

use super::node::{Subject, TreeNode};
use crate::task::{Name, TaskId, TaskInfo};

/// The work above an owner. It is a copy, so it stays right when that work has ended.
#[derive(Clone, Default)]
pub(crate) struct Path(Option<Arc<[Segment]>>);

enum Segment {
    Name(Name),
    /// A piece that has no name. An owner that has none is left out.
    Id(TaskId),
    /// Stands for all that is above the nearest ancestors.
    More,
}

impl Path {
    /// The path to the parent of `node`.
    pub(crate) fn above(node: Option<&Arc<TreeNode>>) -> Self {
        Self::to(node.and_then(|node| node.parent()))
    }

    pub(crate) fn to(node: Option<Arc<TreeNode>>) -> Self {
        let mut lineage = std::iter::successors(node, |node| node.parent());
        let nearest = lineage.by_ref().take(TreeNode::MOST_ANCESTORS);
        let mut segments = Vec::from_iter(nearest.filter_map(|node| match &node.subject {
            Subject::Group(group) => group.upgrade()?.settings.name.clone().map(Segment::Name),
            Subject::Call(label, _) => label.as_ref()?.name.clone().map(Segment::Name),
            Subject::Piece(id, name) => Some(name.clone().map_or(Segment::Id(*id), Segment::Name)),
        }));
        segments.extend(lineage.next().map(|_| Segment::More));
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
