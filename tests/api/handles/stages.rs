//! Handles to the tasks of a `Lifecycle`'s stages.

use std::future::pending;

use taskgroup::{Lifecycle, OnError, Stages};
use tokio::time::{Instant, sleep};

use super::tasks::*;
use crate::support::*;

#[test]
fn a_start_takes_a_value_from_one_task_and_cancels_another() {
    for_each_kind(async |kind| {
        let (alive, mut port, mut last) = (Alive::default(), None, None);
        let run = Lifecycle::new().run(pending::<()>(), async |stages: Stages| {
            let stage = stages.add_with(builder().name("jobs").limit(1));
            port = Some(kind.spawn(stage.with_handle(), async { Ok(80) }).await?);
            let old = kind.start(stage.with_handle(), alive.guard()).await;
            old.cancel();
            assert_eq!((old.await.is_err(), alive.count()), (true, 0));
            last = Some(kind.start(stage.with_handle(), alive.guard()).await);
            assert!(!stages.stopping().is_cancelled());
            stages.stopping().cancel();
            Ok(())
        });
        run.await.unwrap();
        let last = last.unwrap();
        assert_eq!(
            (port, alive.count(), last.is_finished()),
            (Some(80), 0, true)
        );
        assert!(last.await.is_err());
    });
}

#[test]
fn a_start_that_passes_the_news_of_a_failure_on_adds_no_failure() {
    for_each_kind(async |kind| {
        let run = Lifecycle::new().run(pending::<()>(), async |stages: Stages| {
            let task = stages.add("db").named("connect").with_handle();
            Ok(kind.spawn(task, fail()).await?)
        });
        let expected = r#"task "connect" of group "db" failed: disk full"#;
        assert_eq!(run.await.unwrap_err().to_string(), expected);
    });
}

#[test]
fn a_sibling_in_a_stage_that_passes_the_news_of_a_failure_on_adds_no_failure() {
    for_each_kind(async |kind| {
        for policy in POLICIES {
            let run = Lifecycle::new().run(pending::<()>(), async |stages: Stages| {
                let stage = stages.add_with(builder().name("jobs").on_error(policy));
                let store = stage.named("store").with_handle().spawn(fail());
                _ = kind
                    .spawn(stage.with_handle(), async { Ok(store.await?) })
                    .await;
                stages.stopping().cancel();
                Ok(())
            });
            let expected = r#"task "store" of group "jobs" failed: disk full"#;
            assert_eq!(
                run.await.err().map(|error| error.to_string()).as_deref(),
                (policy != OnError::Log).then_some(expected)
            );
        }
    });
}

#[tokio::test(start_paused = true)]
async fn a_task_of_another_stage_that_passes_the_news_of_a_failure_on_adds_no_failure() {
    let run = Lifecycle::new().run(pending::<()>(), async |stages: Stages| {
        let connect = stages
            .add("db")
            .named("connect")
            .with_handle()
            .spawn(fail());
        let serve = async |_| Ok(connect.await?);
        stages.add("http").spawn_graceful(HOUR, serve);
        stages.on_stop("flush", HOUR, async { Ok(after(10, Ok(())).await?) });
        Ok(())
    });
    let expected = r#"task "connect" of group "db" failed: disk full"#;
    assert_eq!(run.await.unwrap_err().to_string(), expected);
}

#[tokio::test(start_paused = true)]
async fn a_clean_up_gets_the_last_value_of_a_stage_that_stopped_before_it() {
    let ((send, receive), start) = (tokio::sync::oneshot::channel(), Instant::now());
    let run = Lifecycle::new().run(sleep(ms(10)), async |stages: Stages| {
        stages.on_stop("save", HOUR, async {
            let consumer: taskgroup::TaskHandle<u8> = receive.await?;
            assert!(consumer.is_finished());
            assert_eq!(consumer.await?, 7);
            Ok(())
        });
        let consumer = stages
            .add("jobs")
            .with_handle()
            .spawn_graceful(HOUR, async |ctx| {
                let _pipeline = slow_to_stop(30, ());
                ctx.cancelled().await;
                Ok(7)
            });
        send.send(consumer).unwrap();
        Ok(())
    });
    run.await.unwrap();
    assert_eq!(start.elapsed(), ms(40));
}

#[tokio::test(start_paused = true)]
async fn the_stop_timeout_resolves_the_handle_of_a_task_that_ignores_the_stop() {
    let mut handle = None;
    let lifecycle = Lifecycle::new().stop_timeout(ms(50));
    let run = lifecycle.run(sleep(ms(10)), async |stages: Stages| {
        handle = Some(
            stages
                .add("jobs")
                .with_handle()
                .spawn_graceful(HOUR, forever),
        );
        Ok(())
    });
    assert_eq!(
        run.await.unwrap_err().kind(),
        taskgroup::ErrorKind::TimedOut
    );
    assert!(unless_hung(handle.unwrap()).await.is_err());
}
