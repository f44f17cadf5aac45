//! The links between owners and pieces. They are only for looking: nothing is inherited along them.
//!
//! Invariants:
//! 1. A node's parent is older than the node, so the links have no cycle.
//! 2. A node's lock is taken before its parent's, and no other lock is taken under either.
//! 3. A node that has ended accepts no children, and passes those that it has to its parent.

use std::panic::Location;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

use slab::Slab;

use super::state::Group;
use super::waits::Wait;
use crate::base::shim::{Instant, Mutex};
use crate::base::{Name, ShrinkIfEmpty, TaskId};
use crate::report::{Below, Counts, OwnerKind, Path, Segment};

pub(crate) struct TreeNode {
    pub(crate) subject: Subject,
    links: Mutex<Links>,
    /// Written under our lock, and read under our parent's. Relaxed: it only decides what is shown.
    has_children: AtomicBool,
    /// The same.
    has_waits: AtomicBool,
}

/// What a node stands for.
pub(crate) enum Subject {
    Group(Weak<Group>),
    /// Those of the call above. They are shown directly below that call.
    DroppedGroups(Weak<Group>),
    /// An owner that polls its pieces itself. One that has neither a parent nor a name has no
    /// label, since only it can look at its own node.
    Call(Option<Label>, CallProgress),
    /// A piece that has made an owner, or has parked in a wait. Its parent is its own owner.
    Piece(TaskId, Option<Name>),
}

/// What an operator is told about an owner.
pub(crate) struct Label {
    pub(crate) kind: OwnerKind,
    pub(crate) name: Option<Name>,
    pub(crate) location: &'static Location<'static>,
    pub(crate) began: Instant,
    pub(crate) deadline: Option<Instant>,
}

/// What a call publishes. Relaxed: the fields are only shown, and need not agree with each other.
#[derive(Default)]
pub(crate) struct CallProgress {
    counts: [AtomicUsize; 5],
    is_polling: AtomicBool,
}

#[derive(Default)]
struct Links {
    /// It stays after the end, for a child that is on its way up.
    parent: Option<Arc<TreeNode>>,
    /// Our key among the parent's children, while we are one of them.
    key: Option<usize>,
    children: Slab<Arc<TreeNode>>,
    waits: Slab<Wait>,
    has_ended: bool,
    below_at_deadline: Option<Box<Below>>,
}

/// Keeps a node in the tree.
pub(crate) struct NodeGuard(Arc<TreeNode>);

impl NodeGuard {
    pub(crate) fn new(subject: Subject, parent: Option<Arc<TreeNode>>) -> Self {
        let node = Arc::new(TreeNode {
            subject,
            links: Mutex::default(),
            has_children: AtomicBool::new(false),
            has_waits: AtomicBool::new(false),
        });
        if parent.is_some() {
            node.move_under(parent);
        }
        Self(node)
    }

    #[inline]
    pub(crate) fn node(&self) -> &Arc<TreeNode> {
        &self.0
    }
}

impl Drop for NodeGuard {
    fn drop(&mut self) {
        self.0.end();
    }
}

impl TreeNode {
    /// How far up anyone looks, so that the work of a very deep tree does not grow as its square.
    pub(super) const MOST_ANCESTORS: usize = 64;

    /// Leaves the tree. Invariant 3.
    pub(crate) fn end(&self) {
        let mut links = self.links.lock();
        links.has_ended = true;
        if !links.children.is_empty() {
            let children = Vec::from_iter(links.children.iter().map(|(_, child)| child.clone()));
            let parent = links.parent.clone();
            drop(links);
            // While we are still linked, so that the children stay in sight.
            for child in children {
                child.move_under(parent.clone());
            }
            links = self.links.lock();
        }
        links.leave_parent();
    }

    pub(crate) fn parent(&self) -> Option<Arc<Self>> {
        self.links.lock().parent.clone()
    }

    /// Whether `other` is this node, or one of its nearest ancestors.
    pub(crate) fn is_within(self: &Arc<Self>, other: &Arc<Self>) -> bool {
        let lineage = std::iter::successors(Some(Arc::clone(self)), |node| node.parent());
        (lineage.take(Self::MOST_ANCESTORS)).any(|node| Arc::ptr_eq(&node, other))
    }

    /// Whether `owner` is above this node, at any distance.
    pub(crate) fn is_below(self: &Arc<Self>, owner: &Arc<Self>) -> bool {
        // The first two spare the long walk, for an owner that is a leaf or is below this node.
        let mut lineage = std::iter::successors(self.parent(), |node| node.parent());
        owner.has_children() && !owner.is_within(self) && lineage.any(|it| Arc::ptr_eq(&it, owner))
    }

    pub(crate) fn has_children(&self) -> bool {
        self.has_children.load(Relaxed)
    }

