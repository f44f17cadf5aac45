//! Tasks that a group counts and that someone else polls, as a server does its requests.
//!
//! The group cannot abort one. It only signals, and the task's poller does the dropping.

use std::fmt::Debug;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::sync::oneshot;

use super::admit::{Admission, NewTask, Unstarted};
use super::live_tasks::{TaskKey, TaskKind};
use super::owner::Owner;
use super::polling::PollingTask;
use super::running::{Piece, PieceId};
use super::state::Group;
use crate::base::Name;
use crate::ctx::WakerAddress;
use crate::work::{Outcome, TimeLimit};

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
        let new = NewTask {
            name: Some(name),
            grace: self.grace,
            ..NewTask::at(self.location)
        };
        let (mut state, key, admission) = self.group.add_task(new, TaskKind::External);
        let turn = matches!(admission, Admission::Queue).then(|| {
            let (begin, turn) = oneshot::channel();
            state.enqueue(key, Unstarted::new(None, move |_| _ = begin.send(())));
            turn
        });
        drop(state);
        let task = ExternalTask {
            group: Arc::clone(&self.group),
            key,
            turn,
            end: ExternalEnd::Stopped,
            grace: Grace::NotBegun(self.grace, None),
        };
        (!matches!(admission, Admission::Refuse)).then_some(task)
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
    group: Arc<Group>,
    key: TaskKey,
    /// Set while the task waits for a slot. The sender is dropped if it will never get one.
    turn: Option<oneshot::Receiver<()>>,
    end: ExternalEnd,
    grace: Grace,
}

enum Grace {
    /// With the waker that the task's record holds, if any.
    NotBegun(Duration, Option<WakerAddress>),
    /// `None` is endless.
    Begun(Option<TimeLimit>),
}

impl ExternalTask {
    /// The end of the grace, once the task has been told to stop. `cx` is woken when that changes.
    pub(crate) fn poll_grace(&mut self, cx: &Context<'_>) -> Option<TimeLimit> {
        let group = &self.group;
        let is_watched = matches!(self.grace, Grace::NotBegun(_, Some(it)) if it == WakerAddress::of(cx.waker()));
        if is_watched
            && !group.is_cancelled()
            && !group.has_cancelled_an_external_task.load(Relaxed)
        {
            return None;
        }
        let waker = cx.waker().clone();
        let (address, mut state) = (WakerAddress::of(&waker), group.lock());
        let record = state.tasks.record_mut(self.key);
        let (_replaced, is_cancelled_alone) =
            (record.poller.replace(waker), record.is_cancelled_alone());
        let (is_cancelled, is_grace_cut) = (group.is_cancelled(), state.deadline.graces_are_cut());
        drop(state);
        if let Grace::NotBegun(duration, _) = self.grace {
            self.grace = match is_cancelled || is_cancelled_alone {
                true => Grace::Begun(TimeLimit::start(duration)),
                false => Grace::NotBegun(duration, Some(address)),
            };
        }
        match self.grace {
            Grace::NotBegun(..) => None,
            Grace::Begun(_) if is_grace_cut => TimeLimit::start(Duration::ZERO),
            Grace::Begun(limit) => limit,
        }
    }

    /// Waits for a slot, and returns whether the task may start. Call `poll_grace` first, which
    /// sees to the wake-up for a stop.
    pub(crate) fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        if matches!(self.grace, Grace::Begun(_)) || self.group.ctx.is_cancelled() {
            return Poll::Ready(false);
        }
        let Some(turn) = &mut self.turn else {
            return Poll::Ready(true);
        };
        let has_slot = ready!(Pin::new(turn).poll(cx)).is_ok();
        self.turn = None;
        Poll::Ready(has_slot)
    }

    /// What the task's code is to run as.
    pub(crate) fn as_piece(&self) -> (Owner, Piece) {
        let Self { group, key, .. } = self;
        (
            Owner::Group(Arc::clone(group)),
            Piece::new(PieceId::task(*key)),
        )
    }

    pub(crate) fn begin_poll(&self) -> PollingTask {
        if matches!(self.grace, Grace::Begun(_)) && self.group.is_cancelled() {
            // The cause may be set and not yet propagated: let the task see it first. `poll_grace`
            // must not, since a body's waker calls that while other groups are yet to hear.
            self.group.ctx.propagate();
        }
        PollingTask::begin(&self.group, self.key)
    }

    /// Sets how the task will be counted, and returns what that was.
    pub(crate) fn set_end(&mut self, end: ExternalEnd) -> ExternalEnd {
        std::mem::replace(&mut self.end, end)
    }
}

#[derive(Clone, Copy)]
pub(crate) enum ExternalEnd {
    Stopped,
    Succeeded,
    Failed,
    OverranGrace,
}

impl Drop for ExternalTask {
    fn drop(&mut self) {
        // While the task is still live, so that it is among those that missed the deadline.
        self.group.ctx.expire_if_overdue();
        let outcome = match self.end {
            ExternalEnd::Stopped => Outcome::Stopped,
            ExternalEnd::Succeeded => Outcome::Value,
            ExternalEnd::Failed => Outcome::Reported,
            ExternalEnd::OverranGrace => {
                self.group.cut_graces_below(self.key);
                Outcome::Reported
            }
        };
        self.group.finish(self.key, outcome, None);
    }
}
