//! The future of one piece of work, which tells the model of its start and its end.

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::future::BoxFuture;
use tokio::time::Instant;

use super::failures::Fault;
use super::model::{OwnerId, OwnerKind, Piece, PieceId, Returned, Work};
use super::world::World;
use crate::support::{Clock, on_drop};

thread_local! {
    static STACK: RefCell<Vec<PieceId>> = const { RefCell::new(Vec::new()) };
}

/// The pieces whose code is on this thread, from the innermost.
pub(super) fn stack() -> Vec<PieceId> {
    STACK.with_borrow(|stack| stack.iter().rev().copied().collect())
}

fn inside<R>(piece: PieceId, code: impl FnOnce() -> R) -> R {
    STACK.with_borrow_mut(|stack| stack.push(piece));
    let _leave = on_drop(|| _ = STACK.with_borrow_mut(Vec::pop));
    code()
}

/// A piece counts as dropped when this is. A request's handler and body share one.
pub(super) struct Life {
    pub(super) id: PieceId,
    pub(super) world: Arc<World>,
}

impl Life {
    pub(super) fn new(world: &Arc<World>, owner: OwnerId) -> Arc<Self> {
        let mut model = world.model();
        let mut piece = Piece::default();
        piece.owner = owner;
        model.pieces.push(piece);
        Arc::new(Self {
            id: model.pieces.len() - 1,
            world: Arc::clone(world),
        })
    }

    pub(super) fn edit(&self, change: impl FnOnce(&mut Piece)) {
        change(&mut self.world.model().pieces[self.id]);
    }

    fn start(&self) {
        let mut model = self.world.model();
        let piece = &model.pieces[self.id];
        let limit = model.owners[piece.owner].settings.limit;
        if let (Some(limit), false) = (limit, piece.has_started || piece.is_scope_body) {
            let holders = model.pieces_of(piece.owner).filter(|(id, other)| {
                let has_a_slot = other.has_started && !other.is_scope_body;
                has_a_slot && !model.surely_unfinished(Work::Piece(*id)).is_empty()
            });
            let law = match model.kind_of_owner(self.id) {
                OwnerKind::Group => "3: a group's slot passes on only when its task has ended",
                OwnerKind::Pool => "3: a pool's worker passes on only when its job has ended",
                OwnerKind::FanOut => "3: a fan-out's slot passes on only when its piece has ended",
                OwnerKind::Key => "3: a key passes on only when its load has ended",
                OwnerKind::Retry => "3: a restart comes only when the last run has ended",
                _ => "3: a slot in place passes on only when its piece has ended",
            };
            self.world.check(law, holders.count() < limit);
        }
        model.pieces[self.id].has_started = true;
    }
}

impl Drop for Life {
    fn drop(&mut self) {
        let (mut model, now) = (self.world.model(), Instant::now());
        model.pieces[self.id].dropped_at = Some(now);
        let piece = &model.pieces[self.id];
        let owner = &model.owners[piece.owner];
        // A request ends only when it is polled, and a refused future when its spawner says.
        let is_timed = self.world.clock == Clock::Paused
            && !piece.is_request
            && (piece.accepted_at.is_some() || piece.has_started);
        if let Some(stopped) = [owner.stopped_at, piece.given_up_at]
            .into_iter()
            .flatten()
            .min()
            .filter(|_| is_timed)
        {
            let is_in_time = now - stopped <= piece.grace.unwrap_or_default();
            (self.world).check("1: a stopped piece ends within its grace", is_in_time);
        }
    }
}

pub(super) struct PieceFuture {
    /// `None` only in the destructor.
    steps: Option<BoxFuture<'static, Result<(), Fault>>>,
    pub(super) life: Arc<Life>,
}

impl PieceFuture {
    pub(super) fn new(life: Arc<Life>, steps: BoxFuture<'static, Result<(), Fault>>) -> Self {
        let steps = Some(steps);
        Self { steps, life }
    }
}

impl Future for PieceFuture {
    type Output = Result<(), Fault>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let Self { steps, life } = &mut *self;
        life.start();
        // This stays if the poll panics.
        life.edit(|piece| piece.returned = Some(Returned::Failure));
        let polled = inside(life.id, || steps.as_mut().unwrap().as_mut().poll(cx));
        let returned = match &polled {
            Poll::Pending => None,
            Poll::Ready(Ok(())) => Some(Returned::Value),
            Poll::Ready(Err(Fault::Injected(_))) => Some(Returned::Failure),
            Poll::Ready(Err(Fault::Interrupted(_))) => Some(Returned::Stop),
        };
        life.edit(|piece| piece.returned = returned);
        polled
    }
}

impl Drop for PieceFuture {
    fn drop(&mut self) {
        inside(self.life.id, || self.steps = None);
    }
}
