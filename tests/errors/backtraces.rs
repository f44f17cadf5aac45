//! Resolving a backtrace blocks the thread, and keeps megabytes of debug information.

use std::backtrace::BacktraceStatus;
use std::future::ready;

use taskgroup::{BoxError, OnError, Retry, TaskGroup};

use super::failures::*;
use crate::support::*;

/// std reads the setting once and keeps what it has resolved, so `test` gets a process of its own.
fn with_backtraces(setting: &str, test: impl Future<Output = ()>) {
    let run = || paused_runtime().block_on(test);
    in_its_own_process_with(&[("RUST_LIB_BACKTRACE", setting)], run);
}

fn typed() -> anyhow::Error {
    anyhow::Error::from(query_failed()).context("loading")
}

#[test]
fn no_event_resolves_a_backtrace() {
    with_backtraces("1", async {
        assert_eq!(typed().backtrace().status(), BacktraceStatus::Captured);
        let (log, _guard) = Log::start();
        let before = heap::bytes();
        let retried = Retry::new().run(|| ready(Err::<(), _>(typed()))).await;
        assert!(retried.unwrap_err().to_string().ends_with("refused"));
        log.assert_line_with(&["retrying", "loading", "connection refused"]);
        for way in WAYS {
            fail(way, typed()).await;
            fail(way, AppError::Anyhow(typed())).await;
            fail(way, BoxError::from(typed())).await;
        }
        let group = TaskGroup::builder().on_error(OnError::Log).build::<(), _>();
        group.spawn(ready(Err(typed())));
        group.wait().await.unwrap();
        log.assert_line_with(&["ERROR", "loading", "connection refused"]);

        let text = || anyhow::anyhow!("connection refused").context("loading");
        let retried = Retry::new().run(|| ready(Err::<(), _>(text()))).await;
        let printed = format!("{:?}", retried.unwrap_err());
        assert!(
            printed.ends_with("loading: connection refused"),
            "{printed}"
        );

        let kept = heap::bytes() - before;
        assert!(kept < 500_000, "{kept} bytes were kept");
    });
}

#[test]
fn without_backtraces_a_retrys_event_has_every_message() {
    with_backtraces("0", async {
        let (log, _guard) = Log::start();
        let error = || typed().context("two\n\nStack backtrace: lines");
        _ = Retry::new().run(|| ready(Err::<(), _>(error()))).await;
        log.assert_line_with(&[
            "retrying",
            "lines: loading: query failed: connection refused",
        ]);
    });
}
