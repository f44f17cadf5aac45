//! Groups, and small pieces of work to put in them.

use std::future::pending;

use taskgroup::{BoxError, Builder, Error, OnError, TaskGroup};
use tokio::task::yield_now;
use tokio::time::sleep;

use super::{HOUR, ms};

pub(crate) type Group<T = ()> = TaskGroup<T, &'static str>;
pub(crate) type Done<T = ()> = Result<T, &'static str>;
pub(crate) type Failure = Error<&'static str>;
pub(crate) type Outcome = Result<(), Failure>;
pub(crate) type Fallible<T = ()> = Result<T, BoxError>;

pub(crate) const POLICIES: [OnError; 3] = [OnError::Cancel, OnError::Continue, OnError::Log];

pub(crate) fn builder() -> Builder {
    TaskGroup::builder()
}

pub(crate) fn limit(tasks: usize) -> Builder {
    builder().limit(tasks)
}

pub(crate) fn named(name: &'static str) -> Builder {
    builder().name(name)
}

pub(crate) async fn after<T>(millis: u64, result: Done<T>) -> Done<T> {
    sleep(ms(millis)).await;
    result
}

/// Never ends, and owns `guard` even before its first poll.
pub(crate) async fn hold<T>(_guard: impl Send) -> Done<T> {
    pending().await
}

/// `hold`, for a group with the default types.
pub(crate) async fn forever(guard: impl Send) -> Fallible {
    Ok(hold(guard).await?)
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
