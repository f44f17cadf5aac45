//! A stage's failures and settings, and stages that are added late.

use std::future::{pending, ready};
use std::pin::pin;

use futures::FutureExt;
use taskgroup::{Ctx, ErrorKind, Lifecycle, OnError};
use tokio::task::yield_now;
use tokio::time::sleep;

use super::timeline::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_stage_whose_task_failed_is_untouched_until_its_turn() {
    let timeline = Timeline::new();
    let result = Lifecycle::new().run(never(), async |stages: Stages| {
        let jobs = timeline.add_stage(&stages, "jobs");
        jobs.named("consumer").spawn(after(5, Err("lost")));
        let (late, stopping) = (timeline.work("late job"), stages.stopping().clone());
        stages.on_stop("flush", GRACE, async move {
            let cause = stopping.cause().unwrap();
            assert_eq!(cause.failed_task().unwrap().name(), Some("consumer"));
            assert!(!jobs.ctx().is_cancelled());
            jobs.spawn(late).unwrap();
            after(20, Ok(())).await
        });
        timeline.add_stage(&stages, "http");
        pending().await
    });
    let expected = r#"task "consumer" of group "jobs" failed: lost"#;
    assert_eq!(result.await.unwrap_err().to_string(), expected);
    assert_eq!(timeline.entries(), ["5 http", "15 late job", "35 jobs"]);
}

#[tokio::test(start_paused = true)]
async fn a_failure_cancels_stopping_although_nothing_polls_the_run() {
    let (send, receive) = std::sync::mpsc::channel();
    let mut run = pin!(Lifecycle::new().run(never(), async |stages: Stages| {
        stages.add("jobs").spawn(after(5, Err("lost")));
        send.send(stages.stopping().clone()).unwrap();
        pending().await
    }));
    assert!(futures::poll!(&mut run).is_pending());
    taskgroup::timeout(GRACE, receive.recv().unwrap().cancelled())
        .await
        .unwrap();
    assert_eq!(run.await.unwrap_err().task_error(), Some(&"lost"));
}

