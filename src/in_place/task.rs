//! One task of an in-place call, and what a plan needs to start one.

use std::fmt::Debug;
use std::mem;
use std::panic::Location;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::task::coop;

use super::driver::Driver;
use super::plan::Position;
use crate::base::shim::Instant;
use crate::base::{Panic, TaskInfo};
use crate::engine::{Owner, Piece};
use crate::work::{LocalError, Outcome, Settings, Slot, TimeLimit, Work};

/// What a call knows of a task, apart from its future. A slot keeps one for all its tasks in turn.
#[derive(Default)]
pub(super) struct InPlaceTask {
    pub(super) piece: Piece,
    pub(super) location: Option<&'static Location<'static>>,
    /// Its time is up, and it has been spared once for lack of budget.
    was_spared: bool,
}

impl InPlaceTask {
    /// `None` for the body of a scope, which is under no limit and no task timeout.
    #[inline]
    pub(super) fn index(&self) -> Option<usize> {
        Some(self.piece.id.number).filter(|&index| index != Position::BODY)
    }

    pub(super) fn position(&self, slot: usize) -> Position {
        let index = self.piece.id.number;
        Position { slot, index }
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
        match self.piece.deadline {
            None => owner.poll(&mut self.piece, work, |work| work.poll(cx)),
            Some(deadline) => {
                let duration = settings.task_timeout.unwrap_or_default();
                self.poll_timed(owner, work, TimeLimit { duration, deadline }, is_due, cx)
            }
        }
    }

    fn poll_timed(
        &mut self,
        owner: &mut Owner,
        work: Pin<&mut dyn Work<LocalError>>,
        limit: TimeLimit,
        is_due: bool,
        cx: &mut Context<'_>,
    ) -> Poll<Outcome<LocalError>> {
        owner.poll(&mut self.piece, work, |work| match work.poll(cx) {
            Poll::Ready(outcome) => Poll::Ready(limit.judge(Some(outcome))),
            Poll::Pending if !is_due && !limit.has_run_out() => Poll::Pending,
            // The tasks share one budget, and without any a value that is ready looks unready.
            Poll::Pending
                if !coop::has_budget_remaining() && !mem::replace(&mut self.was_spared, true) =>
            {
                Poll::Pending
            }
            Poll::Pending => Poll::Ready(limit.judge(None)),
        })
    }

    pub(super) fn start_timeout(&mut self, timeout: Duration) {
        self.piece.deadline = TimeLimit::start(timeout).map(|limit| limit.deadline);
        self.was_spared = false;
    }
}

/// What a plan needs to start a task.
pub(super) struct Start<'a> {
    pub(super) driver: &'a mut Driver,
    pub(super) slot: usize,
    /// The call's waker. Without one, the task is dropped in place of its first poll.
    pub(super) waker: Option<&'a Waker>,
    pub(super) first_poll: Poll<Outcome<LocalError>>,
}

/// A task's place in the input and the line that added it. A scope's body has neither.
pub(super) type Identity = Option<(usize, &'static Location<'static>)>;

impl Start<'_> {
    /// Starts the task's timeout, and polls it for the first time.
    pub(super) fn run(&mut self, task: Identity, work: Pin<&mut dyn Work<LocalError>>) -> Taken {
        self.first_poll = self.driver.run_new_task(task, work, self.waker);
        Taken::Task
    }

    /// Like `run`, with the closure that makes the future. It counts as a part of the task.
    pub(super) fn make<F: Future<Output = Result<T, E>>, T, E>(
        &mut self,
        task: Identity,
        slot: Pin<&mut Slot<F, T>>,
        make: impl FnOnce() -> F,
    ) -> Taken
    where
        E: Debug + 'static,
    {
        let make = Some(make);
        self.run(task, pin!(Unmade { make, slot }))
    }
}

/// What a plan did when it was asked for a task.
pub(super) enum Taken {
    Task,
    /// A task, after which the input has ended.
    LastTask,
    /// The input panicked in place of giving the item with this index, and has ended.
    InputPanicked(Panic, usize),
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
