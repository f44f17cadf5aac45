//! What a running piece can ask of its owner. Most pieces ask for nothing, so all is made on demand.

use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use super::end::GiveUpTimer;
use super::node::{CallProgress, Label, NodeGuard, Subject, TreeNode};
use super::running::{adopt, node_of_running_piece};
use super::state::Group;
use crate::base::Name;
use crate::base::shim::Instant;
use crate::ctx::{Cancelled, Ctx};
use crate::report::{Counts, OwnerKind};
use crate::work::{AnyError, Ending};

/// A piece's handle to its owner. It is two words, since every poll moves it.
#[derive(Default)]
pub(crate) enum Owner {
    #[default]
    Nobody,
    Group(Arc<Group>),
    Call(Box<Call>),
    /// A call that has needed neither a node nor an adopter yet.
    PlainCall(Option<Ctx>),
}

/// An owner that polls its pieces itself, such as an in-place call or a retry.
pub(crate) struct Call {
    /// The parent of its pieces' contexts.
    ctx: Option<Ctx>,
    node: NodeGuard,
    /// Waits for the groups that its pieces have dropped.
    adopter: Option<Arc<Group>>,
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
        if parent.is_none() && name.is_none() && kind != OwnerKind::Service {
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

    #[inline]
    pub(crate) fn adopter_of_call(&self) -> Option<&Arc<Group>> {
        match self {
            Self::Call(call) => call.adopter.as_ref(),
            _ => None,
        }
    }

    /// The group that waits for what the owner's pieces drop.
    pub(super) fn adopter(&mut self) -> Option<&Arc<Group>> {
        if let Some(call) = self.call_mut().filter(|call| call.adopter.is_none()) {
            let group = Group::adopter(call.ctx.clone());
            self.set_adopter(group);
        }
        self.group().or(self.adopter_of_call())
    }

    /// Makes `group` wait for what a call's pieces drop.
    pub(crate) fn set_adopter(&mut self, group: Arc<Group>) {
        group.node_under(self.node().cloned());
        if let Self::Call(call) = self {
            call.adopter = Some(group);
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

    #[inline]
    pub(crate) fn has_dropped_groups(&self) -> bool {
        self.adopter_of_call().is_some()
    }

    /// Shows a call's counts to snapshots.
    #[inline]
    pub(crate) fn publish(&self, counts: &Counts) {
        if let Some(progress) = self.progress() {
            progress.set_counts(counts);
        }
    }

    /// Shows snapshots whether a call's code is on a thread.
    #[inline]
    pub(crate) fn set_polling(&self, is_polling: bool) {
        if let Some(progress) = self.progress() {
            progress.set_polling(is_polling);
        }
    }

    /// Waits for the groups that a call's pieces have dropped, as a group's wait would. Gives
    /// `None` if there were none.
    pub(crate) fn poll_dropped_groups(
        &mut self,
        give_up: &mut GiveUpTimer,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Ending<AnyError>>> {
        let Some(adopter) = self.adopter_of_call() else {
            return Poll::Ready(None);
        };
        let ended = ready!(adopter.poll_end(give_up, cx));
        self.hand_over_dropped_groups();
        Poll::Ready(ended.map(|(ending, _no_values)| ending))
    }

    /// Has the work around a call wait for the groups that the call's pieces have dropped, as the
    /// call does. That work's owner then counts their tasks, and can cut their graces.
    pub(crate) fn share_dropped_groups(&self) {
        if let Some(adopter) = self
            .adopter_of_call()
            .filter(|it| it.adopted_by().is_none())
        {
            adopt(Arc::clone(adopter));
        }
    }

    /// Leaves the groups that a call's pieces have dropped to the work around the call.
    #[inline]
    pub(crate) fn hand_over_dropped_groups(&mut self) {
        if let Self::Call(call) = self {
            call.hand_over_dropped_groups();
        }
    }
}

impl Call {
    fn new(ctx: Option<Ctx>, label: Option<Label>, parent: Option<Arc<TreeNode>>) -> Box<Self> {
        let node = NodeGuard::new(Subject::Call(label, CallProgress::default()), parent);
        Box::new(Self {
            ctx,
            node,
            adopter: None,
        })
    }

    fn hand_over_dropped_groups(&mut self) {
        let is_its_own = |group: &Arc<Group>| group.kind == OwnerKind::Adopter;
        if let Some(adopter) = self.adopter.take().filter(is_its_own) {
            adopter.take_adopted().into_iter().for_each(adopt);
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.hand_over_dropped_groups();
    }
}
