//! A task that runs its inner node several times, under a retry or a supervisor.

use std::panic::resume_unwind;

use futures::future::BoxFuture;
use taskgroup::{Ctx, Error, Retry};
use tokio::time::Instant;

use super::ledger::Ledger;
use super::plan::{Repeat, Repeater};
use super::totals::bump;

/// Its failures are made to order, and are left out of the count of logged ones.
pub(super) const POLICY_NAME: &str = "repeat";

/// Every run but the last fails once `node` has ended. Gives the error of the last run's node.
pub(super) async fn run(
    ledger: &Ledger,
    index: usize,
    repeat: Repeat,
    node: impl Fn() -> BoxFuture<'static, Option<Error>>,
) -> Option<Error> {
    let policy = Retry::new().name(POLICY_NAME).attempts(repeat.runs);
    let policy = policy.backoff(repeat.backoff, repeat.backoff).jitter(false);
    let policy = policy.healthy_after(std::time::Duration::MAX);
    let policy = repeat
        .timeout
        .into_iter()
        .fold(policy, Retry::attempt_timeout);
    let (caller, mut runs) = (Ctx::current(), 0);
    let mut run_once = || {
        runs += 1;
        let (is_first, is_last) = (runs == 1, runs == repeat.runs);
        let own_deadline = repeat.timeout.map(|timeout| Instant::now() + timeout);
        let bounds = [own_deadline, caller.deadline()].into_iter().flatten();
        let deadline = Ctx::current().deadline();
        let has_all = bounds
            .min()
            .is_none_or(|bound| deadline.is_some_and(|its| its <= bound));
        check!(
            ledger,
            "a run has its own deadline and its caller's",
            has_all
        );
        if !is_first && repeat.by == Repeater::Retry {
            bump(&ledger.totals.retries);
        } else if !is_first {
            bump(&ledger.totals.restarts);
            let is_alone = ledger.task(index).alive_with_descendants == 1;
            check!(ledger, "a restart waits for the last run's tasks", is_alone);
        }
        let node = node();
        async move {
            let error = node.await;
            match repeat.by {
                _ if is_last => Ok(error),
                Repeater::Supervisor { panics: true } => resume_unwind(Box::new("once more")),
                _ => Err("once more"),
            }
        }
    };
    let result = match repeat.by {
        Repeater::Retry => policy.run(run_once).await,
        Repeater::Supervisor { .. } => policy.supervise(caller.clone(), |_| run_once()).await,
    };
    result.ok().flatten()
}
