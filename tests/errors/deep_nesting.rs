//! A failure that passes up through very many groups stays small, and keeps its root cause.

use std::future::ready;
use std::{io, thread};

use futures::FutureExt;
use futures::future::BoxFuture;
use taskgroup::{BoxError, Error, ErrorKind, OnError, Retry, TaskGroup};

use super::failures::*;
use crate::support::*;

const LEVELS: usize = 10_000;
/// The most levels that an error holds whole.
const KEPT: usize = 32;
const ROOT: &str = "connection refused";
const MOST_BYTES: usize = 8000;

#[derive(Debug, thiserror::Error)]
enum Recursive {
    #[error(transparent)]
    Root(AppError),
    #[error(transparent)]
    Nested(Box<Error<Self>>),
}

fn nested(error: Error<Recursive>) -> Recursive {
    Recursive::Nested(Box::new(error))
}

fn refused() -> io::Error {
    io::Error::new(io::ErrorKind::ConnectionRefused, ROOT)
}

fn on_a_small_stack(test: impl AsyncFnOnce() + Send + 'static) {
    let thread = thread::Builder::new().stack_size(2 << 20);
    let thread = thread.spawn(|| paused_runtime().block_on(test()));
    thread.unwrap().join().unwrap();
}

/// Each group's task runs the next group, and the last one's fails with `root`.
fn descend<E: TaskError>(
    levels: usize,
    root: E,
    convert: fn(Error<E>) -> E,
) -> BoxFuture<'static, Error<E>> {
    let run = async move {
        let group = TaskGroup::<(), E>::new();
        match levels {
            1 => group.named("db").spawn(ready(Err(root))),
            _ => (group.named("up"))
                .spawn(async move { Err(convert(descend(levels - 1, root, convert).await)) }),
        };
        group.wait().await.unwrap_err()
    };
    run.boxed()
}

/// Checks every form of the error, and returns `{}`.
fn assert_bounded_with_its_root<E: TaskError>(error: Error<E>) -> String {
    let (log, _guard) = Log::start();
    let (plain, whole, debug) = (
        format!("{error}"),
        format!("{error:#}"),
        format!("{error:?}"),
    );
    let sources = chain(&error).join("\n");
    assert_eq!(error.kind(), ErrorKind::Failed);
    let unseen = builder().on_error(OnError::Log);
    let logs = unseen.in_place().for_each([error], |it| ready(Err(it)));
    logs.now_or_never().unwrap().unwrap();
    for text in [whole, debug, sources, log.text()] {
        assert!(text.len() < MOST_BYTES, "{} bytes", text.len());
        assert_eq!(text.matches(ROOT).count(), 1, "{text}");
    }
    assert!(plain.len() < MOST_BYTES, "{} bytes", plain.len());
    plain
}

