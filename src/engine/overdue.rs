//! The small snapshots that timeouts keep.

use std::sync::Arc;

use super::live_tasks::TaskKey;
use super::node::{NodeGuard, Subject, TreeNode};
use super::owner::Owner;
use super::running::{Piece, PieceRole};
use super::state::Group;
use crate::base::TaskId;
use crate::base::shim::Instant;
use crate::ctx::DeadlineObserver;
use crate::report::{Below, NodeKind, Overdue, Path, PieceKind, Snapshot};

const MOST_NODES: usize = 64;

impl Overdue {
    pub(crate) fn of_group(group: &Group) -> Self {
        Self {
            snapshot: Arc::new(Snapshot::of_group_in_brief(group)),
            above: Path::above(group.existing_node()),
        }
    }

    /// `head` describes `call`, which has no label if it is a root with no name. `piece` is the
    /// running one, for a call that has one at a time.
    #[cold]
    pub(crate) fn of_call(head: Snapshot, call: &Owner, piece: Option<&Piece>) -> Self {
        let node = call.node_of_call();
        let below = match head.running_piece().zip(piece) {
            Some(((_, running), piece)) => {
                let node = piece.node.as_ref().map(NodeGuard::node);
                Below::only(running.above(Below::unfinished(node)))
            }
            None => Below::unfinished(node),
        };
        let mut head = head.above(below);
        if let Some(Subject::Call(Some(label), _)) = node.map(|node| &node.subject) {
            head.age = Some(Instant::now().saturating_duration_since(label.began));
        }
        Self {
            snapshot: Arc::new(head),
            above: Path::above(node),
        }
    }
}

impl Below {
    /// What was below a piece or a call when its time ran out. The first to notice that looks.
    pub(crate) fn unfinished(node: Option<&Arc<TreeNode>>) -> Self {
        node.map_or_else(Self::default, |node| {
            node.below_at_deadline().unwrap_or_else(|| {
                // There is room left for a piece and for its owner.
                node.keep_below_at_deadline(Self::of(node, MOST_NODES - 2))
            })
        })
    }
}

impl DeadlineObserver for TreeNode {
    /// A deadline cancels the groups that have inherited it before a piece or a call is polled
    /// again. So the node that those groups are below looks at them first.
    fn deadline_passed(self: Arc<Self>) {
        Below::unfinished(Some(&self));
    }
}

impl Snapshot {
    pub(crate) fn of_group_in_brief(group: &Group) -> Self {
        Self::of_group_within(group, MOST_NODES)
    }

    /// A piece that has run out of its own time. A numbered one has no location yet.
    pub(crate) fn of_overdue_piece(owner: &Owner, piece: &Piece) -> Option<Self> {
        let node = piece.node.as_ref().map(NodeGuard::node);
        let head = match (owner, piece.id.key()) {
            (Owner::Group(group), Some(key)) => group.describe_task(key, None)?.0,
            _ => {
                let kind = match piece.id.role {
                    PieceRole::Job => PieceKind::of(owner.group()?.kind),
                    PieceRole::InPlaceItem => PieceKind::Item,
                    PieceRole::Attempt => PieceKind::Attempt,
                    _ => PieceKind::Task,
                };
                Self::new(NodeKind::Piece(kind, TaskId(piece.id.index()?)), None, None)
            }
        };
        Some(head.above(Below::unfinished(node)))
    }

    /// The same for a task that is not the caller, unless it has ended.
    pub(crate) fn of_overdue_task(group: &Group, key: TaskKey, id: TaskId) -> Option<Self> {
        let (head, node) = group.describe_task(key, Some(id))?;
        Some(head.above(Below::unfinished(node.as_ref())))
    }
}
