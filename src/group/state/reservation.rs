//! Two ways to keep a group's wait from returning while no task is running.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use tokio::task::coop;

use super::group::Group;
use super::limit::Limit;
use crate::ctx::Cancelled;
use crate::tree::PieceId;

/// A slot held for a task to come, or a place in line for one. It keeps the group's wait from
/// returning until it is used or dropped, or the group is cancelled.
pub(crate) struct Reservation {
    /// `None` once it is used.
    group: Option<Arc<Group>>,
    ticket: Option<u64>,
}

impl Reservation {
    pub(crate) fn try_new(group: Arc<Group>) -> Option<Self> {
        group.ctx.expire_if_too_late_to_start();
        let mut state = group.lock();
        let is_reserved = !group.is_cancelled() && state.limit.try_reserve();
        drop(state);
        is_reserved.then(|| Self {
            group: Some(group),
            ticket: None,
        })
    }

    pub(crate) async fn new(group: Arc<Group>) -> Result<Self, Cancelled> {
        // Without this, a producer that always finds a slot would never let its tasks run.
        coop::consume_budget().await;
        let mut claim = Self {
            group: None,
            ticket: None,
        };
        poll_fn(|cx| {
            group.ctx.expire_if_too_late_to_start();
            let mut waker = Some(cx.waker().clone());
            let mut state = group.lock();
            if let Some(cause) = group.ctx.stored_cause() {
                return Poll::Ready(Err(cause.clone()));
            }
            claim.group.get_or_insert_with(|| Arc::clone(&group));
            state
                .limit
                .poll_reserve(&mut claim.ticket, &mut waker)
                .map(Ok)
        })
        .await?;
        Ok(claim)
    }

    /// Passes the slot to a task. The caller holds the group's lock, and another handle to it.
    pub(super) fn pass_to_task(mut self, limit: &mut Limit) {
        self.group = None;
        limit.unreserve();
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let Some(group) = self.group.take() else {
            return;
        };
        let mut waker = None;
        let wakeups = group.change(|state| {
            waker = self
                .ticket
                .and_then(|ticket| state.limit.leave_line(ticket));
            if waker.is_some() || group.ctx.stored_cause().is_some() {
                return None;
            }
            state.limit.unreserve();
            state.release_slot()
        });
        wakeups.deliver();
    }
}

/// Keeps the group's wait from returning, even after a cancellation, for clean-up that is not a
/// task's. A wait with a deadline gives up on it as it does on a task.
pub(crate) struct KeepOpen(Arc<Group>);

impl KeepOpen {
    pub(crate) fn new(group: Arc<Group>) -> Self {
        group.lock().kept_open += 1;
        Self(group)
    }

    /// Runs destructors as if they were those of one of the group's tasks.
    pub(crate) fn dropping(&self, code: impl FnOnce()) {
        self.0.dropping(PieceId::OWNER, code);
    }
}

impl Drop for KeepOpen {
    fn drop(&mut self) {
        let wakeups = self.0.change(|state| {
            state.kept_open -= 1;
            None
        });
        wakeups.deliver();
    }
}
