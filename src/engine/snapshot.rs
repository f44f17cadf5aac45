//! Taking a snapshot, depth first and with one lock at a time.

use std::cmp::Reverse;
use std::collections::{HashSet, VecDeque};
use std::mem;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::node::{CallProgress, Label, Subject, TreeNode};
use super::polling::PollingTasks;
use super::state::Group;
use crate::base::shim::Instant;
use crate::base::{Name, TaskId, TaskInfo};
use crate::report::{Below, NodeKind, OwnerKind, PieceKind, Snapshot, State};

/// A walk that has little room also passes through few nodes that it does not show.
const STEPS_FOR_EACH_NODE: usize = 4;

/// How many leaves a node gets before the later branches have had their room.
const FIRST_LEAVES: usize = 3;

/// How many waits a node may show when the room has run out.
const FEWEST_WAITS: usize = 4;

struct Walk<'a> {
    root: Option<&'a Arc<TreeNode>>,
    moment: Moment,
    /// How many more nodes may be shown, and how many more branches may be looked at.
    room: usize,
    steps: usize,
    /// The addresses of the owners so far. One can be met twice, as it moves up or is adopted.
    seen: HashSet<usize>,
}

/// A node whose children are being taken.
struct Level {
    head: Snapshot,
    listing: Listing,
    /// How many of its branches are shown.
    branches: usize,
    /// How many of its leaves have been given room.
    leaves: usize,
}

impl Snapshot {
    pub(crate) fn of_group(group: &Group) -> Self {
        Self::of_group_within(group, usize::MAX)
    }

    pub(super) fn of_group_within(group: &Group, most_nodes: usize) -> Self {
        let mut walk = Walk::new(group.existing_node(), most_nodes - 1);
        let mut listing = Listing::below(walk.root, walk.room);
        let (head, _is_shown) = group.list(&mut listing, &walk.moment);
        // Two groups can adopt each other.
        walk.seen.insert(address(group));
        walk.complete(head, listing)
    }

    pub(crate) fn of_program(node: &Arc<TreeNode>) -> Self {
        let Subject::Call(Some(label), progress) = &node.subject else {
            unreachable!("a service or a test always has a label")
        };
        let walk = Walk::new(Some(node), usize::MAX);
        let mut listing = Listing::below(walk.root, walk.room);
        let head = list_call(label, progress, &mut listing, &walk.moment);
        walk.complete(head, listing)
    }
}

impl Below {
    /// The owners below a piece, or below all the pieces of a call.
    pub(super) fn of(node: &Arc<TreeNode>, most_nodes: usize) -> Self {
        if node.is_bare() {
            return Self::default();
        }
        let walk = Walk::new(Some(node), most_nodes);
        let listing = Listing::below(walk.root, walk.room);
        walk.complete(Snapshot::nameless(), listing).below
    }
}

impl<'a> Walk<'a> {
    fn new(root: Option<&'a Arc<TreeNode>>, room: usize) -> Self {
        Self {
            root,
            moment: Moment::now(),
            room,
            steps: room.saturating_mul(STEPS_FOR_EACH_NODE),
            seen: HashSet::new(),
        }
    }

    /// Branches get the room before most leaves do, so that a small snapshot reaches deep work.
    fn complete(mut self, head: Snapshot, listing: Listing) -> Snapshot {
        let mut done = Vec::new();
        for mut level in self.follow_branches(Level::new(head, listing)) {
            level.add_leaves(usize::MAX, &mut self.room);
            let branches = done.split_off(done.len() - level.branches);
            done.push(level.close(branches, self.moment.now));
        }
        done.pop().expect("the root comes last")
    }

    /// Returns the levels that are shown, each after its branches.
    fn follow_branches(&mut self, mut level: Level) -> Vec<Level> {
        let (mut above, mut followed) = (Vec::new(), Vec::new());
        loop {
            match level.listing.next_branch() {
                Some(branch) if self.room > 0 && self.steps > 0 => {
                    self.steps -= 1;
                    match self.open(branch) {
                        Some((Some(head), listing)) => {
                            self.room -= 1;
                            level.branches += 1;
                            above.push(mem::replace(&mut level, Level::new(head, listing)));
                        }
                        Some((None, listing)) => level.listing.absorb(listing),
                        None => {}
                    }
                }
                left_out => {
                    level.listing.is_cut |= left_out.is_some();
                    level.add_leaves(FIRST_LEAVES, &mut self.room);
                    followed.push(level);
                    let Some(parent) = above.pop() else {
                        return followed;
                    };
                    level = parent;
                }
            }
        }
    }

    /// Gives no head for a node that is not shown, and nothing for one that is shown elsewhere.
    fn open(&mut self, branch: Branch) -> Option<(Option<Snapshot>, Listing)> {
        let below = |node| Listing::below(Some(node), self.room);
        let node = match branch {
            Branch::Piece(piece, node) => {
                return Some((Some(piece), Listing::below(Some(&node), self.room)));
            }
            Branch::Adopted(group) => return self.open_group(&*group.upgrade()?),
            Branch::Node(node) => node,
        };
        match &node.subject {
            Subject::Group(group) | Subject::DroppedGroups(group) => match group.upgrade() {
                Some(group) if self.is_left_to_its_adopter(&group, &node) => None,
                Some(group) => self.open_group(&group),
                None => Some((None, below(&node))),
            },
            Subject::Call(Some(label), progress) => {
                let mut listing = below(&node);
                let head = list_call(label, progress, &mut listing, &self.moment);
                let is_new = self.seen.insert(address(&*node));
                is_new.then_some((Some(head), listing))
            }
            Subject::Call(None, _) | Subject::Piece(..) => Some((None, below(&node))),
        }
    }

