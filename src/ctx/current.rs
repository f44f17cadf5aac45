//! The context of the code that is running on this thread.
//!
//! Most work never asks for it. So whoever polls a piece of work only says how that context would
//! be made, and keeps it for the next poll if it was.

use std::cell::Cell;
use std::mem::{self, ManuallyDrop};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};

use super::handle::Ctx;
use crate::shim::{Instant, per_thread};

/// The parent of the contexts that work asks for. With `None`, it is looked up for the task.
pub(crate) type Source = Option<Ctx>;

/// Finds the parent for the running task, if there is one.
type Lookup = fn() -> Option<Ctx>;

/// Whatever is put here is taken out again, so it needs no destructor. That makes each use cheap,
/// and lets it work while the thread is ending.
type Slot = Cell<ManuallyDrop<Option<Ctx>>>;

struct Current {
    /// The context of the task, item, job or scope, once it has one.
    own: Slot,
    /// When its task timeout ends.
    deadline: Cell<Option<Instant>>,
    /// Both of the above are `None`, as they are for most work.
    is_blank: Cell<bool>,
    source: Slot,
    lookup: Cell<Lookup>,
}

per_thread! {
    static CURRENT: Current = const {
        Current {
            own: Cell::new(ManuallyDrop::new(None)),
            deadline: Cell::new(None),
            is_blank: Cell::new(true),
            source: Cell::new(ManuallyDrop::new(None)),
            lookup: Cell::new(|| None),
        }
    };
}

#[inline(always)]
fn replace(slot: &Slot, ctx: Option<Ctx>) -> Option<Ctx> {
    ManuallyDrop::into_inner(slot.replace(ManuallyDrop::new(ctx)))
}

/// Makes `source` the source inside `code`, which must not unwind.
#[inline(always)]
pub(crate) fn with_source<R>(source: &mut Source, code: impl FnOnce() -> R) -> R {
    let outer = CURRENT.with(|current| replace(&current.source, source.take()));
    let result = code();
    let ours = CURRENT.with(|current| replace(&current.source, outer));
    // What this replaces is the `None` left above. Saying so saves a load and a branch.
    mem::forget(mem::replace(source, ours));
    result
}

/// Makes `lookup` the source inside `code`, which must not unwind.
#[inline(always)]
pub(crate) fn with_task_source<R>(lookup: Lookup, code: impl FnOnce() -> R) -> R {
    CURRENT.with(|current| current.lookup.set(lookup));
    with_source(&mut ManuallyDrop::new(None), code)
}

/// Makes `own` current inside `code`, which must not unwind. If it is `None` and `code` asks for
/// it, it is made then, as a child of the source with this `deadline`.
#[inline(always)]
pub(crate) fn with_own<R>(
    own: &mut Option<Ctx>,
    deadline: Option<Instant>,
    code: impl FnOnce() -> R,
) -> R {
    let is_blank = || CURRENT.with(|current| current.is_blank.get());
    let swap = |own: &mut _, deadline| CURRENT.with(|current| current.swap(own, deadline));
    let must_swap = own.is_some() || deadline.is_some() || !is_blank();
    let outer_deadline = if must_swap { swap(own, deadline) } else { None };
    let result = code();
    if must_swap || !is_blank() {
        swap(own, outer_deadline);
    }
    result
}

/// Makes `own` current inside `code`, and passes on a panic of `code`.
#[inline]
pub(crate) fn with_ctx<R>(own: &mut Option<Ctx>, code: impl FnOnce() -> R) -> R {
    let caught = with_own(own, None, || catch_unwind(AssertUnwindSafe(code)));
    caught.unwrap_or_else(|panic| resume_unwind(panic))
}

impl Current {
    /// Returns the deadline that was there.
    #[inline]
    fn swap(&self, own: &mut Option<Ctx>, deadline: Option<Instant>) -> Option<Instant> {
        self.is_blank.set(own.is_none() && deadline.is_none());
        *own = replace(&self.own, own.take());
        self.deadline.replace(deadline)
    }

    fn get(&self) -> Option<Ctx> {
        let own = replace(&self.own, None).or_else(|| self.make())?;
        replace(&self.own, Some(own.clone()));
        self.is_blank.set(false);
        Some(own)
    }

    fn make(&self) -> Option<Ctx> {
        let source = replace(&self.source, None);
        replace(&self.source, source.clone());
        let parent = source.or_else(self.lookup.get())?;
        Some(match self.deadline.get() {
            Some(deadline) => parent.with_deadline(deadline),
            None => parent.child(),
        })
    }
}

impl Ctx {
    /// Returns the context of the task, map item, pool job or [scope](Self::scope) that is running.
    /// Anywhere else, such as inside `tokio::spawn`, it returns a new context with no parent.
    ///
    /// A task's context is a child of its group's, so cancelling it stops no other task. It has the
    /// group's deadline, or the end of the task's own timeout if that is earlier.
    ///
    /// A group that you make inside a task does not inherit this context by itself. To pass the
    /// deadline on, give the context to [`Builder::parent`](crate::Builder::parent).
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
        CURRENT.with(Current::get).unwrap_or_default()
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
        with_ctx(this.ctx, || this.future.poll(cx))
    }
}
