//! A failure goes to the group, and the handle only names the task.

use std::future::poll_fn;
use std::task::Poll;

use taskgroup::{Ctx, ErrorKind, Interrupted, OnError, TaskGroup, TaskHandle};
use tokio::time::sleep;

use super::tasks::*;
use crate::support::*;

/// The names of the tasks whose failures the wait returns.
async fn failed_tasks(group: TaskGroup) -> Vec<String> {
    let error = group.wait().await.err();
    let tasks = error.iter().flat_map(all_of).map(|it| it.task().unwrap());
    Vec::from_iter(tasks.map(|task| task.name().unwrap().to_owned()))
}

fn only_the_store(policy: OnError) -> &'static [&'static str] {
    if policy == OnError::Log {
        &[]
    } else {
        &["store"]
    }
}

#[test]
fn an_error_or_a_panic_goes_to_the_group_and_the_handle_names_the_task() {
    for_each_kind(async |kind| {
        for (policy, panics) in POLICIES
            .into_iter()
            .flat_map(|it| [(it, false), (it, true)])
        {
            let group: TaskGroup = builder().on_error(policy).build();
            let handle = kind.spawn(group.named("store").with_handle(), async move {
                assert!(!panics, "disk full");
                fail().await
            });
            let cause = handle.await.unwrap_err();
            assert_eq!(failed_name(&cause), Some("store"));
            assert_eq!(group.ctx().is_cancelled(), policy == OnError::Cancel);
            match group.wait().await {
                Ok(values) => assert_eq!((policy, values.len()), (OnError::Log, 0)),
                Err(error) => {
                    assert_eq!(error.kind() == ErrorKind::Panicked, panics);
                    assert_eq!(error.task(), cause.failed_task());
                    assert!(error.to_string().contains("disk full"), "{error}");
                }
            }
        }
    });
}

#[test]
fn the_handles_of_the_tasks_that_a_failure_stopped_name_the_failed_task() {
    for_each_kind(async |kind| {
        let group: TaskGroup = builder().limit(2).build();
        let running = kind.start(group.with_handle(), ()).await;
        let slot = group.try_reserve().unwrap();
        let queued = kind.spawn(group.with_handle(), forever(()));
        slot.named("store").spawn(fail());
        for handle in [running, queued] {
            assert_eq!(failed_name(&handle.await.unwrap_err()), Some("store"));
        }
        assert_eq!(failed_tasks(group).await, ["store"]);
    });
}

#[test]
fn a_sibling_that_passes_the_news_of_a_failure_on_has_not_failed() {
    for_each_kind(async |kind| {
        for policy in POLICIES {
            let group: TaskGroup = builder().on_error(policy).build();
            let store = group.named("store").with_handle().spawn(fail());
            let fetch = kind.spawn(group.named("fetch").with_handle(), async {
                Ok(store.await?)
            });
            assert_ne!(failed_name(&fetch.await.unwrap_err()), Some("fetch"));
            assert_eq!(group.ctx().is_cancelled(), policy == OnError::Cancel);
            assert_eq!(failed_tasks(group).await, only_the_store(policy));
        }
    });
}

#[tokio::test]
async fn a_failure_that_a_sibling_passes_on_is_logged_once() {
    let (log, _guard) = Log::start();
    let group: TaskGroup = builder().on_error(OnError::Log).build();
    let store = group.named("store").with_handle().spawn(fail());
    group.named("fetch").spawn(async { Ok(store.await?) });
    group.wait().await.unwrap();
    assert_eq!((log.count("ERROR"), log.count("WARN")), (1, 0));
    log.assert_line_with(&["ERROR", "store", "disk full"]);
}

#[derive(Debug, thiserror::Error)]
enum AppError {
    #[error("disk full")]
    DiskFull,
    #[error(transparent)]
    Interrupted(Interrupted),
}
taskgroup::impl_from!(AppError::Interrupted);

#[tokio::test]
async fn the_news_of_a_failure_is_an_echo_in_each_error_type() {
    async fn count_failures<E>(error: E) -> usize
    where
        E: From<taskgroup::Cancelled> + std::fmt::Debug + Send + 'static,
    {
        let group: TaskGroup<(), E> = builder().on_error(OnError::Continue).build();
        let store: TaskHandle = group.with_handle().spawn(async { Err(error) });
        group.spawn(async { Ok(store.await?) });
        all_of(&group.wait().await.unwrap_err()).count()
    }
    assert_eq!(count_failures(AppError::DiskFull).await, 1);
    assert_eq!(count_failures(anyhow::anyhow!("disk full")).await, 1);
    assert_eq!(count_failures(std::io::Error::other("disk full")).await, 1);
}

