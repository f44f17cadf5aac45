//! Where a user's future lies, and how it has ended. This is all of running it that depends on its type.

use std::fmt::Debug;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::any_error::{AnyError, Hides};
use crate::base::{Panic, catch};
use crate::error::{Error, Stop};

/// A future whose type is hidden.
pub(crate) trait Work<E = AnyError> {
    /// Polls the future. A value takes the future's place. After any other end, call `clear`.
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome<E>>;

    /// Drops the future or its value.
    fn clear(self: Pin<&mut Self>);
}

/// Polls `work` by means of `poll`. When it ends, however it ends, nothing but a value is left.
#[inline]
pub(crate) fn poll_to_end<E>(
    mut work: Pin<&mut dyn Work<E>>,
    poll: impl FnOnce(Pin<&mut dyn Work<E>>) -> Poll<Outcome<E>>,
) -> Poll<Outcome<E>> {
    match catch(|| poll(work.as_mut())) {
        Ok(polled @ (Poll::Pending | Poll::Ready(Outcome::Value))) => polled,
        Ok(Poll::Ready(outcome)) => Poll::Ready(end_without_value(work, Ok(outcome))),
        Err(panic) => Poll::Ready(end_without_value(work, Err(panic))),
    }
}

#[cold]
fn end_without_value<E>(work: Pin<&mut dyn Work<E>>, end: Result<Outcome<E>, Panic>) -> Outcome<E> {
    let outcome = end.unwrap_or_else(|panic| Outcome::Failure(Error::panicked(panic)));
    outcome.after_cleanup(|| work.clear())
}

pin_project! {
    /// A future, and then its value.
    #[project = SlotProjection]
    pub(crate) enum Slot<F, T> {
        Running { #[pin] future: F },
        Ended { value: Option<T> },
    }
}

impl<F, T> Slot<F, T> {
    /// An empty one. A constant would be copied whole, at the size of the future.
    pub(crate) fn new() -> Self {
        Self::Ended { value: None }
    }

    /// Puts a future in a slot that has none.
    pub(crate) fn fill(mut self: Pin<&mut Self>, make: impl FnOnce() -> F) {
        self.set(Self::Running { future: make() });
    }

    pub(crate) fn empty(mut self: Pin<&mut Self>) {
        self.set(Self::new());
    }
}

impl<F, T> Default for Slot<F, T> {
    fn default() -> Self {
        Self::new()
    }
}

/// Work that leaves a value.
pub(crate) trait HoldsValue<T> {
    fn take_value(self: Pin<&mut Self>) -> Option<T>;
}

impl<F, T> HoldsValue<T> for Slot<F, T> {
    fn take_value(self: Pin<&mut Self>) -> Option<T> {
        match self.project() {
            SlotProjection::Ended { value } => value.take(),
            SlotProjection::Running { .. } => None,
        }
    }
}

impl<M, F, T> HoldsValue<T> for Deferred<M, F, T> {
    fn take_value(self: Pin<&mut Self>) -> Option<T> {
        self.slot().take_value()
    }
}

impl<F, T, E, H> Work<H> for Slot<F, T>
where
    F: Future<Output = Result<T, E>>,
    E: Debug + 'static,
    H: Hides<E>,
{
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome<H>> {
        let SlotProjection::Running { future } = self.as_mut().project() else {
            panic!("work was polled after its end")
        };
        Poll::Ready(match ready!(future.poll(cx)) {
            Ok(value) => {
                self.set(Self::Ended { value: Some(value) });
                Outcome::Value
            }
            Err(error) => Outcome::Failure(hidden(error)),
        })
    }

    fn clear(self: Pin<&mut Self>) {
        self.empty();
    }
}

#[cold]
#[inline(never)]
fn hidden<E: Debug + 'static, H: Hides<E>>(error: E) -> Error<H> {
    Error::returned(error).map(&H::hide)
}

pin_project! {
    /// Work whose future is made at its first poll, so that making it is a part of the work.
    pub(crate) struct Deferred<M, F, T> {
        maker: M,
        #[pin]
        slot: Slot<F, T>,
    }
}

/// What a future is made from: a closure, and perhaps its input.
pub(crate) trait Maker {
    type Future;

    /// Gives `None` if the future has been made already.
    fn make(&mut self) -> Option<Self::Future>;

