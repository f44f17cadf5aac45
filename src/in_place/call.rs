//! The future of every in-place call: a `Plan`, and the `Driver` that runs it.

use std::marker::PhantomData;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project_lite::pin_project;

use super::driver::Driver;
use super::plan::{Plan, PlanOutput};
use crate::base::catch_and_log;
use crate::error::Error;
use crate::group::Builder;
use crate::report::FanOut;
use crate::work::LocalError;

pin_project! {
    pub(super) struct CallFuture<P, E>
    where
        P: Plan,
    {
        // `None` once the call has returned.
        #[pin]
        plan: Option<P>,
        phase: CallPhase,
        error: PhantomData<fn() -> E>,
    }

    impl<P, E> PinnedDrop for CallFuture<P, E>
    where
        P: Plan,
    {
        fn drop(this: Pin<&mut Self>) {
            let this = this.project();
            if let (CallPhase::Running(driver), Some(plan)) = (this.phase, this.plan.as_pin_mut()) {
                driver.abandon(plan);
            }
        }
    }
}

#[expect(
    clippy::large_enum_variant,
    reason = "a call is running for most of its life"
)]
enum CallPhase {
    Unstarted(Builder, FanOut, &'static Location<'static>),
    Running(Driver),
    Ended,
}

impl<P: Plan, E> CallFuture<P, E> {
    #[track_caller]
    pub(super) fn new(builder: Builder, method: FanOut, plan: P) -> Self {
        let phase = CallPhase::Unstarted(builder, method, Location::caller());
        Self {
            plan: Some(plan),
            phase,
            error: PhantomData,
        }
    }
}

impl<P: Plan + PlanOutput, E: 'static> Future for CallFuture<P, E> {
    type Output = Result<P::Output, Error<E>>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut this = self.project();
        let plan = this.plan.as_mut().as_pin_mut();
        let mut plan = plan.expect("an in-place call was polled after its end");
        let result = ready!(this.phase.poll(plan.as_mut(), cx)).map(|()| plan.take_values());
        catch_and_log(|| this.plan.set(None));
        Poll::Ready(result.map_err(Error::<LocalError>::typed))
    }
}

impl CallPhase {
    fn poll(
        &mut self,
        plan: Pin<&mut dyn Plan>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), Error<LocalError>>> {
        if let Self::Unstarted(builder, method, location) = self {
            *self = Self::Running(Driver::new(builder, *method, location));
        }
        let Self::Running(driver) = self else {
            unreachable!("a call that has ended has no plan")
        };
        let result = ready!(driver.poll(plan, cx));
        *self = Self::Ended;
        Poll::Ready(result)
    }
}
