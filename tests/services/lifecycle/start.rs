//! The start, and what begins the stop.

use std::future::{pending, ready};
use std::rc::Rc;

use futures::FutureExt;
use taskgroup::{Ctx, ErrorKind, Lifecycle};
use tokio::time::sleep;

use super::timeline::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn steps_end_one_at_a_time_last_added_first_and_each_is_an_info_event() {
    let ((log, _guard), timeline) = (Log::start(), Timeline::new());
    let result = run_for(100, async |stages| {
        timeline.add_clean_up(&stages, "db");
        sleep(ms(7)).await;
        timeline.add_stage(&stages, "jobs");
        timeline.add_clean_up(&stages, "cache");
        timeline.add_stage(&stages, "http");
        Ok(())
    });
    result.await.unwrap();
    let expected = ["100 http", "110 cache", "120 jobs", "130 db"];
    assert_eq!(timeline.entries(), expected);
    log.assert_line_with(&["INFO", "start ended", "duration=7ms"]);
    log.assert_line_with(&["INFO", "stage ended", "\"jobs\"", "duration=10ms"]);
    log.assert_line_with(&["INFO", "clean-up ended", "\"db\"", "duration=10ms"]);
    log.assert_line_with(&["INFO", "stop ended", "duration=40ms"]);
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn the_service_goes_on_when_all_its_tasks_have_returned() {
    let timeline = Timeline::new();
    let result = run_for(100, async |stages| {
        stages.add("once").spawn(ready(Ok(())));
        Ok(())
    });
    result.await.unwrap();
    assert_eq!(timeline.now(), 100);
}

#[tokio::test(start_paused = true)]
async fn a_stop_during_the_start_drops_it_and_then_undoes_what_has_started() {
    let timeline = Timeline::new();
    let result = run_for(5, async |stages| {
        let _not_send = Rc::new(on_drop(|| timeline.note("start dropped")));
        timeline.add_clean_up(&stages, "db");
        sleep(ms(50)).await;
        timeline.add_stage(&stages, "http");
        Ok(())
    });
    result.await.unwrap();
    assert_eq!(timeline.entries(), ["5 start dropped", "5 db"]);
}

#[tokio::test(start_paused = true)]
async fn what_the_start_opens_together_with_the_stop_is_still_cleaned_up() {
    let timeline = Timeline::new();
    let result = run_for(5, async |stages| {
        sleep(ms(5)).await;
        timeline.add_clean_up(&stages, "db");
        pending().await
    });
    result.await.unwrap();
    assert_eq!(timeline.entries(), ["5 db"]);
}

#[tokio::test(start_paused = true)]
async fn a_failure_or_a_panic_in_the_start_undoes_what_has_started() {
    for (way, expected) in [
        (0, r#"task "start" failed: no route"#),
        (1, r#"task "start" panicked: oops"#),
        (2, r#"task "start" panicked: bang"#),
    ] {
        let timeline = Timeline::new();
        let result = run_for(100, async |stages| {
            timeline.add_clean_up(&stages, "db");
            match way {
                0 => Err("no route"),
                1 => panic!("oops"),
                _ => hold(Bomb).await,
            }
        });
        assert_eq!(result.await.unwrap_err().to_string(), expected);
        let at = if way == 2 { "100 db" } else { "0 db" };
        assert_eq!(timeline.entries(), [at]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_closure_or_in_the_stop_future_skips_no_clean_up() {
    let timeline = Timeline::new();
    let result = run_for(100, |stages| -> std::future::Ready<Done> {
        timeline.add_clean_up(&stages, "first");
        panic!("oops")
    });
    assert_eq!(result.await.unwrap_err().kind(), ErrorKind::Panicked);

    let stop = sleep(ms(5)).map(|()| panic!("oops"));
    let result = Lifecycle::new().run(stop, async |stages: Stages| {
        timeline.add_clean_up(&stages, "second");
        Ok(())
    });
    let error = result.await.unwrap_err();
    assert_eq!(error.to_string(), r#"task "stop" panicked: oops"#);
    assert_eq!(timeline.entries(), ["0 first", "15 second"]);
}

#[tokio::test(start_paused = true)]
async fn cancelling_stopping_or_its_token_asks_for_a_stop() {
    for by_token in [false, true] {
        let timeline = Timeline::new();
        let result = Lifecycle::new().run(never(), async |stages: Stages| {
            timeline.add_stage(&stages, "http");
            tokio::spawn(sleep(ms(5)).map(move |()| match by_token {
                true => stages.stopping().token().cancel(),
                false => stages.stopping().cancel(),
            }));
            Ok(())
        });
        result.await.unwrap();
        assert_eq!(timeline.entries(), ["5 http"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_start_that_spends_its_whole_budget_is_still_stopped() {
    let (ask, asked) = tokio::sync::oneshot::channel();
    let result = Lifecycle::new().run(asked, async |_: Stages| {
        ask.send(()).unwrap();
        for _ in 0..100_000 {
            tokio::task::coop::consume_budget().await;
        }
        Err("the stop was never seen")
    });
    result.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_stop_first_waits_for_a_group_that_the_start_dropped() {
    let timeline = Timeline::new();
    let result = run_for(5, async |stages| {
        timeline.add_clean_up(&stages, "db");
        let migrations = Group::new();
        timeline.serve(&migrations.spawner(), "migration");
        migrations.wait().await.map(drop).map_err(|_| "failed")
    });
    result.await.unwrap();
    assert_eq!(timeline.entries(), ["5 migration", "15 db"]);
}

#[tokio::test(start_paused = true)]
async fn a_cancellation_that_the_start_returns_is_a_failure_only_before_the_stop() {
    let result = Lifecycle::new().run(sleep(ms(5)), async |_: taskgroup::Stages| {
        Ok(Ctx::current().run(pending()).await?)
    });
    result.await.unwrap();

    let result = Lifecycle::new().run(sleep(ms(5)), async |_: taskgroup::Stages| {
        Ok(Ctx::current().with_timeout(ms(1)).run(pending()).await?)
    });
    assert_eq!(result.await.unwrap_err().kind(), ErrorKind::Failed);
}
