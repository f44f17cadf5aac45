//! How failures read, convert, and reach `tracing`.

use std::future::pending;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use taskgroup::{Error, OnError, TaskGroup};
use tokio::time::sleep;
use tracing::subscriber::DefaultGuard;

const MS: Duration = Duration::from_millis(1);

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl Log {
    fn start() -> (Self, DefaultGuard) {
        let log = Self::default();
        let writer = log.clone();
        let subscriber = tracing_subscriber::fmt()
            .with_max_level(tracing::Level::DEBUG)
            .with_writer(move || writer.clone());
        (log, tracing::subscriber::set_default(subscriber.finish()))
    }

    #[track_caller]
    fn assert_line_with(&self, parts: &[&str]) {
        let text = String::from_utf8(self.0.lock().unwrap().clone()).unwrap();
        let found = text
            .lines()
            .any(|line| parts.iter().all(|part| line.contains(part)));
        assert!(found, "no line with {parts:?} in:\n{text}");
    }
}

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

async fn two_failures() -> Error<io::Error> {
    let group: TaskGroup<(), _> = TaskGroup::builder().on_error(OnError::Continue).build();
    group
        .named("db")
        .spawn(async { Err(io::Error::new(io::ErrorKind::NotFound, "first")) });
    group.spawn(async { Err(io::Error::other("second")) });
    group.wait().await.unwrap_err()
}

#[tokio::test(start_paused = true)]
async fn the_message_names_the_task_and_counts_the_others() {
    let _log = Log::start();
    let error = two_failures().await;
    assert_eq!(
        error.to_string(),
        r#"task "db" failed: first (and 1 other failure)"#
    );
    assert!(error.others()[0].to_string().contains(file!()));
    assert_eq!(io::Error::from(error).kind(), io::ErrorKind::NotFound);
}

#[tokio::test(start_paused = true)]
async fn conversions_keep_the_own_error_and_log_what_they_discard() {
    for convert in [Error::flatten, |error: Error<_>| {
        error.into_task_error().unwrap()
    }] {
        let (log, _guard) = Log::start();
        let own: io::Error = convert(two_failures().await);
        assert_eq!(own.to_string(), "first");
        log.assert_line_with(&["ERROR", "second"]);
    }
}

#[tokio::test(start_paused = true)]
async fn timeouts_and_overrun_graces_are_events_with_names() {
    let (log, _guard) = Log::start();
    let group: TaskGroup<(), io::Error> = TaskGroup::builder().name("jobs").timeout(MS).build();
    group.named("slow").spawn_graceful(MS, |_| pending());
    let error = group.wait().await.unwrap_err();
    log.assert_line_with(&[r#"group="jobs""#, "timed out waiting for", "slow"]);
    log.assert_line_with(&[r#"group="jobs""#, r#"task="slow""#, "grace"]);
    assert_eq!(error.flatten().kind(), io::ErrorKind::TimedOut);
}

#[tokio::test(start_paused = true)]
async fn failures_before_and_after_a_drop_are_logged() {
    let (log, _guard) = Log::start();
    let group: TaskGroup = TaskGroup::builder().on_error(OnError::Continue).build();
    group.spawn(async { Err("before".into()) });
    group.spawn_graceful(Duration::MAX, |ctx| async move {
        ctx.cancelled().await;
        Err("after".into())
    });
    sleep(MS).await;
    drop(group);
    sleep(MS).await;
    log.assert_line_with(&["ERROR", "before"]);
    log.assert_line_with(&["ERROR", "after"]);
}

#[tokio::test(start_paused = true)]
async fn the_log_policy_logs_a_name_as_data() {
    let (log, _guard) = Log::start();
    let group: TaskGroup = TaskGroup::builder().on_error(OnError::Log).build();
    group
        .named("two\nlines")
        .spawn(async { Err("boom".into()) });
    assert_eq!(group.wait().await.unwrap(), []);
    log.assert_line_with(&["ERROR", r#"task="two\nlines""#, "boom"]);
}

#[tokio::test(start_paused = true)]
async fn a_queued_task_runs_in_the_span_of_its_spawn() {
    let _log = Log::start();
    let group: TaskGroup<_> = TaskGroup::builder().limit(1).build();
    let spans = [tracing::info_span!("first"), tracing::info_span!("second")];
    for span in &spans {
        span.in_scope(|| group.spawn(async { Ok(tracing::Span::current().id().unwrap()) }));
    }
    assert_eq!(
        group.wait().await.unwrap(),
        spans.map(|span| span.id().unwrap())
    );
}
