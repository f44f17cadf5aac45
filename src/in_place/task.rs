//! One task of an in-place call, and what a plan needs to start one.

use std::fmt::Debug;
use std::mem;
use std::panic::Location;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use tokio::task::coop;

use super::scope_handle::Signals;
use crate::base::shim::Instant;
use crate::base::{Panic, TaskInfo};
use crate::engine::{Owner, Piece, PieceId, PieceRole};
use crate::report::Counts;
use crate::work::{LocalError, Outcome, Settings, Slot, TimeLimit, Work};

/// What a call knows of a task, apart from its future. A slot keeps one for all its tasks in turn.
#[derive(Default)]
pub(super) struct InPlaceTask {
    pub(super) piece: Piece,
    location: Option<&'static Location<'static>>,
    /// Its time is up, and it has been spared once for lack of budget.
    was_spared: bool,
}

impl InPlaceTask {
    /// `None` for the body of a scope, which is under no limit and no task timeout.
    #[inline]
    pub(super) fn index(&self) -> Option<usize> {
        self.piece.id.index()
    }

    pub(super) fn info(&self) -> Option<TaskInfo> {
        Some(TaskInfo::new(self.index()?, None, self.location?))
    }

    /// Polls the task. If its timeout `is_due`, this is its last poll.
    #[inline(always)]
    pub(super) fn poll(
        &mut self,
        owner: &mut Owner,
        work: Pin<&mut dyn Work<LocalError>>,
        settings: &Settings,
        is_due: bool,
        cx: &mut Context<'_>,
    ) -> Poll<Outcome<LocalError>> {
        let deadline = self.piece.deadline;
        owner.poll(&mut self.piece, work, |work| {
            let polled = work.poll(cx);
            let (Some(deadline), Some(duration)) = (deadline, settings.task_timeout) else {
                return polled;
            };
            let limit = TimeLimit { duration, deadline };
            match polled {
                Poll::Ready(outcome) => Poll::Ready(limit.judge(Some(outcome))),
                Poll::Pending if !is_due && !limit.has_run_out() => Poll::Pending,
                // The tasks share one budget, and without any a value that is ready looks unready.
                Poll::Pending
                    if !coop::has_budget_remaining()
                        && !mem::replace(&mut self.was_spared, true) =>
                {
                    Poll::Pending
                }
                Poll::Pending => Poll::Ready(limit.judge(None)),
            }
        })
    }
}

/// What a plan needs to start a task.
pub(super) struct Start<'a> {
    pub(super) slot: usize,
    pub(super) role: PieceRole,
    pub(super) task: &'a mut InPlaceTask,
    pub(super) owner: &'a mut Owner,
    pub(super) settings: &'a Settings,
    pub(super) counts: &'a mut Counts,
    /// How many tasks are running, counting a scope's body.
    pub(super) running: usize,
    pub(super) scope: Option<&'a Arc<Signals>>,
    /// The task's waker. Without one, the task is dropped in place of its first poll.
    pub(super) waker: Option<&'a Waker>,
    pub(super) first_poll: Poll<Outcome<LocalError>>,
}

impl Start<'_> {
    /// Says which task this is, or would be. A scope's body does not call it.
    pub(super) fn identify(&mut self, index: usize, location: &'static Location<'static>) {
        (self.task.piece.id, self.task.location) = (PieceId::new(self.role, index), Some(location));
    }

    /// Starts the task's timeout, and polls it for the first time.
    pub(super) fn run(&mut self, work: Pin<&mut dyn Work<LocalError>>) -> Taken {
        if self.task.index().is_some() {
            self.counts.running += 1;
            self.owner.publish(self.counts);
            if let Some(timeout) = self.settings.task_timeout {
                self.task.piece.deadline = TimeLimit::start(timeout).map(|limit| limit.deadline);
                self.task.was_spared = false;
            }
        }
        self.first_poll = match self.waker.map(Context::from_waker) {
            Some(mut cx) => self
                .task
                .poll(self.owner, work, self.settings, false, &mut cx),
            None => Poll::Ready(self.owner.stop(&mut self.task.piece, work)),
        };
        Taken::Task
    }

    /// Like `run`, with the closure that makes the future. It counts as a part of the task.
    pub(super) fn make<F: Future<Output = Result<T, E>>, T, E>(
        &mut self,
        slot: Pin<&mut Slot<F, T>>,
        make: impl FnOnce() -> F,
    ) -> Taken
    where
        E: Debug + 'static,
    {
        let make = Some(make);
        self.run(pin!(Unmade { make, slot }))
    }
}

/// What a plan did when it was asked for a task.
pub(super) enum Taken {
    Task,
    /// A task, after which the input has ended.
    LastTask,
    /// The input panicked, and has ended.
    InputPanicked(Panic),
    /// Nothing until then, or until a task ends.
    NotBefore(Instant),
    Pending,
    Ended,
}

/// A task during its first poll, which makes its future.
struct Unmade<'a, M, F, T> {
    make: Option<M>,
    slot: Pin<&'a mut Slot<F, T>>,
}

impl<M, F, T> Unpin for Unmade<'_, M, F, T> {}

impl<M: FnOnce() -> F, F, T> Work<LocalError> for Unmade<'_, M, F, T>
where
    Slot<F, T>: Work<LocalError>,
{
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome<LocalError>> {
        if let Some(make) = self.make.take() {
            self.slot.as_mut().fill(make);
        }
        self.slot.as_mut().poll(cx)
    }

    fn clear(mut self: Pin<&mut Self>) {
        self.slot.as_mut().empty();
    }
}