    fn open_group(&mut self, group: &Group) -> Option<(Option<Snapshot>, Listing)> {
        self.seen.insert(address(group)).then(|| {
            let mut listing = Listing::below(group.existing_node(), self.room);
            let (head, is_shown) = group.list(&mut listing, &self.moment);
            (is_shown.then_some(head), listing)
        })
    }

    /// Whether a group was dropped far from where it was made, by work that this walk also shows.
    fn is_left_to_its_adopter(&self, group: &Group, node: &Arc<TreeNode>) -> bool {
        // Not one that has been adopted itself: two groups could each be left to the other.
        let adopter = group.adopted_by().filter(|it| it.adopted_by().is_none());
        let adopter = adopter.and_then(|adopter| adopter.node_that_shows_adopted());
        adopter.zip(self.root).is_some_and(|(adopter, root)| {
            !node.is_within(&adopter) && adopter.is_within(root) && !adopter.is_within(node)
        })
    }
}

impl Level {
    fn new(head: Snapshot, listing: Listing) -> Self {
        Self {
            head,
            listing,
            branches: 0,
            leaves: 0,
        }
    }

    fn add_leaves(&mut self, most: usize, room: &mut usize) {
        let added = (self.listing.leaves.len() - self.leaves)
            .min(most)
            .min(*room);
        self.leaves += added;
        *room -= added;
    }

    fn close(self, mut branches: Vec<Snapshot>, now: Instant) -> Snapshot {
        let Listing {
            leaves: mut children,
            node,
            waiting_pieces,
            room,
            is_cut,
            ..
        } = self.listing;
        let is_cut = is_cut || children.len() > self.leaves;
        children.truncate(self.leaves);
        for leaf in &mut children {
            if let Ok(at) = waiting_pieces.binary_search_by_key(&leaf.id(), |(id, _)| Some(*id)) {
                leaf.below = with_waits_of([&waiting_pieces[at].1], Below::default(), room, now);
            }
        }
        children.append(&mut branches);
        children.sort_by_key(|child| (child.is_owner(), child.id(), Reverse(child.age)));
        // A call that does not list its pieces shows their waits as its own.
        let is_call = matches!(node.as_ref().map(|it| &it.subject), Some(Subject::Call(..)));
        let lists_none = is_call && self.head.running_piece().is_none();
        let unlisted = waiting_pieces
            .iter()
            .map(|(_, node)| node)
            .take_while(|_| lists_none);
        let below = Below::new(children, is_cut);
        self.head
            .above(with_waits_of(node.iter().chain(unlisted), below, room, now))
    }
}

/// The caller holds no lock, since the facts of a wait may need one.
fn with_waits_of<'a>(
    nodes: impl IntoIterator<Item = &'a Arc<TreeNode>>,
    mut below: Below,
    room: usize,
    now: Instant,
) -> Below {
    let most = room.max(FEWEST_WAITS);
    let waiting = nodes.into_iter().filter(|node| node.has_waits());
    let mut waits = waiting.flat_map(|node| node.waits(most.saturating_add(1)));
    let shown = Vec::from_iter(waits.by_ref().take(most).map(|wait| wait.describe(now)));
    below.is_cut |= waits.next().is_some();
    below.with_waits(shown)
}

/// Describes a call, and lists its one running piece if it is of a kind that shows that.
fn list_call(
    label: &Label,
    progress: &CallProgress,
    listing: &mut Listing,
    moment: &Moment,
) -> Snapshot {
    let (counts, state) = (
        progress.counts(),
        State::of(progress.is_polling(), false, false),
    );
    let mut head = Snapshot::owner(label.kind, label.name.as_ref(), label.location, counts);
    (head.state, head.age) = (state, Some(moment.since(label.began)));
    head.time_left = label.deadline.map(|deadline| moment.until(deadline));
    #[cfg(feature = "tower")]
    if label.kind == OwnerKind::Request {
        head.kind = NodeKind::Piece(PieceKind::Request, TaskId(0));
    }
    if let Some((id, piece)) = head.running_piece() {
        listing.add_piece(id, || piece);
    }
    head
}

impl Snapshot {
    /// The running piece of a call that has one at a time. Other calls do not show theirs.
    pub(super) fn running_piece(&self) -> Option<(TaskId, Self)> {
        let (NodeKind::Owner(kind), Some(counts)) = (self.kind, self.counts()) else {
            return None;
        };
        let (index, name) = match kind {
            _ if counts.running == 0 => return None,
            OwnerKind::Retry | OwnerKind::Supervisor => (counts.failed as usize, None),
            OwnerKind::Service => (0, Some(Name::new("start"))),
            _ => return None,
        };
        let piece = TaskInfo::new(index, name, self.location?);
        Some((
            piece.id(),
            Self::piece(PieceKind::of(kind), &piece, self.state),
        ))
    }
}

fn address<T>(value: &T) -> usize {
    std::ptr::from_ref(value).addr()
}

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
    node: Option<Arc<TreeNode>>,
    /// By id. Their waits are read later, when no lock is held.
    waiting_pieces: Vec<(TaskId, Arc<TreeNode>)>,
    /// The nodes of pieces that have made owners, by id, until the owner lists those pieces.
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
        let mut waiting_pieces = node.map(|node| node.waiting_pieces()).unwrap_or_default();
        waiting_pieces.sort_by_key(|(id, _)| *id);
        Self {
            room,
            node: node.cloned(),
            waiting_pieces,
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