#[tokio::test(start_paused = true)]
async fn failures_come_in_the_order_in_which_they_happened_and_skip_nothing() {
    let timeline = Timeline::new();
    let result = run_for(100, async |stages| {
        timeline.add_clean_up(&stages, "db");
        let (inner, outer) = (stages.add("inner"), stages.add("outer"));
        inner.spawn(after(1, Err("first")));
        outer.spawn_graceful(GRACE, |_| after(2, Err("second")));
        inner.spawn(after(3, Err("third")));
        outer.spawn_graceful(ms(10), |_| pending());
        Ok(())
    });
    let error = result.await.unwrap_err();
    let errors = Vec::from_iter(all_of(&error).map(|error| error.task_error().copied()));
    assert_eq!(errors, [Some("first"), Some("second"), Some("third"), None]);
    assert!(messages(&error)[3].ends_with(r#""outer" did not stop within its grace of 10ms"#));
    assert_eq!(timeline.entries(), ["11 db"]);
}

#[tokio::test(start_paused = true)]
async fn only_the_policy_cancel_begins_the_stop_and_only_log_keeps_nothing() {
    for (policy, ends_at, kept) in [
        (OnError::Cancel, 5, 1),
        (OnError::Continue, 100, 1),
        (OnError::Log, 100, 0),
    ] {
        for way in ["error", "panic", "timeout", "graceful timeout"] {
            let ((log, _guard), timeline) = (Log::start(), Timeline::new());
            let result = run_for(100, async |stages| {
                let settings = builder().name("jobs").on_error(policy);
                let jobs = stages.add_with(settings.task_timeout(ms(5)));
                match way {
                    "error" => jobs.spawn(after(5, Err("lost"))),
                    "panic" => jobs.spawn(async { after(5, Ok(())).await.map(|()| panic!()) }),
                    "timeout" => jobs.spawn(pending()),
                    _ => jobs.spawn_graceful(GRACE, async |ctx| {
                        ctx.cancelled().await;
                        Ok(())
                    }),
                };
                Ok(())
            });
            let result = result.await;
            assert_eq!(timeline.now(), ends_at, "{policy:?}, {way}");
            let returned = result.err().map_or(0, |error| kinds(&error).len());
            assert_eq!(returned, kept, "{policy:?}, {way}");
            assert!(kept == 1 || log.count("ERROR") > 0, "{way}: {}", log.text());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_task_may_pass_on_the_cancellation_of_its_stage_or_of_stopping() {
    for policy in [OnError::Cancel, OnError::Continue, OnError::Log] {
        let (log, _guard) = Log::start();
        let result = Lifecycle::new().run(sleep(ms(5)), async |stages: taskgroup::Stages| {
            let jobs = stages.add_with(builder().on_error(policy));
            jobs.spawn_graceful(GRACE, async |ctx| Ok(ctx.run(pending()).await?));
            let stopping = stages.stopping().clone();
            jobs.spawn(async move { Ok(stopping.run(pending()).await?) });
            stages.on_stop("slow", GRACE, async move {
                sleep(ms(10)).await;
                assert!(!jobs.ctx().is_cancelled());
                Ok(())
            });
            Ok(())
        });
        result.await.unwrap();
        log.assert_no_warning_or_error();
    }
}

#[tokio::test(start_paused = true)]
async fn a_timeout_in_a_stage_whose_turn_has_not_come_is_a_failure() {
    let result = Lifecycle::new().run(sleep(ms(5)), async |stages: taskgroup::Stages| {
        let jobs = stages.add("jobs");
        jobs.named("write")
            .spawn(async { Ok(Ctx::current().with_timeout(ms(10)).run(pending()).await?) });
        jobs.named("batch").spawn(async {
            let batch: Group = builder().timeout(ms(15)).build();
            batch.spawn(pending());
            batch.wait().await?;
            Ok(())
        });
        stages.on_stop("slow", GRACE, sleep(ms(20)).map(Ok));
        Ok(())
    });
    let error = result.await.unwrap_err();
    let failed = [&error].into_iter().chain(error.others());
    let names = Vec::from_iter(failed.map(|error| error.task().unwrap().name().unwrap()));
    assert_eq!(names, ["write", "batch"]);
}

#[tokio::test(start_paused = true)]
async fn a_parent_cancels_its_stage_early_and_the_service_goes_on() {
    let (timeline, parent) = (Timeline::new(), Ctx::new());
    let result = run_for(100, async |stages| {
        let told_first = stages.add_with(builder().parent(stages.stopping()));
        timeline.serve(&told_first, "probe");
        timeline.serve(&stages.add_with(builder().parent(&parent)), "jobs");
        stages.on_stop("slow", GRACE, after(50, Ok(())));
        sleep(ms(5)).await;
        parent.cancel();
        Ok(())
    });
    result.await.unwrap();
    assert_eq!(timeline.entries(), ["5 jobs", "100 probe"]);
}

#[tokio::test(start_paused = true)]
async fn a_missed_deadline_is_reported_once_and_follows_the_policy() {
    for (policy, ends_at) in [(OnError::Cancel, 5), (OnError::Continue, 100)] {
        let timeline = Timeline::new();
        let result = run_for(100, async |stages| {
            let settings = builder().name("warm-up").timeout(ms(5)).on_error(policy);
            stages.add_with(settings).named("load").spawn(pending());
            Ok(())
        });
        let expected = r#"group "warm-up" timed out waiting for task "load""#;
        assert_eq!(result.await.unwrap_err().to_string(), expected);
        assert_eq!(timeline.now(), ends_at);
    }
}

#[tokio::test(start_paused = true)]
async fn a_deadline_that_the_tasks_met_is_no_error_unless_a_later_task_is_refused() {
    for spawns_late in [false, true] {
        let result = run_for(100, async |stages| {
            let stage = stages.add_with(builder().timeout(ms(5)));
            stage.spawn(after(1, Ok(())));
            sleep(ms(10)).await;
            assert!(!spawns_late || stage.spawn(pending()).is_none());
            Ok(())
        });
        let kind = result.await.err().map(|error| error.kind());
        assert_eq!(kind, spawns_late.then_some(ErrorKind::TimedOut));
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_holds_after_a_failure_and_a_stage_without_a_name_is_named_after_its_line() {
    let timeline = Timeline::new();
    let result = run_for(100, async |stages| {
        let jobs = stages.add_with(builder().limit(1));
        jobs.spawn(after(5, Err("lost")));
        for name in ["second", "third", "never"] {
            jobs.spawn(timeline.work(name));
        }
        stages.on_stop("slow", GRACE, after(15, Ok(())));
        Ok(())
    });
    let error = result.await.unwrap_err().to_string();
    assert!(error.contains("of group \"tests"), "{error}");
    assert_eq!(timeline.entries(), ["5 second", "15 third"]);
}

#[tokio::test(start_paused = true)]
async fn what_is_added_during_the_stop_has_the_next_turn() {
    let timeline = Timeline::new();
    let result = run_for(100, async |stages| {
        timeline.add_clean_up(&stages, "db");
        let (clone, timeline) = (stages.clone(), timeline.clone());
        stages.add("http").spawn_graceful(GRACE, async move |ctx| {
            ctx.cancelled().await;
            timeline.add_stage(&clone, "late stage");
            timeline.add_clean_up(&clone, "late clean-up");
            timeline.work("http").await
        });
        Ok(())
    });
    result.await.unwrap();
    let expected = ["100 http", "110 late clean-up", "120 late stage", "130 db"];
    assert_eq!(timeline.entries(), expected);
}

#[tokio::test(start_paused = true)]
async fn after_the_stop_a_stage_refuses_its_tasks_and_a_clean_up_is_logged() {
    let ((log, _guard), alive, mut kept) = (Log::start(), Alive::default(), None);
    let result = run_for(1, |stages| {
        kept = Some(stages);
        ready(Ok(()))
    });
    result.await.unwrap();
    let stages = kept.unwrap();
    assert_eq!(stages.add("late").spawn(hold(alive.guard())), None);
    stages.on_stop("too late", GRACE, hold((alive.guard(), Bomb)));
    assert_eq!(alive.count(), 0);
    log.assert_line_with(&["ERROR", "clean-up skipped", "too late"]);
}

#[tokio::test(start_paused = true)]
async fn a_long_running_stage_keeps_nothing_for_its_past_tasks() {
    for policy in [OnError::Log, OnError::Continue] {
        let result = run_for(100, async |stages| {
            let (parent, mut warm) = (Ctx::new(), 0);
            let live = stages.add_with(builder().on_error(policy));
            let cancelled = stages.add_with(builder().parent(&parent));
            parent.cancel();
            for round in 0..5000 {
                live.spawn(ready(Ok(())));
                live.spawn(ready(Err("bad request")));
                live.cancel_task(live.spawn(pending()).unwrap());
                cancelled.spawn(pending());
                yield_now().await;
                if round == 200 {
                    warm = heap::bytes();
                }
            }
            let grown = heap::bytes() - warm;
            assert!(grown < 16 * 1024, "{grown} bytes");
            Ok(())
        });
        let kinds = result.await.err().map_or(Vec::new(), |error| kinds(&error));
        let kept = if policy == OnError::Log { 0 } else { 100 };
        assert_eq!(kinds, vec![ErrorKind::Failed; kept]);
    }
}

#[tokio::test(start_paused = true)]
async fn failures_past_those_that_are_kept_are_logged_but_not_the_one_that_stops_the_service() {
    let (log, _guard) = Log::start();
    let result = run_for(100, async |stages| {
        let jobs = stages.add_with(builder().on_error(OnError::Continue));
        (0..103).for_each(|_| _ = jobs.spawn(ready(Err("bad job"))));
        after(5, Err("fatal")).await
    });
    let error = result.await.unwrap_err();
    assert_eq!(error.others().last().unwrap().task_error(), Some(&"fatal"));
    assert_eq!((error.others().len(), log.count("ERROR")), (100, 3));
}

#[tokio::test(start_paused = true)]
async fn a_stage_whose_runtime_shuts_down_stops_the_service_with_an_error() {
    let runtime = paused_runtime();
    let settings = builder().name("jobs").runtime(runtime.handle().clone());
    let run = Lifecycle::new().run(never(), async |stages: Stages| {
        stages.add_with(settings).spawn(pending());
        runtime.shutdown_background();
        Ok(())
    });
    let error = taskgroup::timeout(ms(60_000), run)
        .await
        .unwrap()
        .unwrap_err();
    let message = error.to_string();
    assert!(
        message.contains("jobs") && message.contains("the runtime shut down"),
        "{message}"
    );
}
