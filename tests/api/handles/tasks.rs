//! Runs one scenario for each kind of task that has a handle.

use futures::executor::block_on;
use taskgroup::{Cancelled, HandleBuilder, TaskHandle, TaskInfo};
use tokio::sync::oneshot;
use tokio::task::LocalSet;

use crate::support::*;

impl Kind {
    /// A graceful or blocking task runs `work` until it is told to stop, and passes that stop on.
    pub(crate) fn spawn<U: Send + 'static>(
        self,
        task: HandleBuilder,
        work: impl Future<Output = Fallible<U>> + Send + 'static,
    ) -> TaskHandle<U> {
        match self {
            Self::TaskWithHandle => task.spawn(work),
            Self::GracefulTaskWithHandle => {
                task.spawn_graceful(HOUR, async |ctx| ctx.run(work).await?)
            }
            Self::BlockingTaskWithHandle => task.spawn_blocking(|ctx| block_on(ctx.run(work))?),
            Self::LocalTaskWithHandle => task.spawn_local(work),
            _ => unreachable!("{self:?} has no handle"),
        }
    }

    /// Spawns a task that holds `guard` and never ends by itself, and waits until it has started.
    pub(crate) async fn start(self, task: HandleBuilder, guard: impl Send + 'static) -> TaskHandle {
        let (started, has_started) = oneshot::channel();
        let handle = self.spawn(task, async move {
            _ = started.send(());
            forever(guard).await
        });
        has_started.await.unwrap();
        handle
    }
}

/// On both flavours. The paused clock stands still while a blocking task runs.
pub(crate) fn for_each_kind(test: impl AsyncFn(Kind)) {
    on_both_flavours(async || each_kind(&test).await);
}

pub(crate) fn for_each_kind_on_the_real_clock(test: impl AsyncFn(Kind)) {
    on_the_real_clock(async || each_kind(&test).await);
}

async fn each_kind(test: &impl AsyncFn(Kind)) {
    for kind in TASKS_WITH_HANDLES {
        println!("for {kind:?}");
        LocalSet::new().run_until(test(kind)).await;
    }
}

pub(crate) async fn fail() -> Fallible {
    Err("disk full".into())
}

pub(crate) fn failed_name(cause: &Cancelled) -> Option<&str> {
    cause.failed_task().and_then(TaskInfo::name)
}