    /// Up to `most` of the children, and whether there are more. A piece with no owner below it is
    /// left out.
    pub(crate) fn children(&self, most: usize) -> (Vec<Arc<Self>>, bool) {
        let children = &self.links.lock().children;
        // `take` spares us the vacant places after the last child.
        let all = children.iter().take(children.len()).map(|(_, child)| child);
        let mut wanted =
            all.filter(|it| it.has_children() || !matches!(it.subject, Subject::Piece(..)));
        let first = Vec::from_iter(wanted.by_ref().take(most).cloned());
        (first, wanted.next().is_some())
    }

    /// The children that are pieces with a wait.
    pub(super) fn waiting_pieces(&self) -> Vec<(TaskId, Arc<Self>)> {
        let children = &self.links.lock().children;
        let all = children.iter().take(children.len()).map(|(_, child)| child);
        Vec::from_iter(all.filter_map(|child| match child.subject {
            Subject::Piece(id, _) if child.has_waits() => Some((id, Arc::clone(child))),
            _ => None,
        }))
    }

    /// Whether a snapshot would find nothing at or below it.
    pub(super) fn is_bare(&self) -> bool {
        !self.has_children() && !self.has_waits()
    }

    pub(super) fn has_waits(&self) -> bool {
        self.has_waits.load(Relaxed)
    }

    pub(super) fn add_wait(&self, wait: Wait) -> usize {
        let waits = &mut self.links.lock().waits;
        if waits.capacity() == 0 {
            waits.reserve_exact(1);
        }
        self.has_waits.store(true, Relaxed);
        waits.insert(wait)
    }

    pub(super) fn remove_wait(&self, key: usize) {
        let waits = &mut self.links.lock().waits;
        waits.remove(key);
        self.has_waits.store(!waits.is_empty(), Relaxed);
        waits.shrink_if_empty();
    }

    pub(super) fn waits(&self, most: usize) -> Vec<Wait> {
        let waits = &self.links.lock().waits;
        Vec::from_iter(
            waits
                .iter()
                .take(most.min(waits.len()))
                .map(|(_, wait)| wait.clone()),
        )
    }

    pub(crate) fn below_at_deadline(&self) -> Option<Below> {
        self.links.lock().below_at_deadline.as_deref().cloned()
    }

    /// The first call counts. Returns what is kept.
    pub(crate) fn keep_below_at_deadline(&self, below: Below) -> Below {
        let kept = &mut self.links.lock().below_at_deadline;
        Below::clone(kept.get_or_insert_with(|| Box::new(below)))
    }

    /// Becomes a child of `parent`, or of its nearest ancestor that has not ended.
    fn move_under(self: &Arc<Self>, mut parent: Option<Arc<Self>>) {
        let mut links = self.links.lock();
        if links.has_ended {
            return;
        }
        let mut key = None;
        while let Some(candidate) = &parent {
            let mut its = candidate.links.lock();
            if !its.has_ended {
                key = Some(its.children.insert(Arc::clone(self)));
                candidate.has_children.store(true, Relaxed);
                break;
            }
            let above = its.parent.clone();
            drop(its);
            parent = above;
        }
        links.leave_parent();
        (links.parent, links.key) = (parent, key);
    }
}

impl Drop for TreeNode {
    /// A long chain of nodes that have ended must not be dropped by recursion.
    fn drop(&mut self) {
        let mut next = self.links.get_mut().parent.take();
        while let Some(mut ancestor) = next.and_then(Arc::into_inner) {
            next = ancestor.links.get_mut().parent.take();
        }
    }
}

impl Links {
    fn leave_parent(&mut self) {
        if let (Some(parent), Some(key)) = (&self.parent, self.key.take()) {
            let siblings = &mut parent.links.lock().children;
            siblings.remove(key);
            parent.has_children.store(!siblings.is_empty(), Relaxed);
            siblings.shrink_if_empty();
        }
    }
}

impl CallProgress {
    pub(super) fn set_counts(&self, counts: &Counts) {
        for (cell, count) in self.counts.iter().zip(counts.to_array()) {
            cell.store(count as usize, Relaxed);
        }
    }

    pub(super) fn set_polling(&self, is_polling: bool) {
        self.is_polling.store(is_polling, Relaxed);
    }

    pub(crate) fn counts(&self) -> Counts {
        let [running, queued, succeeded, failed, stopped] =
            (self.counts.each_ref()).map(|cell| cell.load(Relaxed) as u64);
        Counts {
            running,
            queued,
            succeeded,
            failed,
            stopped,
        }
    }

    pub(crate) fn is_polling(&self) -> bool {
        self.is_polling.load(Relaxed)
    }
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
            Subject::DroppedGroups(_) => None,
            Subject::Call(label, _) => label.as_ref()?.name.clone().map(Segment::Name),
            Subject::Piece(id, name) => Some(name.clone().map_or(Segment::Id(*id), Segment::Name)),
        }));
        segments.extend(lineage.next().map(|_| Segment::More));
        Self::new(segments)
    }
}