#[test]
fn a_boxed_error_passes_up_ten_thousand_groups_and_counts_those_that_it_leaves_out() {
    on_a_small_stack(async || {
        let error = descend(LEVELS, BoxError::from(query_failed()), Into::into).await;
        let message = assert_bounded_with_its_root(error);
        let left_out = LEVELS - 1 - message.matches(r#"task "up""#).count();
        let end = format!(r#"failed: {left_out} more levels: task "db" failed: query failed"#);
        assert!(message.ends_with(&end), "{message}");
    });
}

#[test]
fn an_io_error_passes_up_ten_thousand_groups_and_keeps_its_kind() {
    on_a_small_stack(async || {
        let error = descend(LEVELS, refused(), Into::into).await;
        assert_eq!(error.task_error().unwrap().kind(), refused().kind());
        assert!(assert_bounded_with_its_root(error).ends_with(ROOT));
    });
}

#[test]
fn an_anyhow_error_passes_up_ten_thousand_groups() {
    on_a_small_stack(async || {
        let error = descend(LEVELS, anyhow::anyhow!(ROOT), Into::into).await;
        let message = assert_bounded_with_its_root(error);
        assert_eq!(message.ends_with(ROOT), cfg!(feature = "anyhow"));
    });
}

#[test]
fn an_anyhow_error_with_context_passes_up_ten_thousand_groups() {
    on_a_small_stack(async || {
        let convert = |error| anyhow::Error::from(error).context("loading");
        let error = descend(LEVELS, anyhow::anyhow!(ROOT), convert).await;
        let message = assert_bounded_with_its_root(error);
        assert_eq!(message.ends_with(ROOT), cfg!(feature = "anyhow"));
    });
}

#[test]
fn a_recursive_enum_passes_up_ten_thousand_groups_and_its_debug_form_stays_a_cause() {
    on_a_small_stack(async || {
        let error = descend(LEVELS, Recursive::Root(query_failed()), nested).await;
        let message = assert_bounded_with_its_root(error);
        assert!(message.ends_with(" more levels"), "{message}");
    });
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_work_bounds_the_nesting() {
    for way in WAYS.into_iter().filter(|way| *way != Way::Retry) {
        let mut error = BoxError::from(query_failed());
        for _ in 0..3 * KEPT {
            error = fail(way, error).await.into_anyhow().into();
        }
        let message = assert_bounded_with_its_root(db_fails(error).await);
        assert!(message.contains(" more levels: "), "{way:?}: {message}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_tasks_error_is_replaced_only_past_the_limit() {
    let boxed = async |levels| descend(levels, BoxError::from(ROOT), Into::into).await;
    let is_whole = |error: Error| error.task_error().unwrap().is::<Error>();
    assert!(is_whole(boxed(KEPT + 1).await));
    assert!(!is_whole(boxed(KEPT + 2).await));

    let own = async |levels| descend(levels, Recursive::Root(query_failed()), nested).await;
    assert!(own(KEPT + 1).await.task_error().is_some());
    let error = own(KEPT + 2).await;
    assert!(error.task_error().is_none());
    assert_bounded_with_its_root(error);
}

#[tokio::test(start_paused = true)]
async fn a_retry_gets_a_deep_error_whole_and_the_group_above_it_shortens_that() {
    let deep = BoxError::from(descend(KEPT + 1, BoxError::from(ROOT), Into::into).await);
    let mut attempts = Retry::new().attempts(1).start();
    let error = attempts.back_off(deep).await.unwrap_err();
    assert!(error.task_error().unwrap().is::<Error>());
    let message = db_fails(BoxError::from(error)).await.to_string();
    let expected = format!(r#"task "db" failed: 33 more levels: task "db" failed: {ROOT}"#);
    assert_eq!(message, expected);
}

#[tokio::test(start_paused = true)]
async fn other_failures_in_the_levels_that_are_left_out_are_logged_once() {
    let (log, _guard) = Log::start();
    drop(descend(3 * KEPT, refused(), Into::into).await);
    log.assert_no_warning_or_error();

    let error = descend(3 * KEPT, two_failures().await.into(), io::Error::from).await;
    log.assert_line_with(&["ERROR", "not returned to any caller", "failed: second"]);
    assert!(error.to_string().ends_with("first (and 1 other failure)"));
    drop(error);
    assert_eq!(log.count("ERROR") + log.count("WARN"), 1);
}

#[tokio::test(start_paused = true)]
async fn nesting_through_the_other_failures_is_bounded_too() {
    let (log, _guard) = Log::start();
    let mut error = BoxError::from(ROOT);
    for _ in 0..2 * KEPT {
        let group: TaskGroup = builder().on_error(OnError::Continue).build();
        group.spawn(ready(Err("channel closed".into())));
        group.spawn(ready(Err(error)));
        error = group.wait().await.unwrap_err().into();
    }
    assert!(format!("{error:?}").matches("channel closed").count() <= KEPT + 1);
    log.assert_line_with(&["ERROR", ROOT]);
}
