//! One task of an in-place call: starting it, polling it and dropping it, by the rules in `work`.

use std::fmt::Debug;
use std::mem;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::task::coop;

use crate::ctx::{Cancelled, Ctx, Source, with_own, with_source};
use crate::error::{Panic, catch};
use crate::task::TaskInfo;
use crate::work::{Outcome, TimeLimit, drop_work, poll_work};

/// What a call knows of a task, apart from its future.
pub(super) struct Task {
    /// `None` for the body of a scope, which is under no limit and no task timeout.
    pub(super) info: Option<TaskInfo>,
    pub(super) limit: Option<TimeLimit>,
    ctx: Option<Ctx>,
    /// Its time is up, and it has been spared once for lack of budget.
    was_spared: bool,
}

/// What a plan needs to start a task.
pub(super) struct Start<'a> {
    pub(super) ctx: &'a Ctx,
    pub(super) source: &'a mut Source,
    pub(super) task_timeout: Option<Duration>,
    /// How many tasks are running, and how many have ended.
    pub(super) running: usize,
    pub(super) ended: usize,
}

impl Start<'_> {
    #[inline]
    pub(super) fn task(&self, info: Option<TaskInfo>) -> Task {
        let timeout = self.task_timeout.filter(|_| info.is_some());
        Task {
            info,
            limit: timeout.and_then(TimeLimit::start),
            ctx: None,
            was_spared: false,
        }
    }

    /// Calls the closure that makes `task`'s future. It counts as a part of the task.
    #[inline]
    pub(super) fn make(self, task: &mut Task, make: impl FnOnce()) -> Result<(), Panic> {
        let deadline = task.limit.map(|limit| limit.deadline);
        with_source(self.source, || {
            with_own(&mut task.ctx, deadline, || catch(make))
        })
    }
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
        (self.task.info.as_ref()).map_or(0, |info| info.id().index())
    }

    /// Acts on `future`, and passes its value to `keep`.
    #[inline]
    pub(super) fn run<F, T, E>(
        self,
        future: Pin<&mut Option<F>>,
        keep: impl FnOnce(T),
    ) -> Poll<Outcome<(), E>>
    where
        F: Future<Output = Result<T, E>>,
        E: Debug + 'static,
    {
        let Task {
            limit,
            ctx,
            was_spared,
            ..
        } = self.task;
        let (cx, is_due) = match self.action {
            Action::Poll { cx, is_due } => (cx, is_due),
            Action::Drop(cause) => {
                let stop = || drop_work(future, ctx.take(), Some(cause));
                return Poll::Ready(with_source(self.source, stop));
            }
        };
        let poll = |future: Pin<&mut F>| match future.poll(cx) {
            Poll::Pending if is_due || limit.is_some_and(TimeLimit::has_run_out) => {
                // The tasks share one budget, and without any a value that is ready looks unready.
                let is_over = coop::has_budget_remaining() || mem::replace(was_spared, true);
                if is_over {
                    Poll::Ready(None)
                } else {
                    Poll::Pending
                }
            }
            polled => polled.map(Some),
        };
        let polled = with_source(self.source, || poll_work(future, ctx, *limit, poll));
        polled.map(|outcome| outcome.map(keep))
    }
}
