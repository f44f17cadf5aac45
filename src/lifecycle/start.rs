//! The time before the stop: polling `start`, and watching for a reason to stop.

use std::fmt::Debug;
use std::future::poll_fn;
use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use futures::FutureExt;

use super::failures::Failures;
use super::log;
use super::stages::Stages;
use super::step::{Step, StepKind};
use crate::base::shim::Instant;
use crate::base::{Name, TaskId, TaskInfo};
use crate::ctx::Waiter;
use crate::engine::{NodeGuard, Owner, Piece, PieceId, PieceRole, Subject, WhoWaits};
use crate::group::Builder;
use crate::report::{Counts, OwnerKind};
use crate::work::{BorrowedSlot, Outcome, poll_guarded};

/// Makes a service: the handle for its start, the owner of that start and of the steps, and the
/// step that waits for the groups which the start drops.
pub(super) fn prepare<E: Debug + Send + 'static>(
    location: &'static Location<'static>,
) -> (Stages<E>, Owner, Step<E>) {
    let failures = Arc::new(Failures::new());
    let settings = Builder::default().parent(&failures.stopping);
    let step = Step::new(StepKind::Start, settings, &failures, None, location);
    let mut service = Owner::call(
        OwnerKind::Service,
        None,
        location,
        Some(step.group.ctx.clone()),
    );
    service.set_adopter(Arc::clone(&step.group));
    let node = Arc::clone(service.node().expect("a call has a node"));
    (Stages::new(failures, node), service, step)
}

/// Returns once the stop has begun, with `stop` and `start` dropped.
pub(super) async fn run_until_stopping<E, F>(
    stages: &Stages<E>,
    service: &mut Owner,
    step: &Step<E>,
    stop: impl Future,
    start: impl FnOnce(Stages<E>) -> F,
) where
    E: Debug + Send + 'static,
    F: Future<Output = Result<(), E>>,
{
    let (stopping, began) = (stages.stopping(), Instant::now());
    let report = |name: &'static str, outcome: Outcome<E>| {
        if let Outcome::Failure(error) = outcome {
            let task = TaskInfo::new(0, Some(Name::new(name)), step.group.location);
            step.reporter
                .report(error.in_task(task), Some(&stages.node));
        }
    };
    let report_start = |service: &Owner, outcome| {
        let (completed, duration) = (matches!(outcome, Outcome::Value), Instant::now() - began);
        service.publish(&Counts::default());
        report("start", outcome);
        log!(INFO, completed, ?duration, "start ended");
    };

    let mut piece = Piece::new(PieceId::new(PieceRole::Attempt, 0));
    let subject = Subject::Piece(TaskId(0), Some(Name::new("start")));
    piece.node = Some(NodeGuard::new(subject, service.node().cloned()));
    service.publish(&Counts {
        running: 1,
        ..Counts::default()
    });

    let mut stop = pin!(Some(stop.map(|_| Ok(()))));
    let mut start = pin!(Some(async { start(stages.clone()).await }));
    let mut waiter = Waiter::new(stopping);
    poll_fn(|cx| {
        // First, since a busy `start` may leave nothing of tokio's budget.
        if let Poll::Ready(result) = poll_guarded(stop.as_mut(), cx) {
            report(
                "stop",
                result.map_or_else(Outcome::Failure, |()| Outcome::Value),
            );
            stopping.cancel_with("the service was asked to stop");
        }
        // Even if the stop has begun: what `start` has just opened should get its clean-up.
        if start.is_some() {
            let (polled, _) = service.polling(WhoWaits::TheCall, |service| {
                BorrowedSlot::lend(start.as_mut(), |work| {
                    service.poll(&mut piece, work, |work| work.poll(cx))
                })
            });
            _ = polled.map(|outcome| report_start(service, outcome));
        }
        waiter.poll(cx).map(drop)
    })
    .await;

    // The cause may be set and not yet propagated.
    stopping.propagate();
    if start.is_some() {
        let (outcome, _) = BorrowedSlot::lend(start, |work| service.stop(&mut piece, work));
        report_start(service, outcome);
    }
    report("stop", Outcome::Stopped.after_cleanup(|| stop.set(None)));
}
