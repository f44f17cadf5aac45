//! The piece of work that is running on this thread.
//!
//! Whoever polls a piece swaps it and its owner into a thread-local, and swaps them out again
//! afterwards. So a poll touches no reference count, and polls can be nested.

use std::cell::RefCell;
use std::mem::{self, ManuallyDrop};
use std::sync::Arc;

use super::label::OwnerKind;
use super::node::{Node, Place, Subject};
use super::owner::Owner;
use super::piece::{Piece, PieceId};
use crate::ctx::{Cancelled, Ctx};
use crate::error::quietly;
use crate::group::{Group, Key};
use crate::shim::per_thread;
use crate::snapshot::Snapshot;
use crate::task::TaskId;

per_thread! {
    /// Whatever is put here is taken out again, so it needs no destructor. That makes each use
    /// cheap, and lets it work while the thread is ending.
    static RUNNING: RefCell<ManuallyDrop<(Owner, Piece)>> = const {
        RefCell::new(ManuallyDrop::new((Owner::Nobody, Piece::new(PieceId::Unnumbered))))
    };
}

/// Has swapped its fields with the thread-local, and swaps them back when it is dropped.
struct Swapped<'a>(&'a mut Owner, &'a mut Piece);

impl<'a> Swapped<'a> {
    #[inline]
    fn new(owner: &'a mut Owner, piece: &'a mut Piece) -> Self {
        swap(owner, piece);
        Self(owner, piece)
    }
}

impl Drop for Swapped<'_> {
    #[inline]
    fn drop(&mut self) {
        swap(self.0, self.1);
    }
}

#[inline]
fn swap(owner: &mut Owner, piece: &mut Piece) {
    // Unlike `with`, this is inlined. It cannot fail, since there is no destructor.
    _ = RUNNING.try_with(|running| {
        let running = &mut **running.borrow_mut();
        mem::swap(&mut running.0, owner);
        mem::swap(&mut running.1, piece);
    });
}

impl Owner {
    /// Makes `piece`, which is one of ours, the running piece inside `code`.
    #[inline]
    pub(crate) fn enter<R>(&mut self, piece: &mut Piece, code: impl FnOnce() -> R) -> R {
        let entered = Swapped::new(self, piece);
        let result = code();
        drop(entered);
        if piece.runtimes.is_some() {
            self.release_undriven(piece);
        }
        result
    }

    #[cold]
    fn release_undriven(&mut self, piece: &mut Piece) {
        if let (Some(adopter), Some(runtimes)) = (self.adopter(), piece.runtimes.take()) {
            quietly(|| adopter.release_undriven(&runtimes));
        }
    }
}

/// Calls `visit` with the running piece, which does not count as running meanwhile. So `visit` may
/// reach user code, such as a waker.
fn with_running<R>(visit: impl FnOnce(&mut Owner, &mut Piece) -> R) -> R {
    let (mut owner, mut piece) = Default::default();
    let taken = Swapped::new(&mut owner, &mut piece);
    visit(taken.0, taken.1)
}

pub(crate) fn is_any_running() -> bool {
    RUNNING.with(|running| !matches!(running.borrow().0, Owner::Nobody))
}

/// Why the owner of the running piece was cancelled, if there is one and it was.
pub(crate) fn cause_of_running_owner() -> Option<Cancelled> {
    RUNNING.with(|running| running.borrow().0.cause())
}

/// If the running piece is a task of a group, calls `visit` with it and with its current context.
pub(crate) fn with_running_task<R>(
    visit: impl FnOnce(&Arc<Group>, Key, &mut Option<Ctx>) -> R,
) -> Option<R> {
    with_running(|owner, piece| match (owner, piece.id) {
        (Owner::Group(group), PieceId::Task(key)) => Some(visit(group, key, &mut piece.ctx)),
        _ => None,
    })
}

pub(super) fn swap_ctx(ctx: &mut Option<Ctx>) {
    RUNNING.with(|running| mem::swap(&mut running.borrow_mut().1.ctx, ctx));
}

/// The current context, or `None` outside all work and all scopes.
pub(crate) fn ctx_of_running_piece() -> Option<Ctx> {
    let known = RUNNING.with(|running| running.borrow().1.ctx.clone());
    if known.is_some() || !is_any_running() {
        return known;
    }
    with_running(|owner, piece| {
        let parent = match (&*owner, piece.id) {
            (Owner::Group(group), PieceId::Task(key)) => group.stop_signal_for(key),
            _ => owner.ctx().cloned().unwrap_or_default(),
        };
        piece.ctx = Some(match piece.deadline {
            Some(deadline) => parent.with_deadline(deadline),
            None => parent.child(),
        });
        piece.ctx.clone()
    })
}

/// The parent of an owner that is made now.
pub(crate) fn node_of_running_piece() -> Option<Arc<Node>> {
    if !is_any_running() {
        return None;
    }
    with_running(|owner, piece| {
        if piece.place.is_none() {
            piece.place = match (&*owner, piece.id) {
                (Owner::Group(group), PieceId::Task(key)) => group.place_of(key),
                (_, PieceId::Numbered(number)) => {
                    let subject = Subject::Piece(TaskId(number), None);
                    Some(Place::new(subject, owner.node().cloned()))
                }
                _ => None,
            };
        }
        let node = match &piece.place {
            Some(place) => Arc::clone(place.node()),
            None => Arc::clone(owner.node()?),
        };
        observe_deadlines(owner, piece, &node);
        Some(node)
    })
}

/// The new owner may inherit a deadline whose timeout is reported only at a later poll: the piece's
/// own, or that of an in-place call. `node` is the piece's.
fn observe_deadlines(owner: &Owner, piece: &Piece, node: &Arc<Node>) {
    if let (Some(ctx), Some(deadline)) = (&piece.ctx, piece.deadline) {
        if ctx.deadline() == Some(deadline) {
            ctx.observe_deadline(node);
        }
    }
    if let Some(OwnerKind::InPlace(_)) = owner.kind() {
        let ctx = owner.ctx().filter(|ctx| ctx.deadline().is_some());
        if let Some((ctx, call)) = ctx.zip(owner.node_of_call()) {
            ctx.observe_deadline(call);
        }
    }
}

/// For a piece that has run out of its own time, and has not been dropped yet.
#[cold]
pub(crate) fn snapshot_of_running_piece() -> Option<Snapshot> {
    with_running(|owner, piece| Snapshot::of_overdue_piece(owner, piece))
}

/// Makes the owner of the running piece, if there is one, wait for a group that has been dropped.
pub(crate) fn adopt(dropped: Arc<Group>) {
    if !is_any_running() || dropped.is_idle() {
        return;
    }
    with_running(|owner, piece| {
        let by = match (&*owner, piece.id) {
            (Owner::Group(_), PieceId::Task(key)) => Some(key),
            _ => None,
        };
        if let Some(runtime) = owner.adopter().and_then(|host| host.adopt(&dropped, by)) {
            let runtimes = piece.runtimes.get_or_insert_default();
            runtimes.extend((!runtimes.contains(&runtime)).then_some(runtime));
        }
    });
}
