//! Making trees of work, and reading them.

use std::future::pending;

use taskgroup::{Ctx, Snapshot};

use crate::support::*;

/// Hangs in the task "store" of a group "pipeline", which inherits the current context.
pub(crate) async fn pipeline() -> Done {
    let group: Group = named("pipeline").parent(Ctx::current()).build();
    group.named("store").spawn(pending());
    _ = group.wait().await;
    pending().await
}

/// The snapshot's lines, without the places in the code.
pub(crate) fn drawn(snapshot: &Snapshot) -> Vec<String> {
    let without_place = |line: &str| match line.split_once(" at tests") {
        Some((title, rest)) => {
            let facts = rest.find(": ").map_or("", |at| &rest[at..]);
            format!("{title}{facts}")
        }
        None => line.to_owned(),
    };
    snapshot.to_string().lines().map(without_place).collect()
}

pub(crate) fn nodes(snapshot: &Snapshot) -> Vec<&Snapshot> {
    let (mut nodes, mut next) = (vec![snapshot], 0);
    while let Some(node) = nodes.get(next) {
        nodes.extend(node.children());
        next += 1;
    }
    nodes
}

/// The names from the root to its first leaf, with `_` for a node that has none.
pub(crate) fn first_branch(snapshot: &Snapshot) -> String {
    let branch = std::iter::successors(Some(snapshot), |node| node.children().first());
    Vec::from_iter(branch.map(|node| node.name().unwrap_or("_"))).join("/")
}

/// The one node that has this name.
#[track_caller]
pub(crate) fn find<'a>(snapshot: &'a Snapshot, name: &str) -> &'a Snapshot {
    let mut found = nodes(snapshot);
    found.retain(|node| node.name() == Some(name));
    assert_eq!(found.len(), 1, "{name} in:\n{snapshot}");
    found[0]
}

/// The snapshot of a group whose one task, "top", has run `work` for 1 ms. It leaves out those two.
pub(crate) async fn drawn_in_a_task(
    work: impl Future<Output: Send> + Send + 'static,
) -> Vec<String> {
    let group = Group::new();
    group.named("top").spawn(async {
        work.await;
        Ok(())
    });
    settle().await;
    let snapshot = group.snapshot();
    let owners = find(&snapshot, "top").children().iter();
    owners.flat_map(drawn).collect()
}
