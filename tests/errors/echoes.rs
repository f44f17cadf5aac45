//! A task that only passes on its group's cancellation was stopped, and did not fail.

use std::fmt::{self, Debug, Formatter};
use std::future::{pending, ready};
use std::io;

use futures::{StreamExt, stream};
use taskgroup::{
    BoxError, Cancelled, Ctx, Error, ErrorKind, OnError, Retry, TaskGroup, WorkerPool,
};
use tokio::time::sleep;
use tracing::Span;

use super::failures::*;
use crate::support::*;

pub(crate) fn cancelled_ctx() -> Ctx {
    let ctx = Ctx::new();
    ctx.cancel();
    ctx
}

pub(crate) fn cancelled() -> Cancelled {
    cancelled_ctx().cause().unwrap()
}

/// The error of an inner group that was stopped. Its `E` is one that the crate cannot know.
async fn stopped() -> Error<AppError> {
    wait_until_stopped(Way::Group, cancelled_ctx()).await
}

/// A cancelled group with a graceful task for each of `errors`, which return them in turn.
pub(crate) async fn cancelled_group<E: TaskError>(
    errors: impl IntoIterator<Item = E>,
) -> TaskGroup<(), E> {
    let group = TaskGroup::new();
    for (delay, error) in (1..).zip(errors) {
        group.spawn_graceful(ms(50), move |ctx| async move {
            ctx.cancelled().await;
            sleep(ms(delay)).await;
            Err(error)
        });
    }
    sleep(ms(1)).await;
    group.cancel();
    group
}

pub(crate) async fn kinds_after_cancel<E: TaskError>(error: E) -> Vec<ErrorKind> {
    kinds(&cancelled_group([error]).await.wait().await.unwrap_err())
}

async fn assert_is_an_echo_in_every_wrapper<E>(make: impl AsyncFn() -> E)
where
    E: std::error::Error + Into<io::Error> + TaskError,
{
    let boxed = async || BoxError::from(make().await);
    let io = async || -> io::Error { make().await.into() };
    let anyhow = async || anyhow::Error::from(make().await);
    let all = [
        kinds_after_cancel(make().await).await,
        kinds_after_cancel(boxed().await).await,
        kinds_after_cancel(io().await).await,
        kinds_after_cancel(anyhow().await).await,
        kinds_after_cancel(anyhow().await.context("a \"b\"").context("c")).await,
        kinds_after_cancel(BoxError::from(io().await)).await,
        kinds_after_cancel(io::Error::other(io().await)).await,
        kinds_after_cancel(anyhow::anyhow!(boxed().await)).await,
        kinds_after_cancel(BoxError::from(anyhow::Error::from(io().await).context("a"))).await,
        kinds_after_cancel(io::Error::other(anyhow().await.context("a"))).await,
    ];
    assert_eq!(all, [[ErrorKind::Cancelled]; 10]);
}

