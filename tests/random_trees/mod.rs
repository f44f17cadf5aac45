//! Random trees of groups, fan-outs and retries, and the promises that must hold in each of them.
//!
//! A `Plan` says what one node of the tree does. `node` runs it, `life` is one of its tasks, and
//! `ledger` compares what the tasks say of themselves with the node's result. `snapshots`
//! compares it with what a snapshot shows.

#![allow(dead_code, reason = "each binary uses its own part")]

/// Not an assertion: inside a task, the panic would pass for an injected one.
macro_rules! check {
    ($ledger:expr, $promise:literal, $holds:expr) => {
        if !$holds {
            let violation = format!("broken: {}, in {:?}", $promise, $ledger.plan);
            $ledger.totals.note_violation(violation);
        }
    };
}

mod handles;
mod ledger;
mod life;
mod node;
mod plan;
mod repeat;
mod snapshots;
mod totals;

use std::sync::Arc;

pub(crate) use plan::{Plan, plans};
pub(crate) use totals::Totals;

use crate::support::{Clock, pause};

pub(crate) async fn run(plan: Arc<Plan>, totals: Arc<Totals>, clock: Clock) {
    _ = node::run(plan, None, totals, clock).await;
}