    /// Drops what the future was to be made from.
    fn clear(&mut self);
}

impl<M, F, T> Deferred<M, F, T> {
    pub(crate) fn new(maker: M) -> Self {
        let slot = Slot::new();
        Self { maker, slot }
    }

    pub(crate) fn maker(self: Pin<&mut Self>) -> &mut M {
        self.project().maker
    }

    pub(crate) fn slot(self: Pin<&mut Self>) -> Pin<&mut Slot<F, T>> {
        self.project().slot
    }
}

impl<M: Maker<Future = F>, F, T> Work for Deferred<M, F, T>
where
    Slot<F, T>: Work,
{
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        let mut this = self.project();
        if let Some(future) = this.maker.make() {
            this.slot.as_mut().fill(|| future);
        }
        this.slot.poll(cx)
    }

    fn clear(self: Pin<&mut Self>) {
        let this = self.project();
        this.maker.clear();
        this.slot.empty();
    }
}

pin_project! {
    /// A slot for one poll of a future that lies elsewhere, which keeps the type of its error. Its
    /// owner holds no value while it waits, and so is `Send` whatever the value's type.
    pub(crate) struct BorrowedSlot<'a, F, T> {
        future: Pin<&'a mut Option<F>>,
        value: Option<T>,
    }
}

impl<'a, F: Future<Output = Result<T, E>>, T, E: Debug + 'static> BorrowedSlot<'a, F, T> {
    /// Calls `run` with `future` as its work, and also returns the value if that has left one.
    pub(crate) fn lend<R>(
        future: Pin<&'a mut Option<F>>,
        run: impl FnOnce(Pin<&mut dyn Work<E>>) -> R,
    ) -> (R, Option<T>) {
        let mut slot = Self {
            future,
            value: None,
        };
        let work: Pin<&mut Self> = Pin::new(&mut slot);
        (run(work), slot.value)
    }
}

impl<F: Future<Output = Result<T, E>>, T, E: Debug + 'static> Work<E> for BorrowedSlot<'_, F, T> {
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome<E>> {
        let future = self.future.as_mut().as_pin_mut();
        match ready!(future.expect("work was polled after its end").poll(cx)) {
            Ok(value) => self.value = Some(value),
            Err(error) => return Poll::Ready(Outcome::Failure(Error::returned(error))),
        }
        self.future.set(None);
        Poll::Ready(Outcome::Value)
    }

    fn clear(mut self: Pin<&mut Self>) {
        self.value = None;
        self.future.set(None);
    }
}

/// Polls a future that is no piece of work, with its panics caught.
pub(crate) fn poll_guarded<F: Future<Output = Result<T, E>>, T, E: Debug + 'static>(
    future: Pin<&mut Option<F>>,
    cx: &mut Context<'_>,
) -> Poll<Result<T, Error<E>>> {
    let (polled, value) = BorrowedSlot::lend(future, |work| poll_to_end(work, |it| it.poll(cx)));
    polled.map(|outcome| match outcome {
        Outcome::Failure(error) => Err(error),
        _ => Ok(value.expect("a future that has not failed has a value")),
    })
}

/// How a piece of work ended.
pub(crate) enum Outcome<E = AnyError> {
    /// The value is still in the work's [`Slot`](super::Slot).
    Value,
    Failure(Error<E>),
    /// Dropped or refused by a cancellation.
    Stopped,
    /// It failed, and the failure has been dealt with.
    Reported,
}

impl<E> Outcome<E> {
    /// Runs a destructor that belongs to the task, and counts its panic as the task's failure.
    pub(crate) fn after_cleanup(self, cleanup: impl FnOnce()) -> Self {
        let Err(panic) = catch(cleanup) else {
            return self;
        };
        let panic = Error::panicked(panic);
        Self::Failure(match self {
            Self::Failure(first) => first.followed_by([panic]),
            _ => panic,
        })
    }

    /// A task that only passes on its own stop was stopped, and has not failed.
    pub(crate) fn unless_echo(self, its_own: impl FnOnce() -> Option<Stop>) -> Self {
        match self {
            Self::Failure(error) if error.is_echo_of(its_own) => {
                Self::Stopped.after_cleanup(|| drop(error))
            }
            other => other,
        }
    }
}
