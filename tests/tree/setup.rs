//! What a rule gives to a kind: the work, and its owner's settings.

use std::future::pending;
use std::panic::resume_unwind;
use std::sync::Mutex;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use taskgroup::{Builder, CancellationToken, Ctx};
use tracing::Span;

use crate::support::*;

type MakeFuture = Box<dyn FnOnce() -> BoxFuture<'static, Done> + Send>;

/// A piece of work that runs once, and fits wherever a `Fn` is needed.
pub(crate) struct Work(Mutex<Option<MakeFuture>>);

impl Work {
    pub(crate) fn new(future: impl Future<Output = Done> + Send + 'static) -> Self {
        Self::from_closure(|| future.boxed())
    }

    /// A kind that takes a closure calls `make` in that closure. The others call it at their first
    /// poll.
    pub(crate) fn from_closure(
        make: impl FnOnce() -> BoxFuture<'static, Done> + Send + 'static,
    ) -> Self {
        Self(Mutex::new(Some(Box::new(make))))
    }

    /// Succeeds at once if it has run before.
    pub(super) fn call(&self) -> BoxFuture<'static, Done> {
        let make = self.0.lock().unwrap().take();
        make.map_or_else(|| async { Ok(()) }.boxed(), |make| make())
    }

    pub(super) fn into_future(self) -> BoxFuture<'static, Done> {
        async move { self.call().await }.boxed()
    }

    /// As a blocking closure that keeps an eye on its context.
    pub(super) fn block(self, ctx: Ctx) -> Done {
        futures::executor::block_on(ctx.run(self.call())).unwrap_or(Ok(()))
    }
}

/// Each kind has these in its own way. For example, a clean-up's own timeout is its grace.
#[derive(Clone)]
pub(crate) struct Setup {
    pub(crate) end: End,
    pub(crate) own_timeout: Option<Duration>,
    pub(crate) owner_timeout: Option<Duration>,
    pub(crate) parent_timeout: Option<Duration>,
    pub(crate) grace: Duration,
    /// The span in which the work is spawned.
    pub(crate) span: Span,
    is_due: CancellationToken,
    stop: CancellationToken,
}

impl Default for Setup {
    fn default() -> Self {
        Self::ending(End::Succeeds, HOUR)
    }
}

impl Setup {
    /// If `end` is a timeout, it comes after `timeout`.
    pub(crate) fn ending(end: End, timeout: Duration) -> Self {
        Self {
            end,
            own_timeout: (end == End::OwnTimeout).then_some(timeout),
            owner_timeout: (end == End::OwnerTimeout).then_some(timeout),
            parent_timeout: (end == End::ParentTimeout).then_some(timeout),
            grace: HOUR,
            span: Span::none(),
            is_due: CancellationToken::new(),
            stop: CancellationToken::new(),
        }
    }

    /// The work calls this to bring its end about. It does not watch its context meanwhile.
    pub(crate) async fn come_to_the_end(&self) -> Done {
        match self.end {
            End::Succeeds => return Ok(()),
            End::Fails => return Err("boom"),
            End::Panics => resume_unwind(Box::new("bang")),
            End::OwnerIsCancelled => self.stop.cancel(),
            _ => {}
        }
        self.is_due.cancel();
        pending().await
    }

    /// The same, for work that does watch its context if its kind has to.
    pub(crate) async fn end_as(&self, kind: Kind) -> Done {
        let end = self.come_to_the_end();
        match kind.is_asked_to_stop() {
            true => Ctx::current().run(end).await.unwrap_or(Err("stopped")),
            false => end.await,
        }
    }

    /// Resolves when the work is ready for `end`, and never if it is to end in another way.
    pub(super) fn time_for(&self, end: End) -> BoxFuture<'static, ()> {
        match self.end == end {
            true => self.is_due.clone().cancelled_owned().boxed(),
            false => pending().boxed(),
        }
    }

    /// A second piece, which returns `ends_all` if that is its job, and else `lets_be` at once.
    pub(super) fn sibling(&self, ends_all: Done, lets_be: Done) -> Work {
        match self.end {
            End::SiblingEndsAll => Work::new(self.time_for(self.end).map(move |()| ends_all)),
            _ => Work::new(async move { lets_be }),
        }
    }

    pub(super) fn stop(&self) -> Ctx {
        Ctx::from(self.stop.clone())
    }

    pub(super) fn parent(&self) -> Ctx {
        self.stop().with_timeout(or_never(self.parent_timeout))
    }

    pub(super) fn builder(&self) -> Builder {
        let settings = builder().name("owner").parent(self.parent());
        let settings = self
            .owner_timeout
            .into_iter()
            .fold(settings, Builder::timeout);
        (self.own_timeout.into_iter()).fold(settings, Builder::task_timeout)
    }
}

pub(super) fn or_never(timeout: Option<Duration>) -> Duration {
    timeout.unwrap_or(Duration::MAX)
}
