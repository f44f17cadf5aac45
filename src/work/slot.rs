//! Where a user's future lies. This is all of running it that depends on its type.

use std::fmt::Debug;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::any_error::{AnyError, Failure};
use super::outcome::Outcome;
use crate::error::{Error, catch};

/// A future whose type is hidden.
pub(crate) trait Work<E = AnyError> {
    /// Polls the future, and drops it when it has ended.
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome<E>>;

    /// The error of a future whose destructor panicked after it had failed.
    fn take_error(self: Pin<&mut Self>) -> Option<Error<E>>;

    /// Drops the future or its value.
    fn clear(self: Pin<&mut Self>);
}

/// Polls `work` by means of `poll`. When it ends, however it ends, nothing but a value is left.
#[inline]
pub(crate) fn poll_to_end<E>(
    mut work: Pin<&mut dyn Work<E>>,
    poll: impl FnOnce(Pin<&mut dyn Work<E>>) -> Poll<Outcome<E>>,
) -> Poll<Outcome<E>> {
    let outcome = match catch(|| poll(work.as_mut())) {
        Ok(polled @ (Poll::Pending | Poll::Ready(Outcome::Value))) => return polled,
        Ok(Poll::Ready(outcome)) => outcome,
        Err(panic) => Outcome::Failure(match work.as_mut().take_error() {
            Some(error) => error.followed_by([Error::panicked(panic)]),
            None => Error::panicked(panic),
        }),
    };
    Poll::Ready(outcome.after_cleanup(|| work.clear()))
}

pin_project! {
    /// A future, and then its result.
    #[project = SlotProjection]
    pub(crate) enum Slot<F, T, E> {
        Running { #[pin] future: F },
        Ended { result: Option<Result<T, E>> },
    }
}

impl<F, T, E> Slot<F, T, E> {
    pub(crate) const EMPTY: Self = Self::Ended { result: None };

    /// Puts a future in a slot that has none.
    pub(crate) fn fill(mut self: Pin<&mut Self>, make: impl FnOnce() -> F) {
        self.set(Self::Running { future: make() });
    }

    pub(crate) fn take_value(self: Pin<&mut Self>) -> Option<T> {
        self.take_if(Result::is_ok)?.ok()
    }

    fn take_if(self: Pin<&mut Self>, is_wanted: fn(&Result<T, E>) -> bool) -> Option<Result<T, E>> {
        match self.project() {
            SlotProjection::Ended { result } => result.take_if(|result| is_wanted(result)),
            SlotProjection::Running { .. } => None,
        }
    }
}

impl<F: Future<Output = Result<T, E>>, T, E: Debug + 'static> Work<E> for Slot<F, T, E> {
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome<E>> {
        let SlotProjection::Running { future } = self.as_mut().project() else {
            panic!("work was polled after its end")
        };
        let result = Some(ready!(future.poll(cx)));
        // The result is stored even if the future's destructor panics.
        self.set(Self::Ended { result });
        Poll::Ready(self.take_error().map_or(Outcome::Value, Outcome::Failure))
    }

    fn take_error(self: Pin<&mut Self>) -> Option<Error<E>> {
        self.take_if(Result::is_err)?.err().map(Error::returned)
    }

    fn clear(mut self: Pin<&mut Self>) {
        self.set(Self::EMPTY);
    }
}

pin_project! {
    /// A slot that hides the type of its error too, as spawned work does.
    pub(crate) struct ErasedSlot<F, T, E> {
        #[pin]
        pub(crate) slot: Slot<F, T, E>,
    }
}

impl<F, T, E> ErasedSlot<F, T, E> {
    pub(crate) const EMPTY: Self = Self { slot: Slot::EMPTY };

    pub(crate) fn typed(self: Pin<&mut Self>) -> Pin<&mut Slot<F, T, E>> {
        self.project().slot
    }
}

impl<F: Future<Output = Result<T, E>>, T, E: Debug + Send + 'static> Work for ErasedSlot<F, T, E> {
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        Poll::Ready(match ready!(self.typed().poll(cx)) {
            Outcome::Failure(error) => Outcome::Failure(error.erased()),
            _ => Outcome::Value,
        })
    }

    fn take_error(self: Pin<&mut Self>) -> Option<Failure> {
        self.typed().take_error().map(Error::erased)
    }

    fn clear(self: Pin<&mut Self>) {
        self.typed().clear();
    }
}

pin_project! {
    /// A slot for one poll of a future that lies elsewhere. Its owner holds no result while it
    /// waits, and so is `Send` whatever the result's type.
    pub(crate) struct BorrowedSlot<'a, F, T, E> {
        future: Pin<&'a mut Option<F>>,
        result: Option<Result<T, E>>,
    }
}

impl<'a, F: Future<Output = Result<T, E>>, T, E: Debug + 'static> BorrowedSlot<'a, F, T, E> {
    /// Calls `run` with `future` as its work, and also returns the value if that has left one.
    pub(crate) fn lend<R>(
        future: Pin<&'a mut Option<F>>,
        run: impl FnOnce(Pin<&mut dyn Work<E>>) -> R,
    ) -> (R, Option<T>) {
        let mut slot = Self {
            future,
            result: None,
        };
        let work: Pin<&mut Self> = Pin::new(&mut slot);
        (run(work), slot.result.and_then(Result::ok))
    }
}

impl<F: Future<Output = Result<T, E>>, T, E: Debug + 'static> Work<E>
    for BorrowedSlot<'_, F, T, E>
{
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome<E>> {
        let future = self.future.as_mut().as_pin_mut();
        self.result = Some(ready!(
            future.expect("work was polled after its end").poll(cx)
        ));
        self.future.set(None);
        Poll::Ready(self.take_error().map_or(Outcome::Value, Outcome::Failure))
    }

    fn take_error(mut self: Pin<&mut Self>) -> Option<Error<E>> {
        self.result
            .take_if(|it| it.is_err())?
            .err()
            .map(Error::returned)
    }

    fn clear(mut self: Pin<&mut Self>) {
        self.result = None;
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

pin_project! {
    /// Spawned work whose future is made at its first poll, so that making it is a part of the work.
    pub(crate) struct Deferred<M, F, T, E> {
        maker: M,
        #[pin]
        slot: ErasedSlot<F, T, E>,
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

impl<M, F, T, E> Deferred<M, F, T, E> {
    pub(crate) fn new(maker: M) -> Self {
        let slot = ErasedSlot::EMPTY;
        Self { maker, slot }
    }

    pub(crate) fn maker(self: Pin<&mut Self>) -> &mut M {
        self.project().maker
    }

    pub(crate) fn slot(self: Pin<&mut Self>) -> Pin<&mut ErasedSlot<F, T, E>> {
        self.project().slot
    }
}

impl<M: Maker<Future = F>, F, T, E> Work for Deferred<M, F, T, E>
where
    ErasedSlot<F, T, E>: Work,
{
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        let mut this = self.project();
        if let Some(future) = this.maker.make() {
            this.slot.as_mut().typed().fill(|| future);
        }
        this.slot.poll(cx)
    }

    fn take_error(self: Pin<&mut Self>) -> Option<Failure> {
        self.slot().take_error()
    }

    fn clear(self: Pin<&mut Self>) {
        let this = self.project();
        this.maker.clear();
        this.slot.clear();
    }
}
