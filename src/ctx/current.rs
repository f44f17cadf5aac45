//! The context of the code that is running on this thread.
//!
//! Most work never asks for it. So whoever polls a piece of work only says how that context would
//! be made, and keeps it for the next poll if it was.

use std::cell::Cell;
use std::pin::Pin;
use std::task::{Context, Poll};

use super::handle::Ctx;
use crate::shim::{Instant, per_thread};

/// Where the work on this thread gets the parent of its context.
#[derive(Default)]
pub(crate) enum Source {
    #[default]
    Nowhere,
    /// From a function, which looks up the group of the running task.
    Lookup(fn() -> Option<Ctx>),
    Ctx(Ctx),
}

impl Source {
    fn ctx(&self) -> Option<Ctx> {
        match self {
            Self::Nowhere => None,
            Self::Lookup(lookup) => lookup(),
            Self::Ctx(ctx) => Some(ctx.clone()),
        }
    }
}

struct Current {
    source: Cell<Source>,
    /// The context of the task, item, job or scope, once it has one.
    own: Cell<Option<Ctx>>,
    /// When its task timeout ends.
    deadline: Cell<Option<Instant>>,
}

per_thread! {
    static CURRENT: Current = const {
        Current {
            source: Cell::new(Source::Nowhere),
            own: Cell::new(None),
            deadline: Cell::new(None),
        }
    };
}

/// Calls `swap` before `code` and again after it, even if that unwinds.
#[inline]
fn swapping<R>(swap: impl FnMut(&Current), code: impl FnOnce() -> R) -> R {
    struct Swap<F: FnMut(&Current)>(F);

    impl<F: FnMut(&Current)> Drop for Swap<F> {
        #[inline]
        fn drop(&mut self) {
            _ = CURRENT.try_with(&mut self.0);
        }
    }

    let mut swap = Swap(swap);
    _ = CURRENT.try_with(&mut swap.0);
    code()
}

/// Makes `source` the source inside `code`.
#[inline]
pub(crate) fn with_source<R>(source: &mut Source, code: impl FnOnce() -> R) -> R {
    let swap = |current: &Current| *source = current.source.replace(std::mem::take(source));
    swapping(swap, code)
}

/// Makes `own` current inside `code`. If it is `None` and `code` asks for it, it is made then, as
/// a child of the source with this `deadline`.
#[inline]
pub(crate) fn with_own<R>(
    own: &mut Option<Ctx>,
    mut deadline: Option<Instant>,
    code: impl FnOnce() -> R,
) -> R {
    let swap = |current: &Current| {
        *own = current.own.replace(own.take());
        deadline = current.deadline.replace(deadline);
    };
    swapping(swap, code)
}

impl Current {
    fn get(&self) -> Option<Ctx> {
        let own = self.own.take().or_else(|| self.make())?;
        self.own.set(Some(own.clone()));
        Some(own)
    }

    fn make(&self) -> Option<Ctx> {
        let source = self.source.take();
        let parent = source.ctx();
        self.source.set(source);
        Some(match self.deadline.get() {
            Some(deadline) => parent?.with_deadline(deadline),
            None => parent?.child(),
        })
    }
}

impl Ctx {
    /// Returns the context of the task, map item, pool job or [scope](Self::scope) that is running.
    /// Anywhere else, such as inside `tokio::spawn`, it returns a new context with no parent.
    ///
    /// A task's context is a child of its group's. It has the group's deadline, or the task's own
    /// timeout if that ends earlier, and cancelling it stops no other task. Nothing inherits it by
    /// itself: pass it to [`Builder::parent`](crate::Builder::parent).
    ///
    /// # Examples
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskgroup::{Ctx, TaskGroup};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
    /// let group: TaskGroup<_> = TaskGroup::builder().timeout(Duration::from_secs(5)).build();
    /// group.spawn(async { Ok(Ctx::current().remaining()) });
    /// assert_eq!(group.wait().await.unwrap(), [Some(Duration::from_secs(5))]);
    /// # }
    /// ```
    pub fn current() -> Self {
        let current = CURRENT.try_with(Current::get);
        current.ok().flatten().unwrap_or_default()
    }

    /// Runs `future` with this as its [current](Self::current) context.
    ///
    /// A cancellation does not stop `future`. For that, use [`run`](Self::run) as well.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskgroup::Ctx;
    ///
    /// # #[tokio::main] async fn main() {
    /// let request = Ctx::new().with_timeout(Duration::from_secs(5));
    /// let seen = request.clone().scope(async { Ctx::current().deadline() }).await;
    /// assert_eq!(seen, request.deadline());
    /// # }
    /// ```
    ///
    /// # Cancel safety
    ///
    /// This is as cancel safe as `future` is.
    pub fn scope<F: IntoFuture>(self, future: F) -> impl Future<Output = F::Output> {
        InScope {
            future: future.into_future(),
            ctx: Some(self),
        }
    }
}

pin_project_lite::pin_project! {
    struct InScope<F> {
        #[pin]
        future: F,
        ctx: Option<Ctx>,
    }
}

impl<F: Future> Future for InScope<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        with_own(this.ctx, None, || this.future.poll(cx))
    }
}
