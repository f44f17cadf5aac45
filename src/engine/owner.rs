//! What a running piece can ask of its owner. Most pieces ask for nothing, so all is made on demand.

use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use super::dropped_groups::DroppedGroups;
use super::end::GiveUpTimer;
use super::node::{CallProgress, Label, NodeGuard, Subject, TreeNode};
use super::running::node_of_running_piece;
use super::state::Group;
use crate::base::Name;
use crate::base::shim::Instant;
use crate::ctx::{Cancelled, Ctx};
use crate::report::{Counts, OwnerKind};
use crate::work::{AnyError, Ending};

/// A piece's handle to its owner.
#[derive(Default)]
pub(crate) enum Owner {
    #[default]
    Nobody,
    Group(Arc<Group>),
    Call(Box<Call>),
    /// A call that has needed no node yet.
    PlainCall(Option<Ctx>),
}

/// An owner that polls its pieces itself, such as an in-place call or a retry.
pub(crate) struct Call {
    /// The parent of its pieces' contexts.
    ctx: Option<Ctx>,
    node: NodeGuard,
    dropped: Option<DroppedGroups>,
}

/// Who waits for the groups that a call's pieces drop.
#[derive(Clone, Copy)]
pub(crate) enum WhoWaits {
    TheCall,
    TheWorkAround,
    Both,
}

impl Owner {
    /// A call that is a child of the running piece. If there is none, and the call has no name,
    /// this allocates nothing.
    pub(crate) fn call(
        kind: OwnerKind,
        name: Option<&Name>,
        location: &'static Location<'static>,
        ctx: Option<Ctx>,
    ) -> Self {
        let parent = node_of_running_piece();
        if parent.is_none() && name.is_none() && !kind.is_program() {
            return Self::PlainCall(ctx);
        }
        let label = Label {
            kind,
            name: name.cloned(),
            location,
            began: Instant::now(),
            deadline: ctx.as_ref().and_then(Ctx::deadline),
        };
        Self::Call(Call::new(ctx, Some(label), parent))
    }

    #[inline]
    pub(crate) fn group(&self) -> Option<&Arc<Group>> {
        match self {
            Self::Group(group) => Some(group),
            _ => None,
        }
    }

    pub(crate) fn into_group(self) -> Option<Arc<Group>> {
        match self {
            Self::Group(group) => Some(group),
            _ => None,
        }
    }

    pub(super) fn ctx(&self) -> Option<&Ctx> {
        match self {
            Self::Nobody => None,
            Self::Group(group) => Some(&group.ctx),
            Self::Call(call) => call.ctx.as_ref(),
            Self::PlainCall(ctx) => ctx.as_ref(),
        }
    }

    /// Why the owner was cancelled, if it was.
    pub(super) fn cause(&self) -> Option<Cancelled> {
        self.ctx()?.stored_cause().cloned()
    }

    /// Gives a call its node, if it has none yet.
    fn call_mut(&mut self) -> Option<&mut Call> {
        if let Self::PlainCall(ctx) = self {
            *self = Self::Call(Call::new(ctx.take(), None, None));
        }
        match self {
            Self::Call(call) => Some(call),
            _ => None,
        }
    }

    pub(crate) fn node(&mut self) -> Option<&Arc<TreeNode>> {
        match self {
            Self::Group(group) => Some(group.node()),
            _ => Some(self.call_mut()?.node.node()),
        }
    }

    /// The node of a call, unless it is a root that has needed none.
    #[inline]
    pub(crate) fn node_of_call(&self) -> Option<&Arc<TreeNode>> {
        match self {
            Self::Call(call) => Some(call.node.node()),
            _ => None,
        }
    }

    /// Those of a call, if its pieces have dropped any.
    #[inline]
    pub(crate) fn dropped_groups(&self) -> Option<&DroppedGroups> {
        match self {
            Self::Call(call) => call.dropped.as_ref(),
            _ => None,
        }
    }

    /// The group that waits for what the owner's pieces drop.
    pub(super) fn adopter(&mut self) -> Option<&Arc<Group>> {
        if let Some(Call { ctx, node, dropped }) = self.call_mut() {
            let new = || DroppedGroups::new(ctx.clone(), Some(Arc::clone(node.node())));
            dropped.get_or_insert_with(new);
        }
        self.group()
            .or(self.dropped_groups().map(DroppedGroups::adopter))
    }

    /// Makes `group` wait for what a call's pieces drop.
    pub(crate) fn set_adopter(&mut self, group: Arc<Group>) {
        if let Some(Call { node, dropped, .. }) = self.call_mut() {
            *dropped = Some(DroppedGroups::kept_by(group, Some(Arc::clone(node.node()))));
        }
    }

    #[inline]
    fn progress(&self) -> Option<&CallProgress> {
        match &self.node_of_call()?.subject {
            Subject::Call(_, progress) => Some(progress),
            _ => None,
        }
    }

    /// Whether a snapshot can see a call.
    #[inline]
    pub(crate) fn is_in_tree(&self) -> bool {
        self.progress().is_some()
    }

    /// Shows a call's counts to snapshots.
    #[inline]
    pub(crate) fn publish(&self, counts: &Counts) {
        if let Some(progress) = self.progress() {
            progress.set_counts(counts);
        }
    }

    /// Runs `poll`, which polls a call's pieces, between `begin_poll` and `end_poll`.
    #[inline]
    pub(crate) fn polling<R>(&mut self, waiter: WhoWaits, poll: impl FnOnce(&mut Self) -> R) -> R {
        self.begin_poll();
        let result = poll(self);
        self.end_poll(waiter);
        result
    }

    /// Shows snapshots that a call's code is on a thread.
    #[inline]
    pub(crate) fn begin_poll(&self) {
        self.progress().inspect(|it| it.set_polling(true));
    }

    /// Also tells the work around the call of the groups that its pieces have dropped.
    #[inline]
    pub(crate) fn end_poll(&mut self, waiter: WhoWaits) {
        let Self::Call(call) = self else { return };
        match waiter {
            WhoWaits::TheCall => {}
            WhoWaits::TheWorkAround => call.hand_over_dropped_groups(),
            WhoWaits::Both => call.dropped.iter().for_each(DroppedGroups::share),
        }
        self.progress().inspect(|it| it.set_polling(false));
    }

    /// Waits for the groups that a call's pieces have dropped, as a group's wait would. Gives
    /// `None` if there were none.
    pub(crate) fn poll_dropped_groups(
        &mut self,
        give_up: &mut GiveUpTimer,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Ending<AnyError>>> {
        let Some(dropped) = self.dropped_groups() else {
            return Poll::Ready(None);
        };
        let ending = ready!(dropped.poll_end(give_up, cx));
        self.end_poll(WhoWaits::TheWorkAround);
        Poll::Ready(ending)
    }
}

impl Call {
    fn new(ctx: Option<Ctx>, label: Option<Label>, parent: Option<Arc<TreeNode>>) -> Box<Self> {
        let node = NodeGuard::new(Subject::Call(label, CallProgress::default()), parent);
        Box::new(Self {
            ctx,
            node,
            dropped: None,
        })
    }

    fn hand_over_dropped_groups(&mut self) {
        self.dropped
            .take()
            .into_iter()
            .for_each(DroppedGroups::hand_over);
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.hand_over_dropped_groups();
    }
}
