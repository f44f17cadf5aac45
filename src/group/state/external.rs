//! The place of a task that the group counts, and that someone else polls.

use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use tokio::sync::oneshot;

use super::admit::NewTask;
use super::group::Group;
use super::live_tasks::{TaskKey, TaskKind};
use super::unstarted::Unstarted;
use crate::ctx::Ctx;
use crate::shim::Handle;
use crate::work::Outcome;

/// The task is live until this is dropped. It is counted, and leaves nothing to collect.
pub(crate) struct ExternalMember {
    pub(crate) group: Arc<Group>,
    pub(crate) key: TaskKey,
    /// Set while the task waits for a slot. The sender is dropped if it will never get one.
    pub(crate) turn: Option<oneshot::Receiver<()>>,
    pub(crate) end: ExternalEnd,
}

#[derive(Clone, Copy)]
pub(crate) enum ExternalEnd {
    Stopped,
    Succeeded,
    Failed,
    OverranGrace,
}

impl ExternalMember {
    /// Adds a graceful task, which `stop` tells to stop. A cancelled group gives `None`.
    pub(crate) fn admit(
        group: &Arc<Group>,
        mut new: NewTask,
        grace: Duration,
        stop: &Ctx,
    ) -> Option<Self> {
        let (runtime, record) = (
            Handle::current(),
            new.take_record(TaskKind::Graceful(grace)),
        );
        let mut state = group.lock();
        if group.is_cancelled() {
            return None;
        }
        let (key, id) = state.tasks.insert(new.location, record);
        let record = state.tasks.record_mut(key);
        (record.stop, record.is_external) = (Some(stop.clone()), true);
        state.tasks.mark_reported(key);
        let turn = (!state.limit.try_take()).then(|| {
            let (begin, turn) = oneshot::channel();
            let start = Unstarted::new(Some(runtime.clone()), move |_| _ = begin.send(()));
            state.tasks.set_queued(key, true);
            state.limit.enqueue(id, key, start);
            turn
        });
        Some(Self {
            group: Arc::clone(group),
            key,
            turn,
            end: ExternalEnd::Stopped,
        })
    }

    /// Whether a shutdown has cut the graces short. If not, `cx` is woken when one does.
    pub(crate) fn is_grace_cut(&self, cx: &Context<'_>) -> bool {
        let mut waker = Some(Box::new(cx.waker().clone()));
        let mut state = self.group.lock();
        std::mem::swap(&mut state.tasks.record_mut(self.key).poller, &mut waker);
        state.deadline.graces_are_cut()
    }
}

impl Drop for ExternalMember {
    fn drop(&mut self) {
        // While the task is still live, so that it is among those that missed the deadline.
        self.group.ctx.expire_if_overdue();
        let outcome = match self.end {
            ExternalEnd::Stopped => Outcome::Stopped,
            ExternalEnd::Succeeded => Outcome::Value,
            ExternalEnd::Failed => Outcome::Reported,
            ExternalEnd::OverranGrace => {
                self.group.cut_graces_below(self.key);
                Outcome::Reported
            }
        };
        self.group.finish(self.key, outcome, None);
    }
}
