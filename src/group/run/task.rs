//! The future that tokio runs: a task's own, with the group as its host and its panics caught.

use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project_lite::pin_project;
use tracing::Span;

use crate::group::state::{Key, Kind, Launch, Launched, Member, Shared, dropping_for, running_for};
use crate::shim::{self, Handle};
use crate::work::{Outcome, Runner, drop_work, poll_work};

/// What many tasks do without. Boxed, so that a small future fits tokio's smallest task cell.
pub(super) struct Extras {
    span: Span,
    runner: Runner,
}

impl Extras {
    #[inline]
    pub(super) fn new(span: Span, timeout: Option<Duration>) -> Option<Box<Self>> {
        (!span.is_none() || timeout.is_some()).then(|| Self::boxed(span, timeout))
    }

    /// Out of line, so that `new` is small enough to inline.
    fn boxed(span: Span, timeout: Option<Duration>) -> Box<Self> {
        let runner = Runner::new(timeout);
        Box::new(Self { span, runner })
    }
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
        is_plain: bool,
        has_started: bool,
        extras: Option<Box<Extras>>,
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
        extras: Option<Box<Extras>>,
        future: F,
    ) -> Self {
        Self {
            future: Some(future),
            group: Some(group),
            key,
            is_plain: kind == Kind::Plain,
            has_started: false,
            extras,
        }
    }

    /// Drops the future before its end.
    pub(super) fn stop(self: Pin<&mut Self>) {
        let this = self.project();
        let Some(group) = this.group else { return };
        let (_entered, ctx) = match this.extras.as_deref_mut() {
            Some(extras) => (Some(extras.span.enter()), extras.runner.ctx.take()),
            None => (None, None),
        };
        let stop = || drop_work(this.future, ctx, group.ctx.marked());
        group.finish(*this.key, dropping_for(group.clone(), stop));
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
        let this = self.project();
        *this.has_started = true;
        let (_entered, outcome) = match this.extras {
            Some(extras) => {
                let Extras { span, runner } = &mut **extras;
                let entered = span.enter();
                let polled = running_for(this.group, || runner.poll(this.future, cx));
                (Some(entered), ready!(polled))
            }
            extras @ None => {
                let mut ctx = None;
                let poll = || poll_work(this.future, &mut ctx, None, |it| it.poll(cx).map(Some));
                let polled = running_for(this.group, poll);
                if ctx.is_some() {
                    extras.insert(Extras::boxed(Span::none(), None)).runner.ctx = ctx;
                }
                (None, ready!(polled))
            }
        };
        let group = this.group.as_ref().expect("the host has been taken back");
        if *this.is_plain {
            group.finish_plain(*this.key, outcome);
        } else {
            group.finish(*this.key, outcome);
        }
        Poll::Ready(())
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
