use std::any::Any;
use std::convert::Infallible;
use std::panic::{Location, resume_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::thread;

use pin_project_lite::pin_project;

use super::WaitGuard;
use crate::base::{Panic, catch, catch_and_log};
use crate::error::Error;

pin_project! {
    /// The task of a spawned member. The guard is dropped only after the future is gone.
    pub(super) struct Member<F> {
        // An `Option`, so that a panic in its destructor can be caught.
        #[pin]
        future: Option<F>,
        guard: WaitGuard,
        location: &'static Location<'static>,
    }

    impl<F> PinnedDrop for Member<F> {
        fn drop(this: Pin<&mut Self>) {
            let mut this = this.project();
            if let Err(panic) = catch(|| this.future.set(None)) {
                let payload = log(panic, this.location);
                // A second panic during an unwind would abort the process.
                if !thread::panicking() {
                    resume_unwind(payload);
                }
            }
        }
    }
}

impl<F> Member<F> {
    pub(super) fn new(future: F, guard: WaitGuard, location: &'static Location<'static>) -> Self {
        Self {
            future: Some(future),
            guard,
            location,
        }
    }
}

impl<F: Future> Future for Member<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let future = this.future.as_pin_mut().expect("only `drop` takes it");
        catch(|| future.poll(cx)).unwrap_or_else(|panic| resume_unwind(log(panic, this.location)))
    }
}

/// Logs a panic and returns its payload.
///
/// Every panic is logged, because tokio does not tell a task whether its handle is still held.
fn log(panic: Panic, location: &Location<'_>) -> Box<dyn Any + Send> {
    let error = Error::<Infallible>::panicked(panic);
    catch_and_log(
        || tracing::error!(%location, error = error.to_string(), "wait group member panicked"),
    );
    error.try_into_panic().expect("it was made from a panic")
}
