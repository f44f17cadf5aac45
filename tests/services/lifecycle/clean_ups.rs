//! How a clean-up can go wrong, and what becomes of it when the run is dropped.

use std::future::pending;

use taskgroup::{Ctx, ErrorKind, Lifecycle};
use tokio::time::sleep;

use super::timeline::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_clean_up_that_fails_panics_or_overruns_is_named_and_the_rest_still_run() {
    let timeline = Timeline::new();
    let result = run_for(100, async |stages| {
        timeline.add_clean_up(&stages, "db");
        stages.on_stop("c", ms(20), pending());
        stages.on_stop("b", GRACE, async { panic!("oops") });
        stages.on_stop("a", GRACE, after(5, Err("disk full")));
        Ok(())
    });
    let expected = [
        r#"task "a" of group "clean-up" failed: disk full"#,
        r#"task "b" of group "clean-up" panicked: oops"#,
        r#"task "c" of group "clean-up" timed out after 20ms"#,
    ];
    assert_eq!(messages(&result.await.unwrap_err()), expected);
    assert_eq!(timeline.entries(), ["125 db"]);
}

#[tokio::test(start_paused = true)]
async fn the_grace_counts_from_the_turn_and_a_value_wins_the_tie() {
    let result = run_for(100, async |stages| {
        stages.on_stop("at once", ms(0), async { Ok(()) });
        stages.on_stop("just in time", ms(20), async {
            let ctx = Ctx::current();
            assert_eq!((ctx.is_cancelled(), ctx.remaining()), (false, Some(ms(20))));
            after(20, Ok(())).await
        });
        Ok(())
    });
    result.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_clean_up_that_gives_up_because_of_the_stop_has_failed() {
    let result = Lifecycle::new().run(sleep(ms(1)), async |stages: taskgroup::Stages| {
        let stopping = stages.stopping().clone();
        stages.on_stop(
            "flush",
            GRACE,
            async move { Ok(stopping.run(async {}).await?) },
        );
        Ok(())
    });
    assert_eq!(result.await.unwrap_err().kind(), ErrorKind::Failed);
}

#[tokio::test(start_paused = true)]
async fn the_next_step_waits_for_a_group_that_a_clean_up_dropped() {
    let timeline = Timeline::new();
    let result = run_for(100, async |stages| {
        timeline.add_clean_up(&stages, "db");
        let group = Group::new();
        timeline.serve(&group.spawner(), "writer");
        stages.on_stop("drop", GRACE, async move {
            drop(group);
            Ok(())
        });
        Ok(())
    });
    result.await.unwrap();
    assert_eq!(timeline.entries(), ["100 writer", "110 db"]);
}

#[tokio::test(start_paused = true)]
async fn a_dropped_run_cancels_its_stages_and_logs_its_failures_and_clean_ups() {
    let ((log, _guard), timeline) = (Log::start(), Timeline::new());
    let run = run_for(100, async |stages| {
        timeline.add_clean_up(&stages, "db");
        timeline.add_stage(&stages, "jobs");
        stages.on_stop("cache", GRACE, pending());
        timeline.add_clean_up(&stages, "done");
        after(5, Err("no route")).await
    });
    taskgroup::timeout(ms(50), run).await.unwrap_err();
    sleep(GRACE).await;
    assert_eq!(timeline.entries(), ["5 done", "50 jobs"]);
    log.assert_line_with(&["ERROR", "not returned to any caller", "no route"]);
    log.assert_line_with(&["ERROR", "clean-up interrupted", "cache"]);
    log.assert_line_with(&["ERROR", "clean-up skipped", "db"]);
    assert_eq!(log.count("ERROR"), 3, "{}", log.text());
}

#[tokio::test(start_paused = true)]
async fn a_group_around_a_dropped_run_waits_for_its_stages() {
    let (outer, timeline) = (Group::<()>::new(), Timeline::new());
    let clone = timeline.clone();
    let run = run_for(100, async move |stages| {
        clone.add_stage(&stages, "jobs");
        Ok(())
    });
    outer.spawn(async { run.await.map_err(|_| "failed") });
    sleep(ms(5)).await;
    outer.shutdown(GRACE).await.unwrap();
    assert_eq!(
        (timeline.entries(), timeline.now()),
        (vec!["5 jobs".into()], 15)
    );
}
