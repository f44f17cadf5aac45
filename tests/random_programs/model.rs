//! What a program's pieces say of themselves, and from that, when each has ended.
//!
//! The laws leave the crate a choice where waits would form a cycle. So there are two bounds: work
//! that a wait *surely* covers, and work that it *may* cover.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::Instant;

use super::steps::Settings;

pub(super) type PieceId = usize;
pub(super) type OwnerId = usize;

#[derive(Default)]
pub(super) struct Model {
    pub(super) pieces: Vec<Piece>,
    pub(super) owners: Vec<Owner>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum OwnerKind {
    Group,
    Pool,
    FanOut,
    Key,
    InPlace,
    Retry,
    /// Of a request that has no group.
    Request,
    /// Of steps that the crate does not know as a piece: those of `Begin`, and the program's own.
    Future,
}

impl OwnerKind {
    /// Whether the piece that polls it also waits for the groups that its pieces drop.
    pub(super) fn runs_in_its_caller(self) -> bool {
        use OwnerKind::*;
        matches!(self, InPlace | Retry | Request | Future)
    }
}

pub(super) struct Owner {
    pub(super) kind: OwnerKind,
    pub(super) settings: Settings,
    maker: Option<PieceId>,
    /// Every owner whose work has made, polled, awaited or dropped this one.
    used_by: BTreeSet<OwnerId>,
    /// The owners above it that its pieces have dropped. No piece waits for those, but it may.
    dropped_above: Vec<OwnerId>,
    /// The last `set_limit`. `settings` have the highest limit so far.
    pub(super) new_limit: Option<(usize, Instant)>,
    /// When it was dropped or cancelled by a step.
    pub(super) stopped_at: Option<Instant>,
    /// The slots that are reserved or asked for, and when one was last used or given back.
    pub(super) reserved: (usize, Option<Instant>),
    /// What `join_next` has given: the ids of the errors, and `None` for each value.
    pub(super) collected: Vec<Option<usize>>,
}

#[derive(Default)]
pub(super) struct Piece {
    pub(super) owner: OwnerId,
    /// How long it may go on once its owner is stopped.
    pub(super) grace: Option<Duration>,
    pub(super) is_request: bool,
    /// It is not under its owner's limit.
    pub(super) is_scope_body: bool,
    pub(super) accepted_at: Option<Instant>,
    pub(super) has_started: bool,
    pub(super) returned: Option<Returned>,
    pub(super) is_cancelled_by_its_handle: bool,
    pub(super) is_acquiring: bool,
    /// When the caller of a pool's `run` left.
    pub(super) given_up_at: Option<Instant>,
    pub(super) dropped_at: Option<Instant>,
    /// The owners that it has dropped, and whether it surely has to wait for each.
    dropped_owners: Vec<(OwnerId, bool)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Returned {
    Value,
    Failure,
    /// A cancellation, which the crate may count as a failure or as a stop.
    Stop,
}

/// What a wait is for.
#[derive(Clone, Copy)]
pub(super) enum Work {
    Piece(PieceId),
    Owner(OwnerId),
}

impl Piece {
    pub(super) fn is_unfinished(&self) -> bool {
        (self.accepted_at.is_some() || self.has_started) && self.dropped_at.is_none()
    }
}

impl Model {
    /// `stack` has the pieces whose code is on this thread, from the innermost.
    pub(super) fn add_owner(
        &mut self,
        kind: OwnerKind,
        settings: Settings,
        stack: &[PieceId],
    ) -> OwnerId {
        let maker = self.running_piece(stack).filter(|_| kind != OwnerKind::Key);
        self.owners.push(Owner {
            kind,
            settings,
            maker,
            used_by: BTreeSet::new(),
            dropped_above: Vec::new(),
            new_limit: None,
            stopped_at: None,
            reserved: (0, None),
            collected: Vec::new(),
        });
        let owner = self.owners.len() - 1;
        if maker.is_some() {
            self.note_use(owner, stack);
        }
        owner
    }

    pub(super) fn kind_of_owner(&self, piece: PieceId) -> OwnerKind {
        self.owners[self.pieces[piece].owner].kind
    }

    /// The innermost piece that the crate knows.
    pub(super) fn running_piece(&self, stack: &[PieceId]) -> Option<PieceId> {
        (stack.iter().copied()).find(|&piece| self.kind_of_owner(piece) != OwnerKind::Future)
    }

