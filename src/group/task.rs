//! What runs on tokio for each kind of task. Each ends in exactly one call to `Shared::finish`.

use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project_lite::pin_project;
use tracing::Span;

use super::family::adopting;
use super::graceful::{run_blocking, run_gracefully};
use super::guard::{poll_to_end, poll_within};
use super::roster::Key;
use super::shared::{Shared, Spec};
use super::{Outcome, TimeLimit};
use crate::ctx::Ctx;
use crate::error::Error;
use crate::shim::{self, Handle, JoinHandle};
use crate::task::TaskId;

/// A task's place on its group's roster.
pub(super) struct Member<T, E> {
    pub(super) group: Arc<Shared<T, E>>,
    pub(super) key: Key,
}

/// A task that is ready to start. Dropping it instead ends it as stopped.
pub(super) trait Launch: Send + 'static {
    /// Returns the handle by which a cancellation is to abort the task, if it is to.
    #[track_caller]
    fn launch(self, runtime: Option<&Handle>) -> Option<JoinHandle<()>>;
}

impl<T: Send + 'static, E: Debug + Send + 'static> Shared<T, E> {
    #[inline]
    #[track_caller]
    pub(super) fn spawn<F>(self: &Arc<Self>, spec: Spec, future: F) -> Option<TaskId>
    where
        F: Future<Output: Into<Outcome<T, E>>> + Send + 'static,
    {
        let extras = Extras::capture(self.settings.task_timeout);
        self.submit(spec, None, |member| Task::new(member, extras, future))
    }

    #[track_caller]
    pub(super) fn spawn_graceful<F>(
        self: &Arc<Self>,
        spec: Spec,
        grace: Duration,
        make: impl FnOnce(Ctx) -> F + Send + 'static,
    ) -> Option<TaskId>
    where
        F: Future<Output = Result<T, E>> + Send + 'static,
    {
        let extras = Extras::capture(None);
        self.submit(spec, Some(grace), |member| {
            let run = run_gracefully(Arc::clone(&member.group), member.key, grace, make);
            Unabortable(Task::new(member, extras, run))
        })
    }

    #[track_caller]
    pub(super) fn spawn_blocking(
        self: &Arc<Self>,
        spec: Spec,
        work: impl FnOnce(Ctx) -> Result<T, E> + Send + 'static,
    ) -> Option<TaskId> {
        let extras = Extras::capture(None);
        self.submit(spec, Some(Duration::MAX), |member| {
            let (group, key) = (Arc::clone(&member.group), member.key);
            Blocking(Task::new(member, extras, async move {
                run_blocking(&group, key, work)
            }))
        })
    }
}

/// What most tasks do without. Boxed, so that a small future fits tokio's smallest task cell.
struct Extras {
    span: Span,
    limit: Option<TimeLimit>,
}

impl Extras {
    #[inline]
    fn capture(timeout: Option<Duration>) -> Option<Box<Self>> {
        let span = Span::current();
        (!span.is_none() || timeout.is_some()).then(|| Self::boxed(span, timeout))
    }

    /// Out of line, so that `capture` is small enough to inline.
    fn boxed(span: Span, timeout: Option<Duration>) -> Box<Self> {
        let limit = timeout.map(TimeLimit::new);
        Box::new(Self { span, limit })
    }
}

pin_project! {
    struct Task<F, T, E>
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
        // Not a `Member`, whose padding the future can use.
        group: Arc<Shared<T, E>>,
        key: Key,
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
            let mut this = this.project();
            if this.future.is_some() {
                let (group, key) = (&*this.group, *this.key);
                let _entered = this.extras.as_ref().map(|extras| extras.span.enter());
                let stop = || Outcome::Stopped.after_cleanup(|| this.future.set(None));
                group.finish(key, adopting(group, stop));
            }
        }
    }
}

impl<F, T: Send + 'static, E: Debug + Send + 'static> Task<F, T, E> {
    #[inline]
    fn new(Member { group, key }: Member<T, E>, extras: Option<Box<Extras>>, future: F) -> Self {
        Self {
            future: Some(future),
            group,
            key,
            extras,
        }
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
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.project();
        let (group, key) = (&*this.group, *this.key);
        let (_entered, limit) = match this.extras.as_deref_mut() {
            Some(extras) => (Some(extras.span.enter()), extras.limit.as_mut()),
            None => (None, None),
        };
        let poll = || poll_to_end(this.future, |future| poll_within(limit, future, cx));
        let outcome = ready!(adopting(group, poll));
        group.finish(key, outcome);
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
    fn launch(self, runtime: Option<&Handle>) -> Option<JoinHandle<()>> {
        Some(match runtime {
            Some(runtime) => runtime.spawn(self),
            None => shim::spawn(self),
        })
    }
}

/// A graceful task, which watches its context and stops itself.
struct Unabortable<L>(L);

impl<L: Launch> Launch for Unabortable<L> {
    fn launch(self, runtime: Option<&Handle>) -> Option<JoinHandle<()>> {
        self.0.launch(runtime);
        None
    }
}

/// A task whose future does all its work in one poll, on a blocking thread.
struct Blocking<F>(F);

impl<F: Future<Output = ()> + Send + 'static> Launch for Blocking<F> {
    fn launch(self, runtime: Option<&Handle>) -> Option<JoinHandle<()>> {
        let run = || futures::FutureExt::now_or_never(self.0).unwrap_or(());
        drop(match runtime {
            Some(runtime) => runtime.spawn_blocking(run),
            None => shim::spawn_blocking(run),
        });
        None
    }
}

/// A task with nothing to run. However it is started or refused, it ends with its error.
pub(super) struct Failed<T: Send + 'static, E: Debug + Send + 'static>(
    pub(super) Member<T, E>,
    pub(super) Option<Error<E>>,
);

impl<T: Send + 'static, E: Debug + Send + 'static> Launch for Failed<T, E> {
    fn launch(self, _: Option<&Handle>) -> Option<JoinHandle<()>> {
        None
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> Drop for Failed<T, E> {
    fn drop(&mut self) {
        let outcome = self.1.take().map_or(Outcome::Reported, Outcome::Failure);
        self.0.group.finish(self.0.key, outcome);
    }
}