#[test]
fn a_failure_is_passed_along_a_chain_of_handles_and_reported_once() {
    for_each_kind(async |kind| {
        for policy in POLICIES {
            let group: TaskGroup = builder().on_error(policy).build();
            let mut last = group.named("store").with_handle().spawn(fail());
            for name in ["parse", "fetch", "render"] {
                last = kind.spawn(group.named(name).with_handle(), async { Ok(last.await?) });
            }
            assert_eq!(failed_name(&last.await.unwrap_err()), Some("store"));
            assert_eq!(failed_tasks(group).await, only_the_store(policy));
        }
    });
}

#[tokio::test]
async fn a_task_that_has_heard_of_a_failure_can_still_succeed_or_fail_by_itself() {
    let group: TaskGroup = builder().on_error(OnError::Continue).build();
    let [first, second] = [(); 2].map(|()| group.named("store").with_handle().spawn(fail()));
    let fallback = group
        .with_handle()
        .spawn(async { Ok(first.await.is_err()) });
    let strict = async { second.await.map_err(|_| "no store".into()) };
    group.named("fetch").spawn(strict);
    assert_eq!(fallback.await, Ok(true));
    assert_eq!(failed_tasks(group).await, ["store", "store", "fetch"]);
}

#[tokio::test]
async fn a_task_that_once_heard_of_a_failure_still_fails_with_another_cancellation() {
    let group: TaskGroup = builder().on_error(OnError::Continue).build();
    let store = group.named("store").with_handle().spawn(fail());
    group.named("manager").spawn(async {
        _ = store.await;
        let lease = Ctx::new();
        lease.cancel_with("the lease was lost");
        lease.run(forever(())).await?
    });
    assert_eq!(failed_tasks(group).await, ["store", "manager"]);
}

#[tokio::test]
async fn a_task_that_needed_the_value_of_a_cancelled_sibling_has_failed() {
    let group: TaskGroup = TaskGroup::new();
    let store = group.with_handle().spawn(forever(()));
    store.cancel();
    group.named("fetch").spawn(async { Ok(store.await?) });
    assert_eq!(failed_tasks(group).await, ["fetch"]);
}

#[tokio::test]
async fn an_owner_that_leaves_with_the_handles_error_does_not_lose_the_failure() {
    let (log, _guard) = Log::start();
    let outer: TaskGroup = TaskGroup::new();
    outer.named("request").spawn(async {
        let inner: TaskGroup = TaskGroup::new();
        Ok(inner.named("store").with_handle().spawn(fail()).await?)
    });
    let message = outer.wait().await.unwrap_err().to_string();
    assert!(
        message.contains(r#"because task "store" failed"#),
        "{message}"
    );
    log.assert_line_with(&["ERROR", "store", "disk full"]);
}

#[tokio::test]
async fn a_future_whose_destructor_panics_has_failed_and_its_value_is_let_go() {
    let (group, alive): (TaskGroup, _) = (TaskGroup::new(), Alive::default());
    let held = (Bomb, alive.guard());
    let work = poll_fn(move |_| {
        let whole = &held;
        Poll::Ready(Ok(whole.1.clone()))
    });
    let mut handle = group.named("store").with_handle().spawn(work);
    assert_eq!(
        failed_name(&(&mut handle).await.unwrap_err()),
        Some("store")
    );
    assert_eq!(alive.count(), 0);
    assert_eq!(
        kinds(&group.wait().await.unwrap_err()),
        [ErrorKind::Panicked]
    );
}

#[tokio::test(start_paused = true)]
async fn a_failure_is_kept_whether_its_handle_was_dropped_or_cancelled_too_late() {
    let group: TaskGroup = builder().on_error(OnError::Continue).build();
    drop(group.named("first").with_handle().spawn(fail()));
    let second = group.named("second").with_handle().spawn(fail());
    sleep(ms(1)).await;
    second.cancel();
    assert_eq!(failed_name(&second.await.unwrap_err()), Some("second"));
    assert_eq!(failed_tasks(group).await, ["first", "second"]);
}
