//! The root cause shows exactly once, whatever the error's type and however deep it was.

use std::borrow::Cow;
use std::convert::Infallible;
use std::io;

use taskgroup::{BoxError, Error};
use tokio::net::TcpSocket;

use super::failures::*;
use crate::support::*;

#[track_caller]
fn assert_root_once(text: &str, case: &str) {
    let count = text.to_lowercase().matches("connection refused").count();
    assert_eq!(count, 1, "{case}: {text}");
}

fn assert_root_once_in_every_form<E: TaskError>(error: &Error<E>, case: &str) {
    assert_root_once(&chain(error).join("\n"), case);
    assert_root_once(&format!("{error:#}"), case);
    assert_root_once(&format!("{error:?}"), case);
}

/// What a task returns when it applies `?` to the error of an inner group.
trait Outer: TaskError + Sized {
    fn from_inner<E: TaskError>(error: Error<E>) -> Self;

    fn after_checking<E: TaskError>(failure: OwnedOrShared<E>, case: &str) -> Self {
        match failure {
            OwnedOrShared::Owned(error) => {
                assert_root_once_in_every_form(&error, case);
                Self::from_inner(error)
            }
            OwnedOrShared::Shared(error) => {
                assert_root_once_in_every_form(&error, case);
                Self::from_inner(error)
            }
        }
    }
}

impl Outer for BoxError {
    fn from_inner<E: TaskError>(error: Error<E>) -> Self {
        error.into()
    }
}

impl Outer for io::Error {
    fn from_inner<E: TaskError>(error: Error<E>) -> Self {
        error.into()
    }
}

impl Outer for anyhow::Error {
    fn from_inner<E: TaskError>(error: Error<E>) -> Self {
        Self::from(error).context("loading the page")
    }
}

impl Outer for AppError {
    fn from_inner<E: TaskError>(error: Error<E>) -> Self {
        Self::Boxed(error.into())
    }
}

impl Outer for String {
    fn from_inner<E: TaskError>(error: Error<E>) -> Self {
        format!("{error:#}")
    }
}

async fn three_deep<O: Outer, E: TaskError>(way: Way, error: E) -> O {
    let case = |depth| format!("{way:?} in {}, {depth} deep", std::any::type_name::<O>());
    let mut outer = O::after_checking(fail(way, error).await, &case(1));
    for depth in 2..=3 {
        outer = O::after_checking(fail(way, outer).await, &case(depth));
    }
    outer
}

async fn check_question_mark<E: TaskError>(make: impl AsyncFn() -> E) {
    let (log, _guard) = Log::start();
    for way in WAYS {
        let case = format!("{way:?}");
        let boxed: BoxError = three_deep(way, make().await).await;
        assert_root_once(&chain(&*boxed).join("\n"), &case);
        let io: io::Error = three_deep(way, make().await).await;
        assert_root_once(&chain(&io).join("\n"), &case);
        let anyhow: anyhow::Error = three_deep(way, make().await).await;
        assert_root_once(&format!("{anyhow:#}"), &case);
        let own: AppError = three_deep(way, make().await).await;
        assert_root_once(&chain(&own).join("\n"), &case);
        assert_root_once(&three_deep::<String, _>(way, make().await).await, &case);
    }
    let text = log.text();
    let events = text.lines().filter(|line| line.contains("task failed"));
    assert!(
        events
            .inspect(|line| assert_root_once(line, "event"))
            .count()
            > 0
    );
    log.assert_no_warning_or_error();
}

/// `show` gives an error's messages, which `flatten` must leave as they were at every depth.
async fn check_flatten<E: TaskError>(
    mut error: E,
    flatten: fn(Error<E>) -> E,
    show: fn(&E) -> String,
) -> E {
    let _log = Log::start();
    let before = show(&error);
    assert_root_once(&before, "before");
    for way in WAYS.into_iter().filter(|way| *way != Way::SingleFlight) {
        for _depth in 1..=3 {
            let OwnedOrShared::Owned(failure) = fail(way, error).await else {
                unreachable!("only `SingleFlight` shares its error");
            };
            error = flatten(failure);
            assert_eq!(show(&error), before, "{way:?}");
        }
    }
    error
}

