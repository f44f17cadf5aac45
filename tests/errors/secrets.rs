//! What only `Debug` shows never reaches plain `{}`.

use std::future::ready;
use std::io;

use taskgroup::{BoxError, Retry};

use super::failures::*;
use crate::support::*;

#[derive(Debug, thiserror::Error)]
#[error("login failed")]
struct Login {
    password: &'static str,
}

const LOGIN: Login = Login {
    password: "hunter2",
};

#[track_caller]
fn assert_only_a_cause_has_it(error: &(dyn std::error::Error + 'static), case: &str) {
    let chain = chain(error);
    assert!(!chain[0].contains("hunter2"), "{case}: {}", chain[0]);
    let count = chain.concat().matches("hunter2").count();
    assert_eq!(count, 1, "{case}: {chain:?}");
}

async fn check_every_outer_error(make: impl AsyncFn() -> anyhow::Error) {
    for way in WAYS {
        let outer = [
            fail(way, make().await).await.into_anyhow(),
            fail(way, make().await.context("loading"))
                .await
                .into_anyhow(),
            fail(way, BoxError::from(make().await)).await.into_anyhow(),
            fail(way, io::Error::other(make().await))
                .await
                .into_anyhow(),
            fail(way, AppError::Anyhow(make().await))
                .await
                .into_anyhow(),
            fail(way, BoxError::from(AppError::Anyhow(make().await)))
                .await
                .into_anyhow(),
        ];
        for (index, error) in outer.into_iter().enumerate() {
            let case = format!("{way:?}, wrapper {index}");
            assert_only_a_cause_has_it(&*error, &case);
            assert_only_a_cause_has_it(&db_fails(error).await, &case);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_field_that_the_message_leaves_out_is_in_no_outer_message() {
    let _log = Log::start();
    check_every_outer_error(async || db_fails(LOGIN).await.into()).await;
}

#[tokio::test(start_paused = true)]
async fn nor_is_it_when_the_failure_is_the_source_of_a_timeout() {
    let _log = Log::start();
    let retry = Retry::new().attempts(100).timeout(ms(500));
    let timed_out = async || {
        retry
            .run(|| ready(Err::<(), _>(BoxError::from(LOGIN))))
            .await
            .unwrap_err()
    };
    check_every_outer_error(async || timed_out().await.into()).await;
    check_every_outer_error(async || anyhow::anyhow!(timed_out().await.flatten())).await;
}

#[tokio::test(start_paused = true)]
async fn nor_is_it_when_a_message_asks_our_error_for_its_causes() {
    #[derive(Debug, thiserror::Error)]
    #[error("loading: {0:#}")]
    struct Loading(taskgroup::Error<Login>);

    let _log = Log::start();
    let loading = async || Loading(db_fails(LOGIN).await);
    assert_only_a_cause_has_it(&db_fails(loading().await).await, "own type");
    let below = BoxError::from(anyhow::Error::from(loading().await).context("starting"));
    assert_only_a_cause_has_it(&db_fails(below).await, "as a source");
    assert_only_a_cause_has_it(&db_fails(BoxError::from(loading().await)).await, "boxed");
}
