//! The place of a task that the group counts, and that someone else polls.

use std::panic::Location;
use std::sync::Arc;
use std::task::Context;
use std::time::Duration;

use tokio::sync::oneshot;

use super::live_tasks::{Key, Kind};
use super::status::AnyGroup;
use super::unstarted::Unstarted;
use crate::ctx::Ctx;
use crate::shim::Handle;
use crate::task::{Name, TaskId, TaskInfo};

/// The task is live until this is dropped. It leaves no outcome.
pub(crate) struct ExternalMember {
    pub(crate) group: Arc<dyn AnyGroup>,
    key: Key,
    id: TaskId,
    /// Set while the task waits for a slot. The sender is dropped if it will never get one.
    pub(crate) turn: Option<oneshot::Receiver<()>>,
}

impl ExternalMember {
    /// Adds a graceful task, which `stop` tells to stop. A cancelled group gives `None`.
    pub(crate) fn admit(
        group: &Arc<dyn AnyGroup>,
        name: Name,
        location: &'static Location<'static>,
        grace: Duration,
        stop: &Ctx,
    ) -> Option<Self> {
        let runtime = Handle::current();
        group.with_status(|status| {
            if group.ctx().marked().is_some() {
                return None;
            }
            let id = TaskId(status.tasks.spawned());
            let info = TaskInfo::new(id.0, Some(name), location);
            let key = status.tasks.insert(info, Kind::Graceful(grace));
            status.tasks.details_mut(key).stop = Some(stop.clone());
            status.tasks.mark_reported(key);
            let turn = (!status.limit.try_take()).then(|| {
                let (begin, turn) = oneshot::channel();
                let start = Unstarted::new(Some(runtime.clone()), move |_| _ = begin.send(()));
                status.limit.enqueue(id, start);
                turn
            });
            Some(Self {
                group: Arc::clone(group),
                key,
                id,
                turn,
            })
        })
    }

    /// Whether a shutdown has cut the graces short. If not, `cx` is woken when one does.
    pub(crate) fn is_grace_cut(&self, cx: &Context<'_>) -> bool {
        let mut waker = Some(cx.waker().clone());
        self.group.with_status(|status| {
            std::mem::swap(&mut status.tasks.details_mut(self.key).poller, &mut waker);
            status.deadline.graces_are_cut()
        })
    }
}

impl Drop for ExternalMember {
    fn drop(&mut self) {
        let ctx = self.group.ctx();
        // While the task is still live, so that it is among those that missed the deadline.
        ctx.has_missed_deadline();
        let mut _removed = None;
        let wakeups = self.group.change(|status| {
            let queued = status.limit.dequeue(self.id);
            let (entry, details) = status.tasks.remove(self.key);
            let has_slot = queued.is_none() && details.as_ref().is_none_or(|its| !its.was_dequeued);
            let freed = status.unfreed.take_if_too_many(status.tasks.len());
            _removed = Some((queued, entry, details, freed));
            (has_slot && ctx.marked().is_none()).then(|| status.limit.release())?
        });
        wakeups.deliver();
    }
}
