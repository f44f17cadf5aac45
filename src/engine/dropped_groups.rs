//! What waits for the groups that are dropped by work that has no group of its own.

use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::cycles::WaiterLink;
use super::end::GiveUpTimer;
use super::limit::Limit;
use super::node::TreeNode;
use super::running::{adopt, is_any_running};
use super::state::Group;
use crate::base::shim::Instant;
use crate::ctx::{Cancelled, Ctx};
use crate::report::OwnerKind;
use crate::work::{AnyError, Ending, Settings};

/// The groups that the pieces of a call, a load or a streamed body have dropped.
///
/// Waiting for those, giving up on them at a deadline and being waited for in turn are what a group
/// does for its own tasks. So this holds a group that has no tasks, and that no snapshot shows.
#[derive(Clone)]
pub(crate) struct DroppedGroups(Arc<Group>);

impl DroppedGroups {
    /// `ctx` and `node` are those of the call.
    pub(crate) fn new(ctx: Option<Ctx>, node: Option<Arc<TreeNode>>) -> Self {
        let (location, now) = (Location::caller(), Instant::now());
        let group = |ctx| {
            Group::new(
                ctx,
                Settings::default(),
                Limit::new(None, None),
                OwnerKind::Group,
                location,
                now,
            )
        };
        let group = Ctx::with_listener(ctx, None, group, |group| &group.ctx);
        // It was not there to hear of a deadline that has passed, and its wait must still end.
        let ctx = &group.ctx;
        if ctx.stored_cause().is_some_and(Cancelled::is_timeout) || ctx.expire_if_any_limit_passed()
        {
            ctx.expire();
        }
        Self::kept_by(group, node)
    }

    /// For a service's start, whose dropped groups are a step of the stop.
    pub(crate) fn kept_by(group: Arc<Group>, node: Option<Arc<TreeNode>>) -> Self {
        group.hidden_node_under(node);
        Self(group)
    }

    pub(super) fn adopter(&self) -> &Arc<Group> {
        &self.0
    }

    /// Waits for them as a group's wait would.
    pub(super) fn poll_end(
        &self,
        give_up: &mut GiveUpTimer,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Ending<AnyError>>> {
        let ended = self.0.poll_end(give_up, cx);
        ended.map(|ended| ended.map(|(ending, _no_values)| ending))
    }

    /// Says that the running piece waits for them by other means, for as long as the link lasts.
    pub(crate) fn link_to_waiter(&self) -> Option<WaiterLink> {
        let mut link = None;
        self.0.link_to_waiter(&mut link);
        link
    }

    /// For a piece whose future has been dropped: whether a group that it dropped has yet to end.
    /// If so, it is among the `ending_pieces` until then.
    pub(crate) fn defer_end(&self, index: usize) -> bool {
        self.0.defer_end(index)
    }

    /// `cx` is woken when their number changes.
    pub(crate) fn ending_pieces(&self, cx: &Context<'_>) -> usize {
        self.0.ending_pieces(cx)
    }

    /// Has the running piece wait for them too. Its owner then counts their tasks, and can cut
    /// their graces.
    pub(crate) fn share(&self) {
        if is_any_running() && self.0.lock().adoptions.take_turn_to_share() {
            adopt(Arc::clone(&self.0));
        }
    }

    #[cfg(feature = "test-util")]
    pub(crate) fn have_ended(&self) -> bool {
        self.0.is_idle()
    }

    /// Leaves them to the running piece.
    pub(super) fn hand_over(self) {
        self.0.take_adopted().into_iter().for_each(adopt);
    }
}

#[cfg(feature = "tower")]
impl DroppedGroups {
    /// Runs destructors, and takes in the groups that they drop.
    pub(crate) fn dropping<R>(&self, code: impl FnOnce() -> R) -> R {
        self.0.dropping(super::PieceId::OWNER, code)
    }

    /// For destructors that have yet to run.
    pub(crate) fn keep_open(&self) -> super::KeepOpen {
        super::KeepOpen::new(Arc::clone(&self.0))
    }
}
