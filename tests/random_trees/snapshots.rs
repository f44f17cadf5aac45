//! Snapshots of a running group, and how they must agree with the ledgers at and below it.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use taskgroup::{Counts, Snapshot, Spawner, State};

use super::ledger::Ledger;
use super::totals::bump;
use super::{Clock, pause};

pub(super) async fn take_when_due<T: Send + 'static>(ledger: Arc<Ledger>, group: Spawner<T>) {
    for &delay in &ledger.plan.snapshots_after {
        pause(delay).await;
        let snapshot = group.snapshot();
        bump(&ledger.totals.snapshots);
        let nodes = nodes_by_name(&ledger, &snapshot);
        // On other threads, the work goes on while the snapshot is taken.
        if ledger.clock == Clock::Paused {
            let agrees = snapshot.counts() == Some(group.counts());
            check!(ledger, "a snapshot has the group's counts", agrees);
            check_all_below(&ledger, &nodes);
        }
    }
}

/// Also checks where each node is. A node's name begins with those of the nodes above it.
fn nodes_by_name<'a>(ledger: &Ledger, root: &'a Snapshot) -> HashMap<&'a str, &'a Snapshot> {
    let (mut nodes, mut unvisited) = (HashMap::new(), vec![("", root)]);
    while let Some((mut above, each)) = unvisited.pop() {
        if let Some(name) = each.name().filter(|name| name.ends_with('/')) {
            let is_new = nodes.insert(name, each).is_none();
            check!(ledger, "a snapshot shows an owner once", is_new);
            check!(
                ledger,
                "an owner is below its makers",
                name.starts_with(above)
            );
            above = name;
        }
        let may_be_polling = ledger.clock == Clock::Real;
        let agrees = may_be_polling || each.state() != State::Polling;
        check!(ledger, "only code on a thread is polling", agrees);
        unvisited.extend(each.children().iter().map(|child| (above, child)));
    }
    nodes
}

fn check_all_below(ledger: &Ledger, nodes: &HashMap<&str, &Snapshot>) {
    let tasks = 0..ledger.plan.tasks.len();
    let alive = tasks.filter(|&index| ledger.task(index).is_alive).count();
    match nodes.get(&*ledger.name) {
        Some(node) => check_node(ledger, node, alive as u64),
        None => check!(
            ledger,
            "a snapshot shows every live task's owner",
            alive == 0
        ),
    }
    for inner in ledger.inner_nodes() {
        check_all_below(&inner, nodes);
    }
}

fn check_node(ledger: &Ledger, node: &Snapshot, alive: u64) {
    let Counts {
        running,
        queued,
        succeeded,
        failed,
        ..
    } = node.counts().unwrap_or_default();
    let started = ledger.running.load(SeqCst) as u64;
    // A fan-out also counts the items that it has taken, and has not made a future of yet.
    let agrees = running >= started && (!ledger.plan.is_group() || running + queued == alive);
    check!(ledger, "a snapshot counts the unfinished tasks", agrees);

    let pieces = node.children().iter().filter(|it| it.counts().is_none());
    let agrees = match ledger.plan.is_in_place() {
        true => pieces.count() == 0,
        false => pieces.count() as u64 >= started,
    };
    check!(ledger, "a snapshot lists the spawned tasks", agrees);

    // A task does not know of its own timeout, nor of a grace that it overran.
    let ends = ledger.ends.lock().unwrap();
    let sure = ends.iter().filter(|end| !end.may_be_void);
    let (successes, failures): (Vec<_>, Vec<_>) = sure.partition::<Vec<&_>, _>(|end| end.succeeded);
    let at_most = ends.len() - failures.len();
    let agrees = (successes.len()..=at_most).contains(&(succeeded as usize))
        && failed as usize >= failures.len();
    check!(
        ledger,
        "a snapshot counts the tasks that have ended",
        agrees
    );
}
