//! A real failure that comes second, behind a sibling's reaction to it, is read or logged.

use std::future::ready;

use taskgroup::{BoxError, Ctx, Error, Lifecycle, OnError, TaskGroup};
use tokio::sync::mpsc;
use tokio::time::sleep;

use super::failures::*;
use crate::support::*;

const EVENT: &str = "other failures were never read";

/// "channel closed" comes first, and then "disk full" and "rollback failed".
fn spawn_three_failures(group: &taskgroup::Spawner<(), &'static str>) {
    group.named("fetch").spawn(after(1, Err("channel closed")));
    group
        .named("store")
        .spawn_graceful(ms(50), |_| after(2, Err("disk full")));
    group.spawn_graceful(ms(50), |_| after(3, Err("rollback failed")));
}

async fn three_failures(settings: taskgroup::Builder) -> Error<&'static str> {
    let group: Group = settings.name("pipeline").build();
    spawn_three_failures(&group.spawner());
    group.wait().await.unwrap_err()
}

#[tokio::test(start_paused = true)]
async fn one_warning_gives_the_number_of_unread_failures_and_the_first() {
    let (log, _guard) = Log::start();
    let error = anyhow::Error::from(three_failures(builder()).await);
    assert!(!format!("{error:#}").contains("disk full"));
    log.assert_no_warning_or_error();
    drop(error);
    let names = r#"group="pipeline" task="store""#;
    log.assert_line_with(&["WARN", EVENT, names, "disk full", "count=2"]);
    assert_eq!(log.count("WARN") + log.count("ERROR"), 1);
}