    /// The owners that the running piece is a part of: its own, that of its owner's maker, and so on.
    fn owners_above(&self, stack: &[PieceId]) -> Vec<OwnerId> {
        let owner_of = |piece: PieceId| self.pieces[piece].owner;
        let above = |&owner: &OwnerId| self.owners[owner].maker.map(owner_of);
        std::iter::successors(self.running_piece(stack).map(owner_of), above).collect()
    }

    pub(super) fn note_use(&mut self, mut owner: OwnerId, stack: &[PieceId]) {
        for &piece in stack {
            let user = self.pieces[piece].owner;
            self.owners[owner].used_by.insert(user);
            owner = user;
        }
    }

    pub(super) fn note_drop(&mut self, owner: OwnerId, stack: &[PieceId]) {
        self.note_use(owner, stack);
        if self.owners_above(stack).contains(&owner) {
            let dropper = self.pieces[self.running_piece(stack).unwrap()].owner;
            return self.owners[dropper].dropped_above.push(owner);
        }
        let mut is_sure = !self.owners[owner].kind.runs_in_its_caller();
        let running = self.running_piece(stack);
        let mut has_passed_the_running_piece = false;
        for &id in stack {
            let kind = self.kind_of_owner(id);
            let piece = &mut self.pieces[id];
            // A future that a spawn has refused is dropped inside the spawning piece.
            is_sure &= piece.has_started;
            piece.dropped_owners.push((owner, is_sure));
            if piece.has_started && !kind.runs_in_its_caller() {
                return;
            }
            // A call that has moved may already count in the piece that polled it before.
            is_sure &= !(has_passed_the_running_piece && kind == OwnerKind::Future);
            has_passed_the_running_piece |= running == Some(id);
        }
    }

    fn is_in_a_cycle(&self, owner: OwnerId) -> bool {
        let (mut seen, mut unvisited) = (BTreeSet::new(), vec![owner]);
        while let Some(next) = unvisited.pop() {
            let users = self.owners[next].used_by.iter().copied();
            unvisited.extend(users.filter(|&user| seen.insert(user)));
        }
        seen.contains(&owner)
    }

    pub(super) fn pieces_of(&self, owner: OwnerId) -> impl Iterator<Item = (PieceId, &Piece)> {
        let all = self.pieces.iter().enumerate();
        all.filter(move |(_, piece)| piece.owner == owner)
    }

    /// The pieces of `work`, and those of each dropped owner that `is_covered`.
    fn covered(&self, work: Work, is_covered: impl Fn(OwnerId, bool) -> bool) -> Vec<PieceId> {
        let (mut found, mut seen, mut unvisited) = (Vec::new(), BTreeSet::new(), vec![work]);
        while let Some(work) = unvisited.pop() {
            let dropped = match work {
                Work::Piece(piece) => {
                    found.push(piece);
                    self.pieces[piece].dropped_owners.clone()
                }
                Work::Owner(owner) if seen.insert(owner) => {
                    unvisited.extend(self.pieces_of(owner).map(|(id, _)| Work::Piece(id)));
                    let above = self.owners[owner].dropped_above.iter();
                    above.map(|&above| (above, false)).collect()
                }
                Work::Owner(_) => continue,
            };
            let covered = dropped
                .into_iter()
                .filter(|&(it, is_sure)| is_covered(it, is_sure));
            unvisited.extend(covered.map(|(owner, _)| Work::Owner(owner)));
        }
        found
    }

    /// The unfinished pieces that a wait for `work` surely covers.
    pub(super) fn surely_unfinished(&self, work: Work) -> Vec<PieceId> {
        let mut pieces = self.covered(work, |owner, is_sure| is_sure && !self.is_in_a_cycle(owner));
        pieces.retain(|&piece| self.pieces[piece].is_unfinished());
        pieces
    }

    /// Whether all that a wait for `work` may cover had ended before now, apart from the owners
    /// of the waiter itself.
    pub(super) fn had_ended(&self, work: Work, of_the_waiter: &[OwnerId]) -> bool {
        let is_past = |at: Option<Instant>| at.is_some_and(|at| at < Instant::now());
        let pieces = self.covered(work, |owner, _| !of_the_waiter.contains(&owner));
        (pieces.iter()).all(|&piece| is_past(self.pieces[piece].dropped_at))
    }

    /// The slots that are reserved, or were a moment ago.
    pub(super) fn reserved(&self, owner: OwnerId) -> usize {
        match self.owners[owner].reserved {
            (_, Some(changed)) if changed == Instant::now() => usize::MAX,
            (slots, _) => slots,
        }
    }
}
