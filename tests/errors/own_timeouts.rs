//! A timeout is an echo only if the work's own context has expired.

use std::future::{pending, ready};
use std::io;
use std::time::Duration;

use taskgroup::{BoxError, Ctx, Error, ErrorKind, Lifecycle, Retry, TaskGroup};
use tokio::time::sleep;

use super::echoes::{is_an_echo_in_a_retry, kinds_after_cancel};
use super::failures::*;
use crate::support::*;

/// Sees the stop, and then runs out of a time limit of its own.
async fn slow_flush(ctx: Ctx) -> Result<(), BoxError> {
    ctx.cancelled().await;
    Ctx::new().with_timeout(ms(10)).run(pending::<()>()).await?;
    Ok(())
}

async fn unrelated_timeout(way: Way) -> Error<AppError> {
    wait_until_stopped(way, Ctx::new().with_timeout(ms(1))).await
}

#[test]
fn a_flush_that_runs_out_of_its_own_time_fails_the_shutdown() {
    let _log = Log::start();
    on_both_flavours(async || {
        let (group, started): (TaskGroup, _) = (TaskGroup::new(), Ctx::new());
        let signal = started.clone();
        group.spawn_graceful(Duration::MAX, move |ctx| {
            signal.cancel();
            slow_flush(ctx)
        });
        started.cancelled().await;
        let error = group.shutdown(Duration::MAX).await.unwrap_err();
        assert_eq!(kinds(&error), [ErrorKind::Failed]);
    });
}

#[tokio::test(start_paused = true)]
async fn it_fails_a_service_too() {
    let _log = Log::start();
    let service = Lifecycle::new().run(sleep(ms(5)), async |stages| {
        stages.add("store").spawn_graceful(ms(100), slow_flush);
        Ok(())
    });
    assert_eq!(kinds(&service.await.unwrap_err()), [ErrorKind::Failed]);
}

#[tokio::test(start_paused = true)]
async fn it_is_a_failure_in_a_task_that_was_cancelled_alone() {
    let _log = Log::start();
    let group: TaskGroup = TaskGroup::new();
    let id = group.spawn_graceful(ms(100), slow_flush).unwrap();
    sleep(ms(1)).await;
    group.cancel_task(id);
    assert_eq!(kinds(&group.wait().await.unwrap_err()), [ErrorKind::Failed]);
}

#[tokio::test(start_paused = true)]
async fn it_is_a_failure_in_a_supervised_run() {
    let _log = Log::start();
    let ctx = Ctx::new();
    let run = |own| {
        ctx.cancel();
        slow_flush(own)
    };
    let error = Retry::new().supervise(ctx.clone(), run).await.unwrap_err();
    assert_eq!(kinds(&error), [ErrorKind::Failed]);
}

#[tokio::test(start_paused = true)]
async fn an_unrelated_timeout_is_a_failure_in_every_wrapper() {
    async fn check<E: TaskError>(way: Way, wrap: fn(Error<AppError>) -> E) {
        let kinds = kinds_after_cancel(wrap(unrelated_timeout(way).await)).await;
        assert_eq!(kinds, [ErrorKind::Failed], "{way:?}");
        assert!(!is_an_echo_in_a_retry(wrap(unrelated_timeout(way).await)).await);
    }
    let _log = Log::start();
    for way in waits() {
        check(way, |error| error).await;
        check(way, BoxError::from).await;
        check(way, io::Error::from).await;
        check(way, |error| anyhow::Error::from(error).context("flushing")).await;
    }
}

#[tokio::test(start_paused = true)]
async fn it_is_a_failure_in_items_jobs_and_attempts() {
    // Cancels in the poll that returns the timeout, so it is not dropped first.
    async fn flush(ctx: Ctx) -> Result<(), BoxError> {
        let timeout = unrelated_timeout(Way::Group).await;
        ctx.cancel();
        Err(timeout.into())
    }
    async fn check(run: impl AsyncFnOnce(taskgroup::Builder, Ctx) -> Result<(), Error>) {
        let ctx = Ctx::new();
        let error = run(builder().parent(ctx.clone()), ctx).await.unwrap_err();
        assert_eq!(error.into_task_errors().len(), 1);
    }

    let _log = Log::start();
    check(async |all, ctx| all.for_each([ctx], flush).await).await;
    check(async |all, ctx| all.race([flush(ctx)]).await).await;
    check(async |all, ctx| all.try_join((flush(ctx), ready(Ok(())))).await.map(drop)).await;
    check(async |all, ctx| all.in_place().for_each([ctx], flush).await).await;
    check(async |all, ctx| all.in_place().scope(|_| flush(ctx)).await).await;
    check(async |all, ctx| {
        let pool = all.pool(1, 1, flush);
        pool.submit(ctx).await.unwrap().await
    })
    .await;
    check(async |_, ctx| Retry::new().parent(&ctx).run(|| flush(ctx.clone())).await).await;
}

/// Passes on the timeout of an inner group, whose task goes on until after the time is up.
async fn passes_its_timeout_on(ctx: Ctx) -> Result<(), BoxError> {
    let inner: TaskGroup = builder().parent(ctx).build();
    inner.spawn_graceful(ms(100), |_| async { Ok(after(20, Ok(())).await?) });
    let error = inner.wait().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    Err(error.into())
}

#[tokio::test(start_paused = true)]
async fn the_works_own_timeout_is_an_echo_even_after_another_cancellation() {
    let (log, _guard) = Log::start();
    for is_cancelled_first in [false, true] {
        for limit in ["deadline", "inherited deadline", "task timeout", "wait"] {
            let settings = match limit {
                "deadline" => builder().timeout(ms(10)),
                "inherited deadline" => builder().parent(Ctx::new().with_timeout(ms(10))),
                "task timeout" => builder().task_timeout(ms(10)),
                _ => builder(),
            };
            let group: TaskGroup = settings.build();
            group.spawn_graceful(ms(100), passes_its_timeout_on);
            sleep(ms(1)).await;
            if is_cancelled_first {
                group.cancel();
            }
            let wait = if limit == "wait" { ms(10) } else { ms(1000) };
            let error = group.wait_timeout(wait).await.unwrap_err();
            assert_eq!(kinds(&error), [ErrorKind::TimedOut], "{limit}: {error:?}");
        }
    }
    log.assert_no_warning_or_error();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn it_is_an_echo_when_busy_workers_make_the_timer_late() {
    let _log = Log::start();
    for _ in 0..20 {
        let group: TaskGroup = builder().timeout(ms(5)).build();
        for _ in 0..2 {
            group.spawn_graceful(Duration::MAX, |ctx| async move {
                while !ctx.is_cancelled() {
                    std::hint::spin_loop();
                }
                Err(ctx.cancelled().await.into())
            });
        }
        assert_eq!(
            kinds(&group.wait().await.unwrap_err()),
            [ErrorKind::TimedOut]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_passes_on_the_deadline_of_its_retry_has_not_failed() {
    let _log = Log::start();
    let ctx = Ctx::new().with_timeout(ms(5));
    let mut attempts = Retry::new().parent(&ctx).start();
    let timeout = BoxError::from(ctx.cancelled().await);
    let error = attempts.back_off(timeout).await.unwrap_err();
    assert_eq!(kinds(&error), [ErrorKind::TimedOut]);
}
