//! Runs one scenario for each kind of task, and makes tasks that are slow to stop.

use std::future::pending;
use std::time::Duration;

use futures::executor::block_on;
use taskgroup::{BoxError, Cancelled, HandleBuilder, OnError, TaskGroup, TaskHandle, TaskInfo};
use tokio::runtime;
use tokio::sync::oneshot;
use tokio::task::{LocalSet, yield_now};
use tokio::time::sleep;

use crate::support::*;

pub(crate) type Fallible<T = ()> = Result<T, BoxError>;

pub(crate) const HOUR: Duration = ms(3_600_000);
pub(crate) const POLICIES: [OnError; 3] = [OnError::Cancel, OnError::Continue, OnError::Log];

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Plain,
    Graceful,
    Blocking,
    Local,
}

impl Kind {
    const ALL: [Self; 4] = [Self::Plain, Self::Graceful, Self::Blocking, Self::Local];

    /// A graceful or blocking task runs `work` until it is told to stop, and passes that stop on.
    pub(crate) fn spawn<U: Send + 'static>(
        self,
        task: HandleBuilder,
        work: impl Future<Output = Fallible<U>> + Send + 'static,
    ) -> TaskHandle<U> {
        match self {
            Self::Plain => task.spawn(work),
            Self::Graceful => task.spawn_graceful(HOUR, async |ctx| ctx.run(work).await?),
            Self::Blocking => task.spawn_blocking(|ctx| block_on(ctx.run(work))?),
            Self::Local => task.spawn_local(work),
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
    for kind in Kind::ALL {
        println!("for {kind:?}");
        LocalSet::new().run_until(test(kind)).await;
    }
}

pub(crate) fn on_the_real_clock(test: impl AsyncFn()) {
    let one_thread = runtime::Builder::new_current_thread().enable_time().build();
    for runtime in [one_thread.unwrap(), two_workers()] {
        println!("on {:?}", runtime.handle().runtime_flavor());
        runtime.block_on(unless_hung(test()));
    }
}

/// Never ends, and owns `guard` even before its first poll.
pub(crate) async fn forever(_guard: impl Send) -> Fallible {
    pending().await
}

pub(crate) async fn fail() -> Fallible {
    Err("disk full".into())
}

/// A group whose task holds `guard`, and goes on for `millis` once it is told to stop.
pub(crate) fn slow_to_stop(millis: u64, guard: impl Send + 'static) -> TaskGroup {
    let group = TaskGroup::new();
    group.spawn_graceful(HOUR, async move |ctx| {
        let _guard = guard;
        ctx.cancelled().await;
        sleep(ms(millis)).await;
        Ok(())
    });
    group
}

/// Like `slow_to_stop`, once its task has started on a runtime with one thread.
pub(crate) async fn started_and_slow_to_stop(millis: u64, guard: impl Send + 'static) -> TaskGroup {
    let group = slow_to_stop(millis, guard);
    yield_now().await;
    group
}

pub(crate) fn failed_name(cause: &Cancelled) -> Option<&str> {
    cause.failed_task().and_then(TaskInfo::name)
}
