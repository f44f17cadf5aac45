//! Graceful tasks, which watch a context and are dropped only when their grace has run out.

use std::fmt::Debug;
use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project_lite::pin_project;

use super::task::Task;
use super::watchdog::StopSignal;
use crate::ctx::{Ctx, Waiter, with_ctx, with_own};
use crate::error::{Error, Reason};
use crate::group::state::{Key, Kind, Shared, Spec};
use crate::task::TaskId;
use crate::time::Timer;
use crate::work::{Outcome, TimeLimit, poll_to_end};

impl<T: Send + 'static, E: Debug + Send + 'static> Shared<T, E> {
    #[track_caller]
    pub(crate) fn spawn_graceful<F>(
        self: &Arc<Self>,
        spec: Spec,
        grace: Duration,
        make: impl FnOnce(Ctx) -> F + Send + 'static,
    ) -> Option<TaskId>
    where
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        let (kind, extras) = (Kind::Graceful(grace), self.first_span.extras(None));
        self.admit(spec, kind, |member| {
            let phase = Phase::Unstarted(Arc::clone(&member.group), member.key, grace, make);
            let future = None;
            Task::new(member, kind, extras, GracefulFuture { phase, future })
        })
    }
}

pin_project! {
    /// Not an `async fn`, which would keep room for both phases at once.
    struct GracefulFuture<M, F, T, E> {
        #[pin]
        future: Option<F>,
        phase: Phase<M, T, E>,
    }
}

enum Phase<M, T, E> {
    Unstarted(Arc<Shared<T, E>>, Key, Duration, M),
    Starting,
    Running(Graceful<T, E>),
}

impl<M, F, T, E> Future for GracefulFuture<M, F, T, E>
where
    M: FnOnce(Ctx) -> F,
    F: Future<Output = Result<T, E>>,
    T: Send + 'static,
    E: Debug + Send + 'static,
{
    type Output = Outcome<T, E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome<T, E>> {
        let mut this = self.project();
        loop {
            if let Phase::Running(task) = this.phase {
                return task.poll(this.future, cx);
            }
            let Phase::Unstarted(group, key, grace, make) =
                mem::replace(this.phase, Phase::Starting)
            else {
                unreachable!("a task that panics is not polled again")
            };
            let make = |ctx| this.future.set(Some(make(ctx)));
            *this.phase = Phase::Running(Graceful::start(&group, key, grace, make));
        }
    }
}

struct Graceful<T, E> {
    stop: StopSignal<T, E>,
    /// A child of `stop`, so that cancelling it neither stops the group nor starts the grace.
    own: Option<Ctx>,
    grace: Grace,
    timer: Timer,
}

pub(super) enum Grace {
    NotBegun(Duration, Waiter<Ctx>),
    /// `None` is endless.
    Begun(Option<TimeLimit>),
}

impl Grace {
    /// The time limit, once the task has been told to stop.
    pub(super) fn poll_limit(&mut self, cx: &Context<'_>) -> Option<TimeLimit> {
        if let Self::NotBegun(duration, waiter) = self {
            if waiter.poll(cx).is_ready() {
                // The cause may be set and not yet announced: let the task see it first.
                waiter.ctx().announce();
                *self = Self::Begun(TimeLimit::start(*duration));
            }
        }
        match self {
            Self::NotBegun(..) => None,
            Self::Begun(limit) => *limit,
        }
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> Graceful<T, E> {
    fn start(group: &Arc<Shared<T, E>>, key: Key, grace: Duration, make: impl FnOnce(Ctx)) -> Self {
        let (stop, _) = StopSignal::start(group, key);
        let ctx = stop.ctx().child();
        let mut own = Some(ctx.clone());
        with_ctx(&mut own, || make(ctx));
        Self {
            own,
            grace: Grace::NotBegun(grace, Waiter::new(stop.ctx().clone())),
            timer: Timer::new(),
            stop,
        }
    }

    fn poll<F: Future<Output = Result<T, E>>>(
        &mut self,
        slot: Pin<&mut Option<F>>,
        cx: &mut Context<'_>,
    ) -> Poll<Outcome<T, E>> {
        let poll = |mut future: Pin<&mut F>| loop {
            let limit = self.grace.poll_limit(cx);
            let watched = |cx: &mut Context<'_>| self.stop.poll_watched(future.as_mut(), cx);
            match ready!(TimeLimit::poll_within(limit, &mut self.timer, cx, watched)) {
                Some(Some(result)) => return Poll::Ready(result.into()),
                // It has timed out, which begins its grace.
                Some(None) => {}
                None => {
                    let grace = limit.expect("only a limit runs out").duration;
                    return Poll::Ready(Outcome::Failure(Error::new(Reason::OverranGrace(grace))));
                }
            }
        };
        with_own(&mut self.own, None, || poll_to_end(slot, poll))
    }
}
