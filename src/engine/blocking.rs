//! Blocking tasks: closures on tokio's blocking pool, which watch a context.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::FutureExt;

use super::admit::{Launch, Launched, NewTask, Unstarted};
use super::live_tasks::{TaskKey, TaskKind};
use super::state::Group;
use super::task::{SendBody, Task};
use super::watchdog::StopSignal;
use crate::base::TaskId;
use crate::base::shim::{Handle, Mutex};
use crate::work::{Outcome, Work};

impl Group {
    #[track_caller]
    pub(crate) fn spawn_blocking(
        self: &Arc<Self>,
        new: NewTask,
        body: SendBody,
    ) -> Option<(TaskKey, TaskId)> {
        let assemble = Task::assembler(self, body);
        self.admit(new, TaskKind::Blocking, |key, kind| {
            Blocking(assemble(key, kind))
        })
    }
}

/// The one poll of a blocking task.
pub(super) fn run_blocking(work: Pin<&mut dyn Work>, cx: &mut Context<'_>) -> Poll<Outcome> {
    let started = StopSignal::start_for_running_task(|group| !group.is_cancelled());
    let Some((stop, false)) = started else {
        return Poll::Ready(Outcome::Stopped);
    };
    let polled = work.poll(cx);
    stop.ctx().expire_if_overdue();
    polled
}

/// A task whose future does all its work in one poll.
struct Blocking(Task);

/// tokio cannot take a closure back out of its queue. So the task lies where both that closure and
/// the group can reach it, and goes to whichever of them first uses or drops its claim.
struct Claim(Arc<Mutex<Option<Task>>>);

impl Claim {
    fn take(&self) -> Option<Task> {
        self.0.lock().take()
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        drop(self.take());
    }
}

impl Launch for Blocking {
    fn launch(mut self, runtime: Option<&Handle>) -> Launched {
        let runtime = runtime.cloned().unwrap_or_else(Handle::current);
        let name = self.0.console_name();
        let task = Arc::new(Mutex::new(Some(self.0)));
        let (threads, groups) = (Claim(Arc::clone(&task)), Claim(task));
        name.spawn_blocking(&runtime, move || _ = threads.take().map(Task::now_or_never));
        Launched::Blocking(Unstarted::new(Some(runtime), move |_| drop(groups)))
    }
}
