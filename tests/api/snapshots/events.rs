//! The `path` of an event about a failure.

use std::future::pending;

use taskgroup::{OnError, Retry};

use super::trees::*;
use crate::support::*;

/// Runs `work` to its end in the task "beta" of the group "tenants".
async fn in_beta<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    let group: Group<T> = named("tenants").build();
    group.named("beta").spawn(async { Ok(work.await) });
    group.wait().await.unwrap().remove(0)
}

async fn fail() -> Done {
    Err("bad")
}

#[tokio::test(start_paused = true)]
async fn a_logged_failure_has_its_path_without_the_owners_that_have_no_name() {
    let (log, _guard) = Log::start();
    in_beta(async {
        let logging = || builder().on_error(OnError::Log);
        let (with, without): (Group, Group) =
            (logging().name("pipeline").build(), logging().build());
        with.named("store").spawn(fail());
        without.named("fetch").spawn(fail());
        _ = (with.wait().await, without.wait().await);
        _ = logging().name("map").for_each([()], |()| fail()).await;
        _ = logging()
            .name("call")
            .in_place()
            .for_each([()], |()| fail())
            .await;
    })
    .await;
    for path in ["pipeline/store", "fetch", "map/#0", "call/#0"] {
        log.assert_line_with(&["ERROR", &format!(r#"path="tenants/beta/{path}""#)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_that_is_logged_after_its_tree_has_gone_still_has_its_path() {
    let (log, _guard) = Log::start();
    let group = in_beta(async {
        let group: Group = named("pipeline").build();
        group.named("store").spawn(fail());
        group
            .named("fetch")
            .spawn_graceful(ms(100), |_| after(1, Err("worse")));
        after(10, Ok(group)).await.unwrap()
    });
    drop(group.await.wait().await);
    log.assert_line_with(&["never read", r#"path="tenants/beta/pipeline/fetch""#]);

    let group = in_beta(async {
        let group: Group = named("pipeline").build();
        group.named("store").spawn(fail());
        after(10, Ok(group)).await.unwrap()
    });
    drop(group.await);
    log.assert_line_with(&["ERROR", r#"path="tenants/beta/pipeline/store""#]);
}

#[tokio::test(start_paused = true)]
async fn retries_and_timeouts_have_their_paths() {
    let (log, _guard) = Log::start();
    in_beta(async {
        _ = Retry::new().name("fetch").run(fail).await;
        _ = named("map")
            .timeout(ms(5))
            .for_each([()], |()| pending::<Done>())
            .await;
        let group: Group = builder().task_timeout(ms(5)).on_error(OnError::Log).build();
        group.named("plain").spawn(pipeline());
        group
            .named("graceful")
            .spawn_graceful(ms(1), |_| pipeline());
        _ = group.wait().await;
    })
    .await;
    log.assert_line_with(&["retrying", r#"path="tenants/beta/fetch/#1""#]);
    log.assert_line_with(&["timed out", r#"path="tenants/beta/map""#]);
    for task in ["plain", "graceful"] {
        let path = format!(r#"path="tenants/beta/{task}""#);
        log.assert_line_with(&[
            "ERROR",
            &path,
            &format!("unfinished: {task}/pipeline/store"),
        ]);
    }
}

#[tokio::test(start_paused = true)]
async fn flattening_an_error_that_holds_paths_logs_no_lost_failure() {
    let (log, _guard) = Log::start();
    let attempt = async || -> Result<(), taskgroup::BoxError> {
        Ok(builder()
            .timeout(ms(5))
            .for_each([()], |()| pipeline())
            .await?)
    };
    let error = Retry::new().timeout(ms(20)).run(attempt).await.unwrap_err();
    assert_eq!(error.others().len(), 1);
    drop(error.flatten());
    log.assert_no_warning_or_error();
}
