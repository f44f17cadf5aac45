//! The future that tokio runs: a task's own, with the group as its host and its panics caught.

use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;
use tracing::Span;

use crate::ctx::Ctx;
use crate::group::state::{
    Extras, Key, Kind, Launch, Launched, Member, Shared, cause_of_host, dropping_for, has_host,
    running_for,
};
use crate::shim::{self, Handle};
use crate::work::{Outcome, Runner, drop_work, poll_work};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Plain,
    /// Graceful or blocking.
    Watching,
    /// It runs a map's items or a pool's jobs, and reads the clock for each of those.
    Worker,
}

pin_project! {
    pub(super) struct Task<F, T, E>
    where
        T: Send,
        T: 'static,
        E: Debug,
        E: Send,
        E: 'static,
    {
        // `None` once the task has finished.
        #[pin]
        future: Option<F>,
        // Not a `Member`, whose padding the flags use. `None` while it is the thread's host.
        group: Option<Arc<Shared<T, E>>>,
        key: Key,
        role: Role,
        has_started: bool,
        extras: Option<Arc<Extras>>,
    }

    impl<F, T, E> PinnedDrop for Task<F, T, E>
    where
        T: Send,
        T: 'static,
        E: Debug,
        E: Send,
        E: 'static,
    {
        fn drop(this: Pin<&mut Self>) {
            if this.future.is_some() {
                this.stop();
            }
        }
    }
}

impl<F, T: Send + 'static, E: Debug + Send + 'static> Task<F, T, E> {
    #[inline]
    pub(super) fn new(
        Member { group, key }: Member<T, E>,
        kind: Kind,
        extras: Option<Arc<Extras>>,
        future: F,
    ) -> Self {
        Self {
            future: Some(future),
            group: Some(group),
            key,
            role: if kind == Kind::Plain {
                Role::Plain
            } else {
                Role::Watching
            },
            has_started: false,
            extras,
        }
    }

    #[inline]
    pub(super) fn worker(member: Member<T, E>, extras: Option<Arc<Extras>>, future: F) -> Self {
        let mut task = Self::new(member, Kind::Plain, extras, future);
        (task.role, task.has_started) = (Role::Worker, true);
        task
    }

    /// Only a plain task's context is made when it asks for one.
    #[inline]
    fn key_for_ctx(&self) -> Option<Key> {
        (self.role == Role::Plain).then_some(self.key)
    }

    #[inline(never)]
    fn poll_with_runner(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()>
    where
        F: Future<Output: Into<Outcome<T, E>>>,
    {
        let key = self.key_for_ctx();
        let this = self.project();
        let (span, runner) = own_extras(this.extras).expect("extras with a runner are not shared");
        let _entered = span.enter();
        let outcome = ready!(running_for(this.group, key, || runner.poll(this.future, cx)));
        finish(this.group, *this.key, *this.role, outcome);
        Poll::Ready(())
    }

    /// Drops the future before its end.
    #[inline(never)]
    pub(super) fn stop(self: Pin<&mut Self>) {
        let this = self.project();
        let ctx = own_extras(this.extras).and_then(|(_, runner)| runner.ctx.take());
        let _entered = this.extras.as_ref().map(|extras| extras.span.enter());
        let stop = || drop_work(this.future, ctx, cause_of_host);
        let outcome = match &*this.group {
            Some(group) if has_host() => dropping_for(group.clone(), stop),
            _ => running_for(this.group, None, stop),
        };
        finish(this.group, *this.key, Role::Watching, outcome);
    }
}

impl<F, T, E> Future for Task<F, T, E>
where
    F: Future<Output: Into<Outcome<T, E>>>,
    T: Send + 'static,
    E: Debug + Send + 'static,
{
    type Output = ();

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let is_too_late = |group: &Arc<Shared<T, E>>| group.ctx.is_too_late_to_start();
        if !self.has_started && self.group.as_ref().is_some_and(is_too_late) {
            self.as_mut().stop();
            return Poll::Ready(());
        }
        *self.as_mut().project().has_started = true;
        if self.extras.as_ref().is_some_and(|its| its.runner.is_some()) {
            return self.poll_with_runner(cx);
        }
        let key = self.key_for_ctx();
        let this = self.project();
        let (entered, mut ctx) = (this.extras.as_ref().map(|its| its.span.enter()), None);
        let poll = || poll_work(this.future, &mut ctx, None, |it| it.poll(cx).map(Some));
        if let Poll::Ready(outcome) = running_for(this.group, key, poll) {
            finish(this.group, *this.key, *this.role, outcome);
            return Poll::Ready(());
        }
        drop(entered);
        if ctx.is_some() {
            keep_ctx(this.extras, ctx);
        }
        Poll::Pending
    }
}

fn own_extras(extras: &mut Option<Arc<Extras>>) -> Option<(&Span, &mut Runner)> {
    let extras = Arc::get_mut(extras.as_mut().filter(|its| its.runner.is_some())?)?;
    Some((&extras.span, extras.runner.as_mut()?))
}

/// Gives a task that has asked for its context the extras to keep it in.
#[cold]
fn keep_ctx(extras: &mut Option<Arc<Extras>>, ctx: Option<Ctx>) {
    let span = extras
        .as_ref()
        .map_or_else(Span::none, |its| its.span.clone());
    let mut runner = Runner::new(None);
    runner.ctx = ctx;
    *extras = Some(Extras::with_runner(span, runner));
}

#[inline]
fn finish<T: Send + 'static, E: Debug + Send + 'static>(
    group: &Option<Arc<Shared<T, E>>>,
    key: Key,
    role: Role,
    outcome: Outcome<T, E>,
) {
    let group = group.as_ref().expect("the host has been taken back");
    if role != Role::Worker {
        // While the task is still live, so that it is among those that missed the deadline.
        group.ctx.has_missed_deadline();
    }
    match role {
        Role::Plain | Role::Worker => group.finish_plain(key, outcome),
        Role::Watching => group.finish(key, outcome),
    }
}

impl<F, T, E> Launch for Task<F, T, E>
where
    F: Future<Output: Into<Outcome<T, E>>> + Send + 'static,
    T: Send + 'static,
    E: Debug + Send + 'static,
{
    #[inline]
    fn launch(self, runtime: Option<&Handle>) -> Launched {
        Launched::Task(match runtime {
            Some(runtime) => runtime.spawn(self),
            None => shim::spawn(self),
        })
    }
}
