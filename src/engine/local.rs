//! Tasks that are not `Send`. One cannot wait in the group's queue, which any thread may serve. So
//! it is spawned at once, and what the group queues is the signal for it to begin.

use std::sync::Arc;

use tokio::sync::oneshot;

use super::admit::{Launch, Launched, NewTask};
use super::live_tasks::{TaskKey, TaskKind};
use super::state::Group;
use super::task::{LocalBody, Task};
use crate::base::shim::Handle;
use crate::base::{ConsoleName, TaskId};

impl Group {
    #[track_caller]
    pub(crate) fn spawn_local(
        self: &Arc<Self>,
        new: NewTask,
        body: LocalBody,
    ) -> Option<(TaskKey, TaskId)> {
        let assemble = Task::assembler(self, body);
        let ((begin, turn), mut made) = (oneshot::channel(), None);
        let (key, id) = self.admit(new, TaskKind::Plain, |key, kind| {
            made = Some(assemble(key, kind));
            Begin(begin)
        })?;
        let task = made.expect("`admit` assembles every task");
        let name = ConsoleName::new(|| self.name_for_console(key));
        let handle = name.spawn_local(async move {
            // Otherwise the task is dropped here, which ends it as stopped.
            if turn.await.is_ok() {
                task.await;
            }
        });
        self.attach(key, id, Launched::Task(handle));
        Some((key, id))
    }
}

struct Begin(oneshot::Sender<()>);

impl Launch for Begin {
    /// A `LocalSet` takes tasks before any runtime drives it.
    const NEEDS_RUNTIME: bool = false;

    fn launch(self, _: Option<&Handle>) -> Launched {
        _ = self.0.send(());
        Launched::Nothing
    }
}
