//! The time before the stop: polling `start`, and watching for a reason to stop.

use std::fmt::Debug;
use std::future::poll_fn;
use std::panic::Location;
use std::pin::pin;
use std::task::Poll;

use super::log;
use super::stages::Stages;
use super::step::{Kind, Step};
use crate::ctx::Waiter;
use crate::group::{Builder, FailureSink};
use crate::shim::Instant;
use crate::task::{Name, TaskInfo};
use crate::work::{Outcome, drop_work, poll_to_end, poll_work};

/// Returns once the stop has begun, with `stop` and `start` dropped. The step that it returns has
/// adopted the groups that `start` dropped.
pub(super) async fn run_until_stopping<E, F>(
    stages: &Stages<E>,
    stop: impl Future,
    start: impl FnOnce(Stages<E>) -> F,
    location: &'static Location<'static>,
) -> Step<E>
where
    E: Debug + Send + 'static,
    F: Future<Output = Result<(), E>>,
{
    let (stopping, began) = (stages.stopping(), Instant::now());
    let settings = Builder::default().parent(stopping);
    let step = Step::new(Kind::Start, settings, &stages.failures);
    let report = |name: &'static str, outcome: Outcome<(), E>| {
        if let Outcome::Failure(error) = outcome {
            let task = TaskInfo::new(0, Some(Name::new(name)), location);
            step.reporter.task_failed(error.in_task(task));
        }
    };
    let report_start = |outcome| {
        let (completed, duration) = (
            matches!(outcome, Outcome::Value(())),
            Instant::now() - began,
        );
        report("start", outcome);
        log!(INFO, completed, ?duration, "start ended");
    };

    let host = step.group.hold();
    let mut stop = pin!(Some(stop));
    let mut start = pin!(Some(async { start(stages.clone()).await }));
    let (mut ctx, mut waiter) = (None, Waiter::new(stopping));
    poll_fn(|cx| {
        // First, since a busy `start` may leave nothing of tokio's budget.
        let ignore_output = |_| Outcome::Value(());
        let polled = poll_to_end(stop.as_mut(), |stop| stop.poll(cx).map(ignore_output));
        if let Poll::Ready(outcome) = polled {
            report("stop", outcome);
            stopping.cancel_with("the service was asked to stop");
        }
        // Even if the stop has begun: what `start` has just opened should get its clean-up.
        if start.is_some() {
            host.dropping(|| {
                let polled = poll_work(start.as_mut(), &mut ctx, None, |it| it.poll(cx).map(Some));
                _ = polled.map(report_start);
            });
        }
        waiter.poll(cx).map(drop)
    })
    .await;

    // The cause may be set and not yet announced.
    stopping.announce();
    if start.is_some() {
        host.dropping(|| report_start(drop_work(start, ctx, || stopping.cause())));
    }
    report("stop", drop_work(stop, None, || None));
    step
}
