//! One task of an in-place call: starting it, polling it and dropping it, by the rules in `work`.

use std::fmt::Debug;
use std::mem;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::task::coop;

use crate::ctx::{Cancelled, Ctx, Source, with_own, with_source};
use crate::error::{Panic, catch};
use crate::shim::Instant;
use crate::task::TaskInfo;
use crate::work::{Outcome, TimeLimit, drop_work, poll_work};

/// What a call knows of a task, apart from its future. A slot keeps one for all its tasks in turn.
#[derive(Default)]
pub(super) struct Task {
    index: usize,
    /// `None` for the body of a scope, which is under no limit and no task timeout.
    location: Option<&'static Location<'static>>,
    pub(super) limit: Option<TimeLimit>,
    ctx: Option<Ctx>,
    /// Its time is up, and it has been spared once for lack of budget.
    was_spared: bool,
}

impl Task {
    #[inline]
    pub(super) fn is_body(&self) -> bool {
        self.location.is_none()
    }

    pub(super) fn info(&self) -> Option<TaskInfo> {
        Some(TaskInfo::new(self.index, None, self.location?))
    }
}

/// What a plan needs to start a task.
pub(super) struct Start<'a> {
    pub(super) task: &'a mut Task,
    pub(super) ctx: &'a Ctx,
    pub(super) source: &'a mut Source,
    pub(super) task_timeout: &'a Option<Duration>,
    /// How many tasks are running, and how many have ended.
    pub(super) running: usize,
    pub(super) ended: usize,
}

impl Start<'_> {
    /// Says which task this is, or would be. A scope's body does not call it.
    #[inline]
    pub(super) fn identify(&mut self, index: usize, location: &'static Location<'static>) {
        (self.task.index, self.task.location) = (index, Some(location));
    }

    /// Starts the task's timeout. Its future is in its slot.
    #[inline]
    pub(super) fn begin(&mut self) -> Taken {
        if let Some(timeout) = self.task_timeout.filter(|_| !self.task.is_body()) {
            (self.task.limit, self.task.was_spared) = (TimeLimit::start(timeout), false);
        }
        Taken::Task
    }

    /// Like `begin`, with the closure that makes the future. It counts as a part of the task.
    #[inline]
    pub(super) fn make(&mut self, make: impl FnOnce()) -> Taken {
        self.begin();
        let deadline = self.task.limit.as_ref().map(|limit| limit.deadline);
        let make = || with_own(&mut self.task.ctx, deadline, || catch(make));
        let Err(panic) = with_source(self.source, make) else {
            return Taken::Task;
        };
        self.task.ctx = None;
        Taken::Panicked(panic)
    }
}

/// What a plan did when it was asked for a task.
pub(super) enum Taken {
    Task,
    /// The closure that was to make the task's future panicked.
    Panicked(Panic),
    /// The input panicked, and has ended.
    InputPanicked(Panic),
    /// Nothing until then, or until a task ends.
    NotBefore(Instant),
    Pending,
    Ended,
}

/// One poll of a task, or its drop.
pub(super) struct Step<'a, 'b> {
    pub(super) task: &'a mut Task,
    pub(super) source: &'a mut Source,
    pub(super) action: Action<'a, 'b>,
}

pub(super) enum Action<'a, 'b> {
    Poll {
        cx: &'a mut Context<'b>,
        /// The task's timeout has come, so this is its last poll.
        is_due: bool,
    },
    Drop(&'a Cancelled),
}

impl Step<'_, '_> {
    /// The task's place in the input.
    #[inline]
    pub(super) fn index(&self) -> usize {
        self.task.index
    }

    /// Acts on `future`, and passes its value to `keep`.
    #[inline(always)]
    pub(super) fn run<F, T, E>(
        self,
        future: Pin<&mut Option<F>>,
        keep: impl FnOnce(T),
    ) -> Poll<Outcome<(), E>>
    where
        F: Future<Output = Result<T, E>>,
        E: Debug + 'static,
    {
        let polled = match (self.action, self.task.limit.is_some()) {
            (Action::Poll { cx, .. }, false) => with_source(self.source, || {
                poll_work(future, &mut self.task.ctx, None, |it| it.poll(cx).map(Some))
            }),
            (action, _) => with_source(self.source, || self.task.act(action, future)),
        };
        polled.map(|outcome| outcome.map(keep))
    }
}

impl Task {
    /// Drops `future`, or polls it under the task's timeout.
    #[inline(never)]
    fn act<F, T, E>(
        &mut self,
        action: Action<'_, '_>,
        future: Pin<&mut Option<F>>,
    ) -> Poll<Outcome<T, E>>
    where
        F: Future<Output = Result<T, E>>,
        E: Debug + 'static,
    {
        let (cx, is_due) = match action {
            Action::Poll { cx, is_due } => (cx, is_due),
            Action::Drop(cause) => {
                return Poll::Ready(drop_work(future, self.ctx.take(), || Some(cause.clone())));
            }
        };
        let poll = |future: Pin<&mut F>| match future.poll(cx) {
            Poll::Pending if is_due || self.limit.is_some_and(TimeLimit::has_run_out) => {
                // The tasks share one budget, and without any a value that is ready looks unready.
                if coop::has_budget_remaining() || mem::replace(&mut self.was_spared, true) {
                    Poll::Ready(None)
                } else {
                    Poll::Pending
                }
            }
            polled => polled.map(Some),
        };
        poll_work(future, &mut self.ctx, self.limit, poll)
    }
}
