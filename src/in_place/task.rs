//! One task of an in-place call, and what a plan needs to start one.

use std::mem;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::task::coop;

use crate::ctx::Ctx;
use crate::error::Panic;
use crate::shim::Instant;
use crate::task::TaskInfo;
use crate::tree::{Owner, Piece, PieceId};
use crate::work::{Outcome, TimeLimit, Work};

/// What a call knows of a task, apart from its future. A slot keeps one for all its tasks in turn.
#[derive(Default)]
pub(super) struct Task {
    pub(super) piece: Piece,
    location: Option<&'static Location<'static>>,
    /// Its time is up, and it has been spared once for lack of budget.
    was_spared: bool,
}

impl Task {
    /// `None` for the body of a scope, which is under no limit and no task timeout.
    #[inline]
    pub(super) fn index(&self) -> Option<usize> {
        match self.piece.id {
            PieceId::Numbered(index) => Some(index),
            _ => None,
        }
    }

    pub(super) fn info(&self) -> Option<TaskInfo> {
        Some(TaskInfo::new(self.index()?, None, self.location?))
    }

    /// Polls the task. If its timeout `is_due`, this is its last poll.
    #[inline]
    pub(super) fn poll<E>(
        &mut self,
        owner: &mut Owner,
        work: Pin<&mut dyn Work<E>>,
        timeout: Option<Duration>,
        is_due: bool,
        cx: &mut Context<'_>,
    ) -> Poll<Outcome<E>> {
        let limit = timeout.zip(self.piece.deadline);
        let limit = limit.map(|(duration, deadline)| TimeLimit { duration, deadline });
        owner.poll(&mut self.piece, work, |work| match (work.poll(cx), limit) {
            (polled, None) => polled,
            (Poll::Ready(outcome), Some(limit)) => Poll::Ready(limit.judge(Some(outcome))),
            // The tasks share one budget, and without any a value that is ready looks unready.
            (Poll::Pending, Some(limit))
                if (is_due || limit.has_run_out())
                    && (coop::has_budget_remaining()
                        || mem::replace(&mut self.was_spared, true)) =>
            {
                Poll::Ready(limit.judge(None))
            }
            (Poll::Pending, Some(_)) => Poll::Pending,
        })
    }
}

/// What a plan needs to start a task.
pub(super) struct Start<'a> {
    pub(super) slot: usize,
    pub(super) task: &'a mut Task,
    pub(super) ctx: &'a Ctx,
    pub(super) owner: &'a mut Owner,
    pub(super) task_timeout: Option<Duration>,
    /// How many tasks are running, and how many have failed.
    pub(super) running: usize,
    pub(super) failed: usize,
}

impl Start<'_> {
    /// Says which task this is, or would be. A scope's body does not call it.
    #[inline]
    pub(super) fn identify(&mut self, index: usize, location: &'static Location<'static>) {
        (self.task.piece.id, self.task.location) = (PieceId::Numbered(index), Some(location));
    }

    /// Starts the task's timeout. Its future is in its slot.
    pub(super) fn begin(&mut self) -> Taken {
        if let Some(timeout) = self.task_timeout.filter(|_| self.task.index().is_some()) {
            self.task.piece.deadline = TimeLimit::start(timeout).map(|limit| limit.deadline);
            self.task.was_spared = false;
        }
        Taken::Task
    }

    /// Like `begin`, with the closure that makes the future. It counts as a part of the task.
    pub(super) fn make(&mut self, make: &mut dyn FnMut()) -> Taken {
        self.begin();
        match self.owner.start(&mut self.task.piece, make) {
            Ok(()) => Taken::Task,
            Err(panic) => Taken::Panicked(panic),
        }
    }
}

/// What a plan did when it was asked for a task.
pub(super) enum Taken {
    Task,
    /// A task, after which the input has ended.
    LastTask,
    /// The closure that was to make the task's future panicked.
    Panicked(Panic),
    /// The input panicked, and has ended.
    InputPanicked(Panic),
    /// Nothing until then, or until a task ends.
    NotBefore(Instant),
    Pending,
    Ended,
}
