//! One piece of work: what it keeps between its polls, and how it is polled and dropped.
//!
//! Whoever polls a piece lends it and its owner to two thread-locals. So a poll moves nothing and
//! touches no reference count, and polls can be nested.

use std::cell::Cell;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use super::live_tasks::TaskKey;
use super::node::{NodeGuard, Subject, TreeNode};
use super::owner::Owner;
use super::polling::PollingTask;
use super::state::Group;
use crate::base::shim::{Instant, RuntimeId, lent_per_thread};
use crate::base::{TaskId, catch_and_log};
use crate::ctx::{Cancelled, Ctx};
use crate::report::Snapshot;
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
        reason = "every piece has this, and few use it"
    )]
    pub(super) runtimes: Option<Box<Vec<RuntimeId>>>,
}

/// Which of its owner's pieces this is.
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

impl PieceRole {
    pub(super) fn is_in_place(self) -> bool {
        matches!(
            self,
            Self::InPlaceItem | Self::InPlaceTask | Self::ScopeBody
        )
    }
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

    /// Whether there is anything to keep until the next poll, apart from a deadline.
    #[inline]
    fn has_state(&self) -> bool {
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
        let outcome = ready!(self.enter(piece, || poll_to_end(work, poll)));
        piece.end();
        Poll::Ready(outcome)
    }

    /// Like `poll`, for a piece that is dropped at `limit`.
    #[inline(always)]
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
            Some(limit) => limit.poll_piece(work, timer, cx),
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
    fn poll_piece<E>(
        self,
        work: Pin<&mut dyn Work<E>>,
        timer: &mut Timer,
        cx: &mut Context<'_>,
    ) -> Poll<Outcome<E>> {
        Self::poll_within(Some(self), timer, cx, |cx| work.poll(cx))
            .map(|outcome| self.judge(outcome))
    }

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

lent_per_thread! { static OWNER: Owner; }
// It can be set without `OWNER`, by `Ctx::scope` outside all work.
lent_per_thread! { static PIECE: Piece; }

impl Owner {
    /// Makes `piece`, which is one of ours, the running piece inside `code`.
    #[inline(always)]
    pub(crate) fn enter<R>(&mut self, piece: &mut Piece, code: impl FnOnce() -> R) -> R {
        let result = OWNER.set(Cell::from_mut(self), || {
            PIECE.set(Cell::from_mut(piece), code)
        });
        if piece.runtimes.is_some() {
            self.release_undriven(piece);
        }
        result
    }

    #[cold]
    fn release_undriven(&mut self, piece: &mut Piece) {
        if let (Some(adopter), Some(runtimes)) = (self.adopter(), piece.runtimes.take()) {
            catch_and_log(|| adopter.release_undriven(&runtimes));
        }
    }
}

/// Calls `visit` with what is in `cell`, which is blank meanwhile.
fn with_taken<T: Default, R>(cell: &Cell<T>, visit: impl FnOnce(&mut T) -> R) -> R {
    struct PutBack<'a, T>(&'a Cell<T>, Cell<T>);

    impl<T> Drop for PutBack<'_, T> {
        fn drop(&mut self) {
            self.0.swap(&self.1);
        }
    }

    visit(PutBack(cell, Cell::new(cell.take())).1.get_mut())
}

/// Calls `visit` with the running piece, if there is one, which does not count as running meanwhile.
/// So `visit` may reach user code, such as a waker.
fn with_running<R>(visit: impl FnOnce(&mut Owner, &mut Piece) -> Option<R>) -> Option<R> {
    with_owner(|owner| with_piece(|piece| visit(owner, piece)))
}

fn with_owner<R>(visit: impl FnOnce(&mut Owner) -> Option<R>) -> Option<R> {
    let unless_nobody =
        |owner: &mut Owner| (!matches!(owner, Owner::Nobody)).then(|| visit(owner))?;
    OWNER
        .is_set()
        .then(|| OWNER.with(|cell| with_taken(cell, unless_nobody)))?
}

fn with_piece<R>(visit: impl FnOnce(&mut Piece) -> Option<R>) -> Option<R> {
    PIECE
        .is_set()
        .then(|| PIECE.with(|cell| with_taken(cell, visit)))?
}

#[inline]
pub(crate) fn is_any_running() -> bool {
    OWNER.is_set() && with_owner(|_| Some(())).is_some()
}

/// Why the owner of the running piece was cancelled, if there is one and it was.
pub(crate) fn cause_of_running_owner() -> Option<Cancelled> {
    with_owner(|owner| owner.cause())
}

/// If the running piece is a task of a group, calls `visit` with it and with its current context.
pub(crate) fn with_running_task<R>(
    visit: impl FnOnce(&Arc<Group>, TaskKey, &mut Option<Ctx>) -> R,
) -> Option<R> {
    with_running(|owner, piece| match (owner, piece.id.key()) {
        (Owner::Group(group), Some(key)) => Some(visit(group, key, &mut piece.ctx)),
        _ => None,
    })
}

/// The index of the running piece, if it is a task of the in-place call whose context is `call`.
pub(crate) fn running_task_of_call(call: &Ctx) -> Option<usize> {
    with_running(|owner, piece| {
        let PieceId { role, number } = piece.id;
        let is_its = role == PieceRole::InPlaceTask && owner.ctx()?.is_same_as(call);
        is_its.then_some(number)
    })
}