/// The error of a request to a port that is ours, and on which nothing listens.
async fn refused_request() -> reqwest::Error {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let url = format!("http://{}/", socket.local_addr().unwrap());
    let client = reqwest::Client::builder().no_proxy();
    let client = client.tls_built_in_root_certs(false).build().unwrap();
    client.get(url).send().await.unwrap_err()
}

#[tokio::test(start_paused = true)]
async fn a_boxed_errors_root_cause_shows_once() {
    check_question_mark(async || BoxError::from(query_failed())).await;
    let error = BoxError::from(query_failed());
    let error = check_flatten(error, Error::flatten, |error| chain(&**error).join("\n")).await;
    assert!(error.is::<AppError>());
}

#[tokio::test(start_paused = true)]
async fn an_io_errors_root_cause_shows_once() {
    check_question_mark(async || io::Error::other(query_failed())).await;
    let error = io::Error::other(query_failed());
    let error = check_flatten(error, Error::flatten, |error| chain(error).join("\n")).await;
    assert!(error.downcast::<AppError>().is_ok());
}

#[tokio::test(start_paused = true)]
async fn an_anyhow_errors_root_cause_shows_once() {
    let make = || anyhow::Error::from(query_failed()).context("loading the user");
    check_question_mark(async || make()).await;
    let error = check_flatten(make(), Error::flatten, |error| format!("{error:#}")).await;
    assert!(error.is::<AppError>());
}

#[tokio::test(start_paused = true)]
async fn so_does_that_of_an_anyhow_error_in_a_box_or_an_enum() {
    let make = || anyhow::anyhow!("connection refused").context("query failed");
    check_question_mark(async || BoxError::from(make())).await;
    check_question_mark(async || AppError::Anyhow(make())).await;
}

#[tokio::test(start_paused = true)]
async fn an_enums_root_cause_shows_once() {
    check_question_mark(async || query_failed()).await;
    let error = check_flatten(query_failed(), Error::flatten, |error| {
        chain(error).join("\n")
    })
    .await;
    assert!(matches!(error, AppError::Query(_)));
}

#[tokio::test(start_paused = true)]
async fn so_does_one_that_the_message_quotes() {
    #[derive(Debug, thiserror::Error)]
    #[error("query failed: {0}")]
    struct Quoting(#[from] io::Error);

    let make = || Quoting(io::Error::other("connection refused"));
    check_question_mark(async || make()).await;
    check_question_mark(async || BoxError::from(make())).await;
}

#[tokio::test]
async fn a_refused_requests_root_cause_shows_once() {
    check_question_mark(refused_request).await;
    check_question_mark(async || BoxError::from(refused_request().await)).await;
    let flatten =
        |error: Error<_>| error.flatten_with(|other: Error<Infallible>| panic!("{other}"));
    let _log = Log::start();
    let error = check_flatten(refused_request().await, flatten, |error| {
        chain(error).join("\n")
    })
    .await;
    assert!(error.is_connect());
}

#[tokio::test(start_paused = true)]
async fn a_strings_root_cause_shows_once() {
    let make = || "query \"users\" failed:\tconnection refused".to_owned();
    check_question_mark(async || make()).await;
    check_flatten(make(), Error::flatten, String::clone).await;
}

#[tokio::test(start_paused = true)]
async fn so_does_that_of_our_own_error_as_a_tasks_error() {
    let _log = Log::start();
    for way in WAYS {
        let inner = db_fails(db_fails(BoxError::from(query_failed())).await).await;
        BoxError::after_checking(fail(way, inner).await, &format!("{way:?}"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_long_string_shows_once_and_is_not_its_own_cause() {
    async fn check<E: TaskError>(make: impl Fn() -> E) {
        for way in WAYS {
            let case = format!("{way:?} with {}", std::any::type_name::<E>());
            let error = BoxError::after_checking(fail(way, make()).await, &case);
            assert!(error.source().is_none(), "{case}");
        }
    }

    let _log = Log::start();
    for filler in ["x", "é", "\"\n"] {
        let text = format!("connection refused {}", filler.repeat(20_000));
        check(|| text.clone()).await;
        check(|| Box::<str>::from(&*text)).await;
        check(|| Cow::<str>::from(text.clone())).await;
        check(|| BoxError::from(&*text)).await;
    }
}