#[tokio::test(start_paused = true)]
async fn a_returned_cancellation_is_an_echo_in_every_wrapper() {
    let (log, _guard) = Log::start();
    assert_is_an_echo_in_every_wrapper(async || cancelled()).await;
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn so_is_the_error_of_inner_work_that_was_stopped() {
    let (log, _guard) = Log::start();
    for way in waits() {
        let stop = async |parent| wait_until_stopped::<AppError>(way, parent).await;
        assert_is_an_echo_in_every_wrapper(async || stop(cancelled_ctx()).await).await;
    }
    let flattened = wait_until_stopped::<BoxError>(Way::Group, cancelled_ctx())
        .await
        .flatten();
    assert_eq!(kinds_after_cancel(flattened).await, [ErrorKind::Cancelled]);
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn an_error_that_says_more_than_a_stop_is_a_failure() {
    #[derive(Debug, thiserror::Error)]
    #[error("the flush was cut short")]
    struct FlushFailed(#[source] Cancelled);

    let _log = Log::start();
    let retry = Retry::new().timeout(ms(5));
    let timed_out = async || {
        retry
            .run(|| ready(Err::<(), BoxError>("busy".into())))
            .await
            .unwrap_err()
    };
    let errors: [BoxError; 6] = [
        FlushFailed(cancelled()).into(),
        cancelled().to_string().into(),
        anyhow::anyhow!("disk full").context(cancelled()).into(),
        db_fails(cancelled()).await.into(),
        timed_out().await.into(),
        timed_out().await.flatten(),
    ];
    for error in errors {
        let message = error.to_string();
        assert_eq!(
            kinds_after_cancel(error).await,
            [ErrorKind::Failed],
            "{message}"
        );
    }
}

/// Whether an attempt that returns `error` while its retry is cancelled counts as stopped.
pub(crate) async fn is_an_echo_in_a_retry(error: impl Debug) -> bool {
    let mut attempts = Retry::new().parent(cancelled_ctx()).start();
    let error = attempts.back_off(error).await.unwrap_err();
    error.into_task_errors().is_empty()
}

async fn assert_is_a_failure_in_every_wrapper<E: std::error::Error + TaskError>(make: fn() -> E) {
    async fn check<E: TaskError>(make: impl Fn() -> E) {
        assert_eq!(kinds_after_cancel(make()).await, [ErrorKind::Failed]);
        assert!(!is_an_echo_in_a_retry(make()).await, "{:?}", make());
    }
    check(make).await;
    check(|| BoxError::from(make())).await;
    check(|| io::Error::other(make())).await;
    check(|| anyhow::Error::from(make()).context("stopping")).await;
}

#[tokio::test(start_paused = true)]
async fn a_list_that_begins_with_a_cancellation_is_a_failure() {
    #[derive(thiserror::Error)]
    #[error("several errors")]
    struct List(Vec<BoxError>);
    impl Debug for List {
        fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
            self.0.iter().try_for_each(|error| Debug::fmt(error, f))
        }
    }

    let _log = Log::start();
    assert_is_a_failure_in_every_wrapper(|| {
        List(vec![cancelled().into(), "rollback failed".into()])
    })
    .await;
    assert_is_a_failure_in_every_wrapper(|| {
        let (padding, last) = (" ".repeat(20_000), "rollback failed");
        List(vec![
            cancelled().into(),
            Verbatim(padding).into(),
            last.into(),
        ])
    })
    .await;
}

/// An error whose `Debug` neither quotes nor escapes its text.
#[derive(thiserror::Error)]
#[error("{0}")]
pub(crate) struct Verbatim(pub(crate) String);

impl Debug for Verbatim {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[tokio::test(start_paused = true)]
async fn text_that_looks_like_a_stop_is_a_failure() {
    let _log = Log::start();
    assert_is_a_failure_in_every_wrapper(|| Verbatim(format!("{:-#?}", cancelled()))).await;
    assert_is_a_failure_in_every_wrapper(|| Verbatim("\u{fdd0}disk full".into())).await;
    assert_is_a_failure_in_every_wrapper(|| Verbatim("\u{fffc}".into())).await;
    assert_is_a_failure_in_every_wrapper(|| Verbatim("Interrupted(\u{fffc})".into())).await;
}

#[tokio::test(start_paused = true)]
async fn a_type_that_looks_like_anyhows_context_and_holds_more_is_a_failure() {
    #[derive(Debug, thiserror::Error)]
    #[error("{context}")]
    struct Error {
        context: &'static str,
        source: Cancelled,
        rollback: Option<&'static str>,
    }

    let _log = Log::start();
    assert_is_a_failure_in_every_wrapper(|| Error {
        context: "saving",
        source: cancelled(),
        rollback: Some("failed"),
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn the_value_itself_gives_away_a_failure_that_its_debug_leaves_out() {
    #[derive(thiserror::Error)]
    #[error("{0}")]
    struct Both(Cancelled, #[source] io::Error);
    impl Debug for Both {
        fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
            Debug::fmt(&self.0, f)
        }
    }

    let _log = Log::start();
    let both = || Both(cancelled(), io::Error::other("rollback failed"));
    let mut all = vec![
        kinds_after_cancel(both()).await,
        kinds_after_cancel(BoxError::from(both())).await,
        kinds_after_cancel(io::Error::other(both())).await,
    ];
    if cfg!(feature = "anyhow") {
        all.push(kinds_after_cancel(anyhow::Error::from(both()).context("a")).await);
    }
    assert!(all.iter().all(|it| *it == [ErrorKind::Failed]), "{all:?}");
    assert!(!is_an_echo_in_a_retry(both()).await);
}

#[tokio::test(start_paused = true)]
async fn a_report_type_that_only_points_to_a_cancellation_is_an_echo() {
    #[derive(thiserror::Error)]
    #[error(transparent)]
    struct Report(anyhow::Error);
    impl Debug for Report {
        fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
            Debug::fmt(&self.0, f)
        }
    }

    let _log = Log::start();
    let report = || Report(cancelled().into());
    assert_eq!(kinds_after_cancel(report()).await, [ErrorKind::Cancelled]);
    assert!(is_an_echo_in_a_retry(report()).await);
}

#[tokio::test(start_paused = true)]
async fn a_report_type_with_a_message_of_its_own_is_a_failure_once_it_is_boxed() {
    #[derive(thiserror::Error)]
    #[error("the flush was cut short")]
    struct Report(Box<Cancelled>);
    impl Debug for Report {
        fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
            Debug::fmt(&self.0, f)
        }
    }

    let _log = Log::start();
    let report = || Report(cancelled().into());
    assert_eq!(kinds_after_cancel(report()).await, [ErrorKind::Cancelled]);
    let boxed = BoxError::from(report());
    assert_eq!(kinds_after_cancel(boxed).await, [ErrorKind::Failed]);
}

#[tokio::test(start_paused = true)]
async fn in_work_that_is_not_cancelled_the_same_error_is_a_failure() {
    let _log = Log::start();
    for way in WAYS {
        for error in [BoxError::from(cancelled()), stopped().await.into()] {
            let kind = match fail(way, error).await {
                OwnedOrShared::Owned(error) => error.kind(),
                OwnedOrShared::Shared(error) => error.kind(),
            };
            assert_eq!(kind, ErrorKind::Failed, "{way:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_whose_tasks_only_echo_it_succeeds() {
    let (log, _guard) = Log::start();
    let group: TaskGroup = TaskGroup::new();
    group.spawn_graceful(ms(50), |ctx| async move { Ok(ctx.run(pending()).await?) });
    sleep(ms(1)).await;
    group.shutdown(ms(100)).await.unwrap();
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn an_echo_does_not_hide_a_siblings_failed_flush() {
    let _log = Log::start();
    let group = || cancelled_group([BoxError::from(cancelled()), "disk full".into()]);
    let waited = group().await.wait().await.unwrap_err();
    let shut_down = group().await.shutdown(ms(100)).await.unwrap_err();
    for error in [waited, shut_down] {
        assert_eq!(kinds(&error), [ErrorKind::Failed]);
        assert_eq!(error.flatten().to_string(), "disk full");
    }
}

#[tokio::test(start_paused = true)]
async fn an_echo_is_not_logged_by_a_dropped_group_or_by_the_log_policy() {
    let (log, _guard) = Log::start();
    drop(cancelled_group([cancelled()]).await);
    let group = builder()
        .on_error(OnError::Log)
        .timeout(ms(5))
        .build::<(), BoxError>();
    group.spawn_graceful(ms(50), |ctx| async move { Ok(ctx.run(pending()).await?) });
    assert_eq!(
        kinds(&group.wait().await.unwrap_err()),
        [ErrorKind::TimedOut]
    );
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn items_entrants_jobs_and_attempts_echo_too() {
    // Each cancels in the poll that returns the echo, so it is not dropped first.
    async fn echo(ctx: Ctx) -> Result<(), BoxError> {
        ctx.cancel();
        Err(ctx.cancelled().await.into())
    }
    async fn check(
        name: &str,
        run: impl AsyncFnOnce(taskgroup::Builder, Ctx) -> Result<(), Error>,
    ) {
        let ctx = Ctx::new();
        let error = run(builder().parent(ctx.clone()), ctx).await.unwrap_err();
        assert_eq!(kinds(&error), [ErrorKind::Cancelled], "{name}");
    }

    let (log, _guard) = Log::start();
    check("map", async |all, ctx| all.for_each([ctx], echo).await).await;
    check("stream", async |all, ctx| {
        all.map_stream(stream::iter([ctx]), echo)
            .next()
            .await
            .unwrap()
    })
    .await;
    check("join", async |all, ctx| {
        all.try_join((echo(ctx), ready(Ok(())))).await.map(drop)
    })
    .await;
    check("race", async |all, ctx| all.race([echo(ctx)]).await).await;
    check("map in place", async |all, ctx| {
        all.in_place().for_each([ctx], echo).await
    })
    .await;
    check("join in place", async |all, ctx| {
        all.in_place()
            .try_join((ready(Ok(())), echo(ctx)))
            .await
            .map(drop)
    })
    .await;
    check("race in place", async |all, ctx| {
        all.in_place().race([echo(ctx)]).await
    })
    .await;
    check("scope's body", async |all, ctx| {
        all.in_place().scope(|_| echo(ctx)).await
    })
    .await;
    check("scope's task", async |all, ctx| {
        all.in_place()
            .scope(|scope| ready(Ok(_ = scope.spawn(echo(ctx)))))
            .await
    })
    .await;
    check("pool", async |all, ctx| {
        let pool = all.pool(1, 1, echo);
        pool.submit(ctx).await.unwrap().await
    })
    .await;
    check("retry", async |_, ctx| {
        Retry::new()
            .parent(ctx.clone())
            .run(|| echo(ctx.clone()))
            .await
    })
    .await;
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn nested_maps_that_time_out_together_name_no_worker() {
    let (log, _guard) = Log::start();
    let parent = Ctx::new().with_timeout(ms(10));
    let outer = builder().parent(parent.clone());
    let item = move |_| {
        let stopped = wait_until_stopped::<BoxError>(Way::Map, parent.clone());
        async { Err::<(), BoxError>(stopped.await.into()) }
    };
    let error = outer.map(0..3, item).await.unwrap_err();
    assert_eq!(kinds(&error), [ErrorKind::TimedOut]);
    assert!(!format!("{error:?}").contains("worker"), "{error:?}");
    assert_eq!(log.count("worker"), 0, "{}", log.text());
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn a_job_submitted_with_no_span_does_not_run_in_the_span_that_made_the_pool() {
    let _log = Log::start();
    let current = |()| async { Done::Ok(Span::current().id()) };
    let pool = tracing::info_span!("request").in_scope(|| WorkerPool::new(1, 1, current));
    assert_eq!(pool.submit(()).await.unwrap().await.unwrap(), None);
}
