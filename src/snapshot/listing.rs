//! What is directly below one node of a snapshot that is being taken.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::Snapshot;
use crate::group::Group;
use crate::shim::Instant;
use crate::task::TaskId;
use crate::tree::{PollingTasks, Subject, TreeNode};

/// What is read once for a whole snapshot.
pub(crate) struct Moment {
    now: Instant,
    pub(crate) polling: PollingTasks,
}

impl Moment {
    pub(crate) fn now() -> Self {
        Self::with(PollingTasks::read())
    }

    pub(crate) fn with(polling: PollingTasks) -> Self {
        let now = Instant::now();
        Self { now, polling }
    }

    /// This saturates, because a paused clock can be ahead of the caller's.
    pub(crate) fn since(&self, began: Instant) -> Duration {
        self.now.saturating_duration_since(began)
    }

    pub(crate) fn until(&self, deadline: Instant) -> Duration {
        deadline.saturating_duration_since(self.now)
    }
}

/// Something that may have more below it.
pub(super) enum Branch {
    /// A piece that its owner has listed, and that has made an owner.
    Piece(Snapshot, Arc<TreeNode>),
    Node(Arc<TreeNode>),
    Adopted(Weak<Group>),
}

/// An owner adds its pieces to this, under its lock. It holds at most `room` of each sort, so that
/// a small snapshot of a wide owner is cheap.
pub(crate) struct Listing {
    room: usize,
    /// The nodes of pieces, by id, until the owner lists those pieces.
    piece_nodes: Vec<(TaskId, Option<Arc<TreeNode>>)>,
    unlisted: usize,
    branches: VecDeque<Branch>,
    adopted: VecDeque<Weak<Group>>,
    pub(super) leaves: Vec<Snapshot>,
    pub(super) is_cut: bool,
}

impl Listing {
    /// Begins with the children of `node`.
    pub(super) fn below(node: Option<&Arc<TreeNode>>, room: usize) -> Self {
        let (children, is_cut) = node.map(|node| node.children(room)).unwrap_or_default();
        let (mut piece_nodes, mut branches) = (Vec::new(), VecDeque::new());
        for child in children {
            match child.subject {
                Subject::Piece(id, _) => piece_nodes.push((id, Some(child))),
                _ => branches.push_back(Branch::Node(child)),
            }
        }
        piece_nodes.sort_by_key(|(id, _)| *id);
        Self {
            room,
            unlisted: piece_nodes.len(),
            piece_nodes,
            branches,
            adopted: VecDeque::new(),
            leaves: Vec::new(),
            is_cut,
        }
    }

    /// Returns whether any more pieces are wanted.
    pub(crate) fn add_piece(&mut self, id: TaskId, piece: impl FnOnce() -> Snapshot) -> bool {
        let found = self.piece_nodes.binary_search_by_key(&id, |(id, _)| *id);
        if let Some(node) = found.ok().and_then(|at| self.piece_nodes[at].1.take()) {
            self.unlisted -= 1;
            self.branches.push_back(Branch::Piece(piece(), node));
        } else if self.leaves.len() < self.room {
            self.leaves.push(piece());
        } else {
            self.is_cut = true;
            return self.unlisted > 0;
        }
        true
    }

    pub(crate) fn add_adopted<'a>(&mut self, mut groups: impl Iterator<Item = &'a Weak<Group>>) {
        let wanted = groups.by_ref().take(self.room).cloned();
        self.adopted.extend(wanted);
        self.is_cut |= groups.next().is_some();
    }

    /// The next branch. Adopted groups come last, since most are also below one of the others.
    pub(super) fn next_branch(&mut self) -> Option<Branch> {
        // The piece of such a node has just ended, or its owner lists no pieces.
        let unlisted = self.piece_nodes.drain(..).filter_map(|(_, node)| node);
        self.branches.extend(unlisted.map(Branch::Node));
        let next = self.branches.pop_front();
        next.or_else(|| self.adopted.pop_front().map(Branch::Adopted))
    }

    /// Takes over what is below a node that is not shown.
    pub(super) fn absorb(&mut self, mut hidden: Self) {
        self.adopted.append(&mut hidden.adopted);
        let branches = Vec::from_iter(std::iter::from_fn(|| hidden.next_branch()));
        for branch in branches.into_iter().rev() {
            self.branches.push_front(branch);
        }
        self.is_cut |= hidden.is_cut;
    }
}