#[tokio::test(start_paused = true)]
async fn failures_that_were_read_printed_or_logged_give_no_warning() {
    let uses: [fn(Error<&'static str>); 6] = [
        |error| _ = error.others(),
        |error| _ = format!("{error:?}"),
        |error| _ = format!("{:?}", BoxError::from(error)),
        |error| _ = error.into_task_errors(),
        |error| _ = error.into_task_error(),
        |error| _ = error.flatten_with(|_| "other"),
    ];
    let (log, _guard) = Log::start();
    for use_it in uses {
        use_it(three_failures(builder()).await);
    }
    assert_eq!(log.count(EVENT), 0, "{}", log.text());
}

#[tokio::test(start_paused = true)]
async fn a_group_that_goes_on_after_a_failure_gives_no_warning() {
    let (log, _guard) = Log::start();
    drop(three_failures(builder().on_error(OnError::Continue)).await);
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn a_missed_deadline_among_the_others_is_not_a_hidden_failure() {
    let (log, _guard) = Log::start();
    let group: Group = builder().timeout(ms(5)).build();
    group.spawn(after(1, Err("first")));
    group.spawn_graceful(ms(50), |_| after(10, Ok(())));
    let error = group.wait().await.unwrap_err();
    assert!(error.to_string().ends_with("(and 1 other failure)"));
    drop(error);
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn the_source_of_a_timeout_counts_as_read_once_it_is_printed() {
    let timed_out = async |failures: &[&'static str]| {
        let group: Group = builder().timeout(ms(1)).build();
        for (delay, &failure) in (2..).zip(failures) {
            group.spawn_graceful(ms(50), move |_| after(delay, Err(failure)));
        }
        anyhow::Error::from(group.wait().await.unwrap_err())
    };
    let (log, _guard) = Log::start();
    assert!(format!("{:#}", timed_out(&["shown"]).await).ends_with("shown"));
    log.assert_no_warning_or_error();
    assert!(format!("{:#}", timed_out(&["shown", "hidden"]).await).ends_with("shown"));
    log.assert_line_with(&[EVENT, "hidden", "count=1"]);
    drop(timed_out(&["unprinted"]).await);
    log.assert_line_with(&[EVENT, "unprinted", "count=1"]);
}

#[tokio::test(start_paused = true)]
async fn the_source_of_an_inner_timeout_counts_as_read_only_once_an_outer_error_prints_it() {
    async fn check<E: TaskError + std::fmt::Display>(wrap: fn(Error<&'static str>) -> E) {
        let prints: [fn(&Error<E>) -> String; 4] = [
            |_| String::new(),
            |error| format!("{error}"),
            |error| format!("{error:#}"),
            |error| format!("{error:?}"),
        ];
        for print in prints {
            let (log, _guard) = Log::start();
            let inner: Group = builder().timeout(ms(1)).build();
            inner.spawn_graceful(ms(50), |_| after(2, Err("flush failed")));
            let shown = print(&db_fails(wrap(inner.wait().await.unwrap_err())).await);
            let is_hidden = !shown.contains("flush failed");
            assert_eq!(log.count(EVENT), usize::from(is_hidden), "{shown}");
        }
    }
    check(|error| error).await;
    check(BoxError::from).await;
    check(std::io::Error::other).await;
    check(anyhow::Error::from).await;
    check(|error| BoxError::from(anyhow::Error::from(error).context("saving"))).await;
}

#[tokio::test(start_paused = true)]
async fn passing_through_outer_work_does_not_count_as_reading() {
    #[derive(thiserror::Error)]
    #[error("the pipeline failed")]
    struct ByHand(Error<&'static str>);
    impl std::fmt::Debug for ByHand {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            write!(f, "pipeline: {:?}", self.0)
        }
    }

    for way in WAYS {
        let (log, _guard) = Log::start();
        let inner = async || three_failures(builder()).await;
        drop(fail(way, anyhow::Error::from(inner().await)).await);
        drop(fail(way, ByHand(inner().await)).await);
        // A shared load lets go of its error a moment after its caller has it.
        sleep(ms(1)).await;
        assert_eq!(log.count(EVENT), 2, "{way:?}");

        let outer = db_fails(BoxError::from(inner().await)).await;
        assert!(format!("{outer:?}").contains("disk full"));
        drop(outer);
        assert_eq!(log.count(EVENT), 2, "{way:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_that_flattening_leaves_among_the_others_is_logged_if_unread() {
    let (log, _guard) = Log::start();
    let group: TaskGroup = TaskGroup::new();
    group.spawn_graceful(ms(50), |_| async {
        sleep(ms(2)).await;
        panic!("second")
    });
    group.spawn(async { panic!("first") });
    let error = group.wait().await.unwrap_err().flatten();
    log.assert_no_warning_or_error();
    drop(error);
    log.assert_line_with(&[EVENT, "second", "count=1"]);
}

#[tokio::test(start_paused = true)]
async fn a_call_in_place_and_a_service_warn_too() {
    let (log, _guard) = Log::start();
    let tasks = (hold::<()>(Bomb), after::<()>(1, Err("first")));
    drop(builder().in_place().try_join(tasks).await);
    log.assert_line_with(&[EVENT, "bang"]);

    let service = Lifecycle::new().run(std::future::pending::<()>(), |stages| {
        spawn_three_failures(&stages.add("pipeline"));
        ready(Ok(()))
    });
    drop(service.await);
    log.assert_line_with(&[EVENT, "disk full", "count=2"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_pipelines_real_failure_is_logged_if_the_closed_channel_comes_first() {
    async fn pipeline() -> anyhow::Result<()> {
        let group = TaskGroup::<(), anyhow::Error>::new();
        let (sender, mut receiver) = mpsc::channel(1);
        group.named("fetch").spawn(async move {
            loop {
                sender.send(()).await?;
            }
        });
        group.named("store").spawn(async move {
            receiver.recv().await;
            drop(receiver);
            // As if the thread were held up between closing the channel and returning the error.
            let ctx = Ctx::current();
            tokio::task::block_in_place(|| futures::executor::block_on(ctx.cancelled()));
            anyhow::bail!("disk full")
        });
        group.wait().await?;
        Ok(())
    }

    let (log, _guard) = Log::start();
    let shown = format!("{:#}", pipeline().await.unwrap_err());
    assert!(shown.contains("channel closed"), "{shown}");
    log.assert_line_with(&[EVENT, "disk full"]);
}
