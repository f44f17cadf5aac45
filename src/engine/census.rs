//! Counting the tasks below a node, for a `Harness` that looks for leaks.

use std::sync::Arc;

use super::live_tasks::TaskKind;
use super::node::{Subject, TreeNode};

#[derive(Default)]
pub(crate) struct Census {
    /// The tasks of every kind, and a pool's idle workers.
    pub(crate) unfinished: usize,
    /// Those of them that tokio counts as alive.
    pub(crate) tokio_tasks: usize,
}

impl Census {
    pub(crate) fn below(root: &Arc<TreeNode>) -> Self {
        let (mut census, mut nodes) = (Self::default(), vec![Arc::clone(root)]);
        while let Some(node) = nodes.pop() {
            nodes.extend(node.children(usize::MAX).0);
            let Subject::Group(group) = &node.subject else {
                continue;
            };
            if let Some(group) = group.upgrade() {
                let tasks = &group.lock().tasks;
                let spawned = tasks.iter().filter(|task| {
                    let is_async = matches!(task.kind(), TaskKind::Plain | TaskKind::Graceful);
                    is_async && !task.is(|its| its.is_queued())
                });
                census.tokio_tasks += spawned.count();
                census.unfinished += tasks.len();
            }
        }
        census
    }
}
