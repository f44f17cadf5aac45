//! Tasks that a group counts and that someone else polls, as a server does its requests.
//!
//! The group cannot abort one. It only signals, and the task's poller does the dropping.

use std::fmt::Debug;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::graceful::Grace;
use crate::ctx::{Ctx, Waiter};
use crate::group::state::{ExternalEnd, ExternalMember, Group, NewTask};
use crate::task::Name;
use crate::tree::{Owner, Piece, PieceId, PollingTask};
use crate::work::TimeLimit;

/// Adds external tasks to a group, whatever the types of its own tasks.
pub(crate) struct ExternalSpawner {
    group: Arc<Group>,
    grace: Duration,
    location: &'static Location<'static>,
    pub(crate) task_timeout: Option<Duration>,
}

impl ExternalSpawner {
    #[track_caller]
    pub(crate) fn new(group: &Arc<Group>, grace: Duration) -> Self {
        Self {
            group: group.clone(),
            grace,
            location: Location::caller(),
            task_timeout: group.settings.task_timeout,
        }
    }

    /// Gives `None` if the group has been cancelled.
    pub(crate) fn admit(&self, name: Name) -> Option<ExternalTask> {
        if self.group.ctx.is_cancelled() {
            return None;
        }
        let stop = self.group.ctx.child();
        let new = NewTask {
            name: Some(name),
            ..NewTask::at(self.location)
        };
        let member = ExternalMember::admit(&self.group, new, self.grace, &stop)?;
        let grace = Grace::NotBegun(self.grace, Waiter::new(stop.clone()));
        Some(ExternalTask {
            member,
            stop,
            grace,
        })
    }
}

impl Debug for ExternalSpawner {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Group")
            .field("grace", &self.grace)
            .finish_non_exhaustive()
    }
}

/// Counts in its group until it is dropped, which must come after its future has been dropped.
pub(crate) struct ExternalTask {
    member: ExternalMember,
    stop: Ctx,
    grace: Grace,
}

impl ExternalTask {
    /// The end of the grace, once the task has been told to stop. `cx` is woken when that changes.
    pub(crate) fn poll_grace(&mut self, cx: &Context<'_>) -> Option<TimeLimit> {
        let limit = self.grace.poll_limit(cx);
        if matches!(self.grace, Grace::Begun(_)) && self.member.is_grace_cut(cx) {
            return TimeLimit::start(Duration::ZERO);
        }
        limit
    }

    /// Waits for a slot, and returns whether the task may start. Call `poll_grace` first, which
    /// sees to the wake-up for a stop.
    pub(crate) fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        if self.stop.is_cancelled() {
            return Poll::Ready(false);
        }
        let Some(turn) = &mut self.member.turn else {
            return Poll::Ready(true);
        };
        let has_slot = ready!(Pin::new(turn).poll(cx)).is_ok();
        self.member.turn = None;
        Poll::Ready(has_slot)
    }

    /// What the task's code is to run as.
    pub(crate) fn as_piece(&self) -> (Owner, Piece) {
        let ExternalMember { group, key, .. } = &self.member;
        (
            Owner::Group(Arc::clone(group)),
            Piece::new(PieceId::task(*key)),
        )
    }

    pub(crate) fn begin_poll(&self) -> PollingTask {
        PollingTask::begin(&self.member.group, self.member.key)
    }

    /// Sets how the task will be counted, and returns what that was.
    pub(crate) fn set_end(&mut self, end: ExternalEnd) -> ExternalEnd {
        std::mem::replace(&mut self.member.end, end)
    }
}
