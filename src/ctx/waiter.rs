//! Waiting for a context's cancellation.

use std::borrow::Borrow;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use pin_project_lite::pin_project;

use super::cancelled::Cancelled;
use super::handle::Ctx;
use super::node::Watcher;
use super::watchers::WatcherKey;

/// A waker's place among the watchers of `C`, which is a `Ctx` or a reference to one.
pub(crate) struct Waiter<C: Borrow<Ctx>> {
    ctx: C,
    registered: Option<(WatcherKey, WakerAddress)>,
}

/// What `Waker::will_wake` compares. The watcher holds a clone, so the address cannot be reused.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct WakerAddress(usize, usize);

impl WakerAddress {
    #[inline]
    pub(crate) fn of(waker: &Waker) -> Self {
        Self(
            waker.data().addr(),
            std::ptr::from_ref(waker.vtable()).addr(),
        )
    }
}

impl<C: Borrow<Ctx>> Waiter<C> {
    #[inline]
    pub(crate) fn new(ctx: C) -> Self {
        let registered = None;
        Self { ctx, registered }
    }

    #[inline]
    pub(crate) fn ctx(&self) -> &Ctx {
        self.ctx.borrow()
    }

    /// Ready once a cause has been set. This reads no clock.
    #[inline]
    pub(crate) fn poll(&mut self, cx: &Context<'_>) -> Poll<&Cancelled> {
        let address = WakerAddress::of(cx.waker());
        let is_registered = self.registered.is_some_and(|(_, known)| known == address);
        if !is_registered && self.ctx().stored_cause().is_none() {
            self.leave();
            let waker = cx.waker().clone();
            let address = WakerAddress::of(&waker);
            let key = self.ctx().0.watchers.insert(Watcher::Waker(Some(waker)));
            self.registered = Some((key, address));
        }
        self.ctx().stored_cause().map_or(Poll::Pending, Poll::Ready)
    }

    #[inline]
    fn leave(&mut self) {
        if let Some((key, _)) = self.registered.take() {
            drop(self.ctx().0.watchers.remove(key));
        }
    }
}

impl<C: Borrow<Ctx>> Drop for Waiter<C> {
    #[inline]
    fn drop(&mut self) {
        self.leave();
    }
}

impl Ctx {
    /// Runs `future` until it is done or the context is cancelled.
    ///
    /// If the context is already cancelled, or its deadline has passed, `future` is never polled.
    /// After that, a value that arrives together with the cancellation wins.
    ///
    /// # Errors
    ///
    /// Returns the cause if the context is cancelled first.
    ///
    /// # Cancel safety
    ///
    /// A cancellation drops `future`, so this is as cancel safe as `future` is.
    pub fn run<F: IntoFuture>(
        &self,
        future: F,
    ) -> impl Future<Output = Result<F::Output, Cancelled>> {
        Run {
            future: future.into_future(),
            waiter: Waiter::new(self),
            has_started: false,
        }
    }

    /// Waits until the context is cancelled, and returns the cause.
    ///
    /// # Cancel safety
    ///
    /// This method is cancel safe.
    #[doc(alias = "Done")]
    pub async fn cancelled(&self) -> Cancelled {
        let Err(cause) = self
            .run(std::future::pending::<std::convert::Infallible>())
            .await;
        cause
    }
}

pin_project! {
    struct Run<'a, F> {
        #[pin]
        future: F,
        waiter: Waiter<&'a Ctx>,
        has_started: bool,
    }
}

impl<F: Future> Future for Run<'_, F> {
    type Output = Result<F::Output, Cancelled>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        if *this.has_started || !this.waiter.ctx().is_cancelled() {
            *this.has_started = true;
            if let Poll::Ready(value) = this.future.poll(cx) {
                return Poll::Ready(Ok(value));
            }
        }
        this.waiter.poll(cx).map(|cause| Err(cause.clone()))
    }
}