/// Makes `ctx` current inside `code`, and changes nothing else about the running piece.
pub(crate) fn with_ctx<R>(ctx: &mut Option<Ctx>, code: impl FnOnce() -> R) -> R {
    struct SwapBack<'a>(&'a mut Option<Ctx>);

    impl Drop for SwapBack<'_> {
        fn drop(&mut self) {
            swap_ctx(self.0);
        }
    }

    fn swap_ctx(ctx: &mut Option<Ctx>) {
        with_piece(|piece| {
            std::mem::swap(&mut piece.ctx, ctx);
            Some(())
        });
    }

    let swapped = || {
        swap_ctx(ctx);
        let _swap_back = SwapBack(ctx);
        code()
    };
    match PIECE.is_set() {
        true => swapped(),
        false => PIECE.set(&Cell::default(), swapped),
    }
}

/// The current context, or `None` outside all work and all scopes.
pub(crate) fn ctx_of_running_piece() -> Option<Ctx> {
    if let Some(known) = with_piece(|piece| piece.ctx.clone()) {
        return Some(known);
    }
    with_running(|owner, piece| {
        let parent = match (&*owner, piece.id.key()) {
            (Owner::Group(group), Some(key)) => group.stop_signal_for(key),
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
pub(crate) fn node_of_running_piece() -> Option<Arc<TreeNode>> {
    with_running(node_of)
}

fn node_of(owner: &mut Owner, piece: &mut Piece) -> Option<Arc<TreeNode>> {
    if piece.node.is_none() {
        piece.node = match (&*owner, piece.id.key()) {
            (Owner::Group(group), Some(key)) => group.node_for_task(key),
            _ => piece.id.index().map(|index| {
                let subject = Subject::Piece(TaskId(index), None);
                NodeGuard::new(subject, owner.node().cloned())
            }),
        };
    }
    let node = match &piece.node {
        Some(node) => Arc::clone(node.node()),
        None => Arc::clone(owner.node()?),
    };
    observe_deadlines(owner, piece, &node);
    Some(node)
}

/// The node on which the running piece's waits are shown.
pub(super) fn node_for_waits() -> Option<Arc<TreeNode>> {
    with_running(|owner, piece| match &piece.node {
        Some(node) => Some(Arc::clone(node.node())),
        // Only its own timeout would show an item, so a loop over other items allocates nothing.
        None if piece.id.role.is_in_place() && piece.deadline.is_none() => {
            let call = Arc::clone(owner.node()?);
            observe_deadline_of_call(owner);
            Some(call)
        }
        None => node_of(owner, piece),
    })
}

/// The group that the running piece belongs to, or else the nearest one above its call.
pub(crate) fn group_of_running_piece() -> Option<Arc<Group>> {
    let call = match with_owner(|it| Some((it.group().cloned(), it.node_of_call().cloned())))? {
        (Some(group), _) => return Some(group),
        (None, call) => call,
    };
    std::iter::successors(call, |node| node.parent()).find_map(|node| match &node.subject {
        Subject::Group(group) => group.upgrade(),
        _ => None,
    })
}

/// The new owner may inherit a deadline whose timeout is reported only at a later poll: the piece's
/// own, or that of an in-place call. `node` is the piece's.
fn observe_deadlines(owner: &Owner, piece: &Piece, node: &Arc<TreeNode>) {
    if let (Some(ctx), Some(deadline)) = (&piece.ctx, piece.deadline) {
        if ctx.deadline() == Some(deadline) {
            ctx.observe_deadline(node);
        }
    }
    if piece.id.role.is_in_place() {
        observe_deadline_of_call(owner);
    }
}

fn observe_deadline_of_call(owner: &Owner) {
    let ctx = owner.ctx().filter(|ctx| ctx.deadline().is_some());
    if let Some((ctx, call)) = ctx.zip(owner.node_of_call()) {
        ctx.observe_deadline(call);
    }
}

/// For a piece that has run out of its own time, and has not been dropped yet.
#[cold]
pub(crate) fn snapshot_of_running_piece() -> Option<Snapshot> {
    with_running(|owner, piece| Snapshot::of_overdue_piece(owner, piece))
}

/// Makes the owner of the running piece, if there is one, wait for a group that has been dropped.
pub(crate) fn adopt(dropped: Arc<Group>) {
    // Work cannot wait for a group that it is a part of.
    if !is_any_running() || dropped.is_idle() || !PollingTask::keys_in(&*dropped).is_empty() {
        return;
    }
    with_running(|owner, piece| {
        let is_above = |its: &Arc<TreeNode>| owner.node().is_some_and(|own| own.is_below(its));
        let by = match dropped.existing_node().is_some_and(is_above) {
            false => piece.id,
            // Its tasks may be waiting for this piece's handle or slot, or for this call.
            true if owner.group().is_some() => PieceId::OWNER,
            true => return None,
        };
        let runtime = owner.adopter()?.adopt(&dropped, by)?;
        let runtimes = piece.runtimes.get_or_insert_default();
        (!runtimes.contains(&runtime)).then(|| runtimes.push(runtime))
    });
}
