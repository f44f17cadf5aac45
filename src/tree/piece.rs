//! Starting, polling and dropping one piece of work, by the rules that every kind follows.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use super::node::NodeGuard;
use super::owner::Owner;
use super::running::snapshot_of_running_piece;
use crate::ctx::{Cancelled, Ctx};
use crate::error::catch_and_log;
use crate::group::TaskKey;
use crate::shim::{Instant, RuntimeId};
use crate::time::Timer;
use crate::work::{Outcome, TimeLimit, Work, poll_to_end};

/// What a piece keeps between its polls. Whoever runs it may reuse this for the next one.
pub(crate) struct Piece {
    pub(crate) id: PieceId,
    /// The end of its own timeout.
    pub(crate) deadline: Option<Instant>,
    /// Its [current](Ctx::current) context, once it has been given one or has asked for one.
    pub(crate) ctx: Option<Ctx>,
    /// Made when it first makes an owner.
    pub(crate) node: Option<NodeGuard>,
    /// The current-thread runtimes that have tasks of the groups which this poll has dropped.
    #[expect(
        clippy::box_collection,
        reason = "every poll moves this, and few use it"
    )]
    pub(super) runtimes: Option<Box<Vec<RuntimeId>>>,
}

/// Which of its owner's pieces this is. An enum would be slower to move, which every poll does.
#[derive(Clone, Copy)]
pub(crate) struct PieceId {
    pub(crate) role: PieceRole,
    /// A task's key, or the index of any other piece.
    pub(crate) number: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PieceRole {
    /// A task of the owner, which is a group.
    Task,
    /// What a worker of the owner, which is a map or a pool, has in hand.
    Job,
    InPlaceItem,
    InPlaceTask,
    ScopeBody,
    /// An attempt, a supervised run or a service's start.
    Attempt,
    /// The owner's own code, such as the destructors of its input.
    Owner,
}

impl PieceId {
    pub(crate) const OWNER: Self = Self::new(PieceRole::Owner, 0);

    pub(crate) const fn new(role: PieceRole, number: usize) -> Self {
        Self { role, number }
    }

    pub(crate) fn task(key: TaskKey) -> Self {
        Self::new(PieceRole::Task, key as usize)
    }

    pub(crate) fn key(self) -> Option<TaskKey> {
        (self.role == PieceRole::Task).then_some(self.number as TaskKey)
    }

    #[inline]
    pub(crate) fn index(self) -> Option<usize> {
        let has_one = !matches!(
            self.role,
            PieceRole::Task | PieceRole::ScopeBody | PieceRole::Owner
        );
        has_one.then_some(self.number)
    }
}

impl Piece {
    pub(crate) const fn new(id: PieceId) -> Self {
        Self {
            id,
            deadline: None,
            ctx: None,
            node: None,
            runtimes: None,
        }
    }

    #[inline]
    pub(super) fn is_blank(&self) -> bool {
        !self.has_state() && self.deadline.is_none() && self.runtimes.is_none()
    }

    /// Whether there is anything to keep until the next poll, apart from a deadline.
    #[inline]
    pub(crate) fn has_state(&self) -> bool {
        self.ctx.is_some() || self.node.is_some()
    }

    /// The owners that the piece made, and that outlive it, now move up.
    #[inline]
    pub(crate) fn end(&mut self) {
        if self.has_state() {
            self.drop_state();
        }
    }

    fn drop_state(&mut self) {
        self.node = None;
        // Dropping the last handle cancels its token, which runs wakers.
        catch_and_log(|| self.ctx = None);
    }
}

impl Default for Piece {
    fn default() -> Self {
        Self::new(PieceId::OWNER)
    }
}

impl Owner {
    /// Polls a piece by means of `poll`. When it ends, however it ends, its future is dropped.
    #[inline(always)]
    pub(crate) fn poll<E>(
        &mut self,
        piece: &mut Piece,
        work: Pin<&mut dyn Work<E>>,
        poll: impl FnOnce(Pin<&mut dyn Work<E>>) -> Poll<Outcome<E>>,
    ) -> Poll<Outcome<E>> {
        let outcome = ready!(self.enter_without_unwinding(piece, || poll_to_end(work, poll)));
        piece.end();
        Poll::Ready(outcome)
    }

    /// Like `poll`, for a piece that is dropped at `limit`.
    pub(crate) fn poll_timed<E>(
        &mut self,
        piece: &mut Piece,
        work: Pin<&mut dyn Work<E>>,
        limit: Option<TimeLimit>,
        timer: &mut Timer,
        cx: &mut Context<'_>,
    ) -> Poll<Outcome<E>> {
        self.poll(piece, work, |work| match limit {
            None => work.poll(cx),
            Some(limit) => {
                let polled = TimeLimit::poll_within(Some(limit), timer, cx, |cx| work.poll(cx));
                polled.map(|outcome| limit.judge(outcome))
            }
        })
    }

    /// Drops a piece that has not ended.
    pub(crate) fn stop<E>(&mut self, piece: &mut Piece, work: Pin<&mut dyn Work<E>>) -> Outcome<E> {
        self.stop_with(piece, || Outcome::Stopped.after_cleanup(|| work.clear()))
    }

    /// Ends a piece by means of `drop`. Whoever was given its context hears of that first.
    pub(crate) fn stop_with<R>(&mut self, piece: &mut Piece, drop: impl FnOnce() -> R) -> R {
        if let Some(ctx) = &piece.ctx {
            catch_and_log(|| ctx.cancel_by(&self.cause().unwrap_or(Cancelled::PLAIN)));
        }
        let result = self.enter(piece, drop);
        piece.end();
        result
    }

    /// Runs destructors that belong to the owner, so that it waits for the groups that they drop.
    pub(crate) fn dropping<R>(&mut self, id: PieceId, code: impl FnOnce() -> R) -> R {
        let mut piece = Piece::new(id);
        let result = self.enter(&mut piece, code);
        piece.end();
        result
    }
}

impl TimeLimit {
    /// The outcome of the running piece, which has ended, or has run out of time if it has none.
    pub(crate) fn judge<E>(self, outcome: Option<Outcome<E>>) -> Outcome<E> {
        let timed_out =
            || Outcome::Failure(self.exceeded().with_snapshot(snapshot_of_running_piece()));
        match outcome {
            None => timed_out(),
            // Its context has the same deadline, so the work may have heard of it first.
            Some(Outcome::Failure(echo)) if echo.is_echo() && self.deadline <= Instant::now() => {
                timed_out().after_cleanup(|| drop(echo))
            }
            Some(outcome) => outcome,
        }
    }
}
