//! The limit on the whole stop.

use std::future::ready;
use std::time::Duration;

use taskgroup::{ErrorKind, Lifecycle};
use tokio::time::sleep;

use super::timeline::*;
use crate::support::*;

fn hang(stages: &Stages, stage: &'static str, task: &'static str, alive: &Alive) {
    let (task, guard) = (stages.add(stage).named(task), alive.guard());
    task.spawn_graceful(Duration::MAX, |_| hold(guard));
}

#[tokio::test(start_paused = true)]
async fn all_that_is_left_ends_at_the_timeout_and_is_named() {
    let ((log, _guard), timeline, alive) = (Log::start(), Timeline::new(), Alive::default());
    let lifecycle = Lifecycle::new().stop_timeout(ms(50));
    let result = lifecycle.run(sleep(ms(100)), async |stages: Stages| {
        timeline.add_clean_up(&stages, "db");
        stages.add("empty");
        let plain = stages.add("metrics").named("push");
        plain.spawn(hold(alive.guard()));
        hang(&stages, "jobs", "consumer", &alive);
        hang(&stages, "http", "server", &alive);
        timeline.add_clean_up(&stages, "in time");
        Ok(())
    });
    let error = result.await.unwrap_err();
    let expected = [
        r#"group "http" timed out waiting for task "server""#,
        r#"group "jobs" timed out waiting for task "consumer""#,
        r#"group "metrics" timed out waiting for task "push""#,
        r#"group "clean-up" timed out waiting for task "db""#,
    ];
    assert_eq!(messages(&error), expected);
    assert_eq!(
        (error.kind(), error.still_running()),
        (ErrorKind::TimedOut, &[][..])
    );
    assert_eq!((timeline.now(), alive.count()), (150, 0));
    assert_eq!(timeline.entries(), ["100 in time"]);
    for name in ["\"http\"", "\"jobs\"", "\"metrics\"", "\"db\""] {
        log.assert_line_with(&["WARN", "cut short by the stop timeout", name]);
    }
    assert_eq!((log.count("WARN"), log.count("ERROR")), (4, 0));
    assert_eq!(log.count("clean-up ended"), 1);
}

#[tokio::test(start_paused = true)]
async fn the_default_is_25_seconds_and_cuts_a_clean_up_short() {
    let (timeline, alive) = (Timeline::new(), Alive::default());
    let result = run_for(0, async |stages| {
        stages.on_stop("db", Duration::MAX, hold(alive.guard()));
        Ok(())
    });
    assert_eq!(result.await.unwrap_err().unfinished()[0].name(), Some("db"));
    assert_eq!((timeline.now(), alive.count()), (25_000, 0));
}

#[tokio::test(start_paused = true)]
async fn the_failure_that_began_the_stop_comes_before_the_timeout() {
    let alive = Alive::default();
    let result = run_for(100, async |stages| {
        hang(&stages, "http", "server", &alive);
        Err("no route")
    });
    let expected = [ErrorKind::Failed, ErrorKind::TimedOut];
    assert_eq!(kinds(&result.await.unwrap_err()), expected);
}

#[tokio::test(start_paused = true)]
async fn a_stop_that_ends_exactly_at_the_timeout_or_has_none_goes_well() {
    for (timeout, takes) in [(ms(0), 0), (ms(50), 50), (Duration::MAX, 3_600_000)] {
        let lifecycle = Lifecycle::new().stop_timeout(timeout);
        let result = lifecycle.run(ready(()), async |stages: Stages| {
            stages.add("empty");
            stages.on_stop("db", Duration::MAX, after(takes, Ok(())));
            Ok(())
        });
        result.await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn clean_ups_that_add_clean_ups_for_ever_end_at_the_timeout() {
    fn add(stages: Stages) {
        stages.clone().on_stop("again", GRACE, async move {
            add(stages);
            after(7, Ok(())).await
        });
    }
    let timeline = Timeline::new();
    let lifecycle = Lifecycle::new().stop_timeout(ms(50));
    let result = lifecycle.run(ready(()), async |stages| {
        add(stages);
        Ok(())
    });
    assert_eq!(kinds(&result.await.unwrap_err()), [ErrorKind::TimedOut; 2]);
    assert_eq!(timeline.now(), 50);
}
