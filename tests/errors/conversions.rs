//! Taking the task's own error out, and what a timeout keeps when it is converted.

use std::future::{pending, ready};
use std::io;

use taskgroup::{BoxError, Error, ErrorKind, Retry, TaskGroup};

use super::failures::*;
use crate::support::*;

async fn retry_times_out<E: TaskError>(make: fn() -> E) -> Error<E> {
    let retry = Retry::new().attempts(100).timeout(ms(1000));
    let error = retry.run(|| ready(Err::<(), E>(make()))).await.unwrap_err();
    assert_eq!(
        error.to_string(),
        "the operation timed out (and 1 other failure)"
    );
    error
}

/// A timeout with a failure under its others for each of `errors`.
async fn clean_ups_fail<E: TaskError>(errors: impl IntoIterator<Item = E>) -> Error<E> {
    let group = builder().timeout(ms(5)).build::<(), E>();
    for (delay, error) in (10..).zip(errors) {
        group
            .named("flush")
            .spawn_graceful(ms(50), move |_| async move {
                tokio::time::sleep(ms(delay)).await;
                Err(error)
            });
    }
    group.wait().await.unwrap_err()
}

#[tokio::test(start_paused = true)]
async fn a_retry_that_timed_out_says_what_kept_failing() {
    async fn check<E: TaskError + From<Error<std::convert::Infallible>>>(make: fn() -> E) {
        let (log, _guard) = Log::start();
        let texts = [
            format!("{:#}", retry_times_out(make).await),
            format!("{:?}", retry_times_out(make).await),
            format!("{:#}", anyhow::Error::from(retry_times_out(make).await)),
            format!("{:#}", BoxError::from(retry_times_out(make).await)),
            format!("{:#}", retry_times_out(make).await.flatten()),
            format!(
                "{:#}",
                db_fails(retry_times_out(make).await.flatten()).await
            ),
        ];
        for text in texts {
            assert!(text.contains("the operation timed out"), "{text}");
            assert_eq!(text.matches("bad password").count(), 1, "{text}");
        }
        assert_eq!(log.count("ERROR"), 0);
    }
    #[derive(Debug, thiserror::Error)]
    #[error("bad password")]
    struct Denied;

    check(|| BoxError::from("bad password")).await;
    check(|| io::Error::other("bad password")).await;
    check(|| anyhow::Error::from(Denied).context("logging in")).await;
    check(|| AppError::Query(io::Error::other("bad password"))).await;
    check(|| "bad password".to_owned()).await;
}

#[tokio::test(start_paused = true)]
async fn flatten_keeps_a_timeouts_first_failure_and_logs_the_rest() {
    let (log, _guard) = Log::start();
    let error = clean_ups_fail([BoxError::from(query_failed()), "second".into()]).await;
    let causes = [r#"task "flush" failed: query failed"#, "connection refused"];
    assert_eq!(chain(&error)[1..], causes);
    assert_eq!(chain(&*error.flatten())[1..], causes);
    log.assert_line_with(&["ERROR", "second"]);
    assert_eq!(log.count("ERROR"), 1);
}

#[tokio::test(start_paused = true)]
async fn flatten_logs_what_an_inner_group_only_counted() {
    let (log, _guard) = Log::start();
    let _ = clean_ups_fail([io::Error::from(two_failures().await)])
        .await
        .flatten();
    log.assert_line_with(&["ERROR", "second"]);
}

#[tokio::test(start_paused = true)]
async fn a_flattened_timeout_that_is_discarded_logs_the_failure_that_it_kept() {
    let (log, _guard) = Log::start();
    let error = clean_ups_fail(["disk full"]).await;
    error.flatten_with(|other| {
        other
            .into_task_error()
            .map_or("gone", |never| match never {})
    });
    log.assert_line_with(&["ERROR", "timed out", "disk full"]);
}

#[tokio::test(start_paused = true)]
async fn flatten_with_converts_only_what_is_not_a_tasks_error() {
    let _log = Log::start();
    assert_eq!(db_fails(404).await.flatten_with(|_| 500), 404);
    let group = TaskGroup::<(), String>::new();
    group.named("db").spawn(async { panic!("bang") });
    let error = group.wait().await.unwrap_err();
    assert_eq!(
        error.flatten_with(|other| other.to_string()),
        r#"task "db" panicked: bang"#
    );
}

#[tokio::test(start_paused = true)]
async fn try_into_task_error_gives_the_own_error_and_logs_the_others() {
    let (log, _guard) = Log::start();
    let own = two_failures().await.try_into_task_error().unwrap();
    assert_eq!(own.kind(), io::ErrorKind::NotFound);
    log.assert_line_with(&["ERROR", "second"]);
}

#[tokio::test(start_paused = true)]
async fn try_into_task_error_gives_any_other_error_back_whole() {
    let (log, _guard) = Log::start();
    let error = clean_ups_fail(["disk full"])
        .await
        .try_into_task_error()
        .unwrap_err();
    assert_eq!(kinds(&error), [ErrorKind::TimedOut, ErrorKind::Failed]);
    let group: Group = Group::new();
    group.spawn(pending());
    group.cancel();
    let error = group
        .wait()
        .await
        .unwrap_err()
        .try_into_task_error()
        .unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cancelled);
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn into_task_errors_gives_the_last_failure_of_a_retry_that_timed_out() {
    let (log, _guard) = Log::start();
    assert_eq!(retry_times_out(|| 503).await.into_task_errors(), [503]);
    assert_eq!(log.count("ERROR"), 0);
}

#[tokio::test(start_paused = true)]
async fn into_task_errors_gives_them_in_order_and_logs_only_what_it_cannot_give() {
    let (log, _guard) = Log::start();
    let group: Group = Group::new();
    group.spawn(after(1, Err("first")));
    group.spawn_graceful(ms(50), |_| after(2, Err("second")));
    group.spawn_graceful(ms(50), |_| async {
        after(3, Ok(())).await?;
        panic!("bang")
    });
    group.spawn_graceful(ms(50), |_| after(4, Err("third")));
    let errors = group.wait().await.unwrap_err().into_task_errors();
    assert_eq!(errors, ["first", "second", "third"]);
    log.assert_line_with(&["ERROR", "bang"]);
    assert_eq!(log.count("ERROR") + log.count("WARN"), 1);
}
