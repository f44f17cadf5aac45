//! The stop: one step at a time while there is time, and then all that are left together.

use std::fmt::Debug;
use std::time::Duration;

use futures::future::join_all;

use super::log;
use super::progress::Reminders;
use super::stages::Stages;
use super::step::Step;
use crate::base::shim::Instant;
use crate::error::Error;
use crate::time::deadline_after;

/// Ends `first`, and then the steps of `stages`.
pub(super) async fn end_steps<E: Debug + Send + 'static>(
    stages: &Stages<E>,
    first: Step<E>,
    timeout: Duration,
) -> Result<(), Error<E>> {
    let began = Instant::now();
    let deadline = deadline_after(began, timeout);
    let cause = stages.stopping().stored_cause().map(ToString::to_string);
    log!(INFO, cause, "stop began");

    let (mut next, mut still_running) = (Some(first), Vec::new());
    let mut reminders = Reminders::new(began);
    while let Some(step) = &mut next {
        // The timer of the step before may have been late.
        if deadline.is_some_and(|deadline| deadline < Instant::now()) {
            break;
        }
        match step.end_by(deadline, &mut reminders).await {
            Some(stuck) => still_running.extend(stuck),
            None => break,
        }
        next = stages.next_or_close();
    }

    let mut left = Vec::from_iter(next.into_iter().chain(stages.close()));
    left.iter_mut().for_each(|step| step.time_out(deadline));
    let endings = Vec::from_iter(left.iter_mut().map(Step::end_by_force));
    still_running.extend(join_all(endings).await.into_iter().flatten());
    drop(left);

    log!(INFO, duration = ?(Instant::now() - began), "stop ended");
    stages.failures.result(still_running)
}
