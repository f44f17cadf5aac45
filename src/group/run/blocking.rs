//! Blocking tasks: closures on tokio's blocking pool, which watch a context.

use std::fmt::Debug;
use std::sync::Arc;

use futures::FutureExt;

use super::task::Task;
use super::watchdog::StopSignal;
use crate::ctx::{Ctx, with_ctx};
use crate::group::state::{Key, Kind, Launch, Launched, Shared, Spec, Unstarted};
use crate::shim::{Handle, Mutex};
use crate::task::TaskId;
use crate::work::Outcome;

impl<T: Send + 'static, E: Debug + Send + 'static> Shared<T, E> {
    #[track_caller]
    pub(crate) fn spawn_blocking(
        self: &Arc<Self>,
        spec: Spec,
        work: impl FnOnce(Ctx) -> Result<T, E> + Send + 'static,
    ) -> Option<TaskId> {
        let extras = self.first_span.extras(None);
        self.admit(spec, Kind::Blocking, |member| {
            let (group, key) = (Arc::clone(&member.group), member.key);
            let run = async move { run(&group, key, work) };
            Blocking(Task::new(member, Kind::Blocking, extras, run))
        })
    }
}

fn run<T: Send + 'static, E: Debug + Send + 'static>(
    group: &Arc<Shared<T, E>>,
    key: Key,
    work: impl FnOnce(Ctx) -> Result<T, E>,
) -> Outcome<T, E> {
    if group.is_cancelled() {
        return Outcome::Stopped;
    }
    let (stop, was_cancelled_alone) = StopSignal::start(group, key);
    if was_cancelled_alone {
        return Outcome::Stopped;
    }
    let ctx = stop.ctx().child();
    let result = with_ctx(&mut Some(ctx.clone()), || work(ctx));
    stop.ctx().has_missed_deadline();
    result.into()
}

/// A task whose future does all its work in one poll.
struct Blocking<F>(F);

/// tokio cannot take a closure back out of its queue. So the task lies where both that closure and
/// the group can reach it, and goes to whichever of them first uses or drops its claim.
struct Claim<F>(Arc<Mutex<Option<F>>>);

impl<F> Claim<F> {
    fn take(&self) -> Option<F> {
        self.0.lock().take()
    }
}

impl<F> Drop for Claim<F> {
    fn drop(&mut self) {
        drop(self.take());
    }
}

impl<F: Future<Output = ()> + Send + 'static> Launch for Blocking<F> {
    fn launch(self, runtime: Option<&Handle>) -> Launched {
        let runtime = runtime.cloned().unwrap_or_else(Handle::current);
        let task = Arc::new(Mutex::new(Some(self.0)));
        let (threads, groups) = (Claim(Arc::clone(&task)), Claim(task));
        runtime.spawn_blocking(move || _ = threads.take().map(F::now_or_never));
        Launched::Blocking(Unstarted::new(Some(runtime), move |_| drop(groups)))
    }
}
