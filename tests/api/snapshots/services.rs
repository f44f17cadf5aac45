//! The tree of a service, and the events of its stop.

use std::future::{pending, ready};
use std::time::Duration;

use taskgroup::{Ctx, Error, Lifecycle, OnError, Stages, State};
use tokio::time::sleep;

use super::trees::*;
use crate::support::*;

type Service = Stages<&'static str>;

/// Stops the service 1 ms after `start`.
async fn run(timeout: Duration, start: impl FnOnce(&Service)) -> Result<(), Error<&'static str>> {
    let start = |stages| {
        start(&stages);
        ready(Ok(()))
    };
    Lifecycle::new()
        .stop_timeout(timeout)
        .run(settle(), start)
        .await
}

fn add_stubborn_stage(stages: &Service, grace: Duration) {
    let tenant = stages.add("tenants").named("beta");
    tenant.spawn_graceful(grace, |_| Ctx::new().scope(pipeline()));
}

#[tokio::test(start_paused = true)]
async fn a_service_shows_its_start_its_stages_and_a_running_clean_up() {
    let start = async |stages: Service| {
        let later = stages.clone();
        stages.on_stop("db", ms(100), async move {
            let snapshot = later.snapshot();
            assert_eq!(snapshot.state(), State::Stopping);
            assert_eq!(
                drawn(&snapshot)[1..],
                [
                    "└─ clean-up: 1 running",
                    r#"   └─ task "db": polling, 0 ms"#
                ]
            );
            Ok(())
        });
        stages.add("tenants").named("beta").spawn(pending());
        let _http = stages.add("http");
        let _warming: Group = named("warm-up").build();
        sleep(ms(3000)).await;
        let expected = [
            "service: polling, 3 s",
            r#"├─ task "start": polling"#,
            r#"│  └─ group "warm-up": 0 running, 3 s"#,
            r#"├─ stage "tenants": 1 running, 3 s"#,
            r#"│  └─ task "beta": waiting, 3 s"#,
            r#"└─ stage "http": 0 running, 3 s"#,
        ];
        assert_eq!(drawn(&stages.snapshot()), expected);
        Ok(())
    };
    Lifecycle::new().run(sleep(ms(4000)), start).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn queued_tasks_that_the_stop_drops_are_a_warning() {
    let (log, _guard) = Log::start();
    let result = run(ms(1000), |stages| {
        let (jobs, calm) = (
            stages.add_with(named("jobs").limit(2)),
            stages.add_with(named("calm").limit(1)),
        );
        (0..10).for_each(|_| _ = jobs.spawn(pending()));
        calm.spawn(pending());
        calm.cancel_task(calm.spawn(pending()).unwrap());
    });
    result.await.unwrap();
    let counts = "succeeded=0 failed=0 stopped=10 never_started=8";
    log.assert_line_with(&["WARN", "stage ended", r#"name="jobs""#, counts]);
    log.assert_line_with(&["INFO", "stage ended", r#"name="calm""#, "stopped=2"]);
}

#[tokio::test(start_paused = true)]
async fn a_slow_stop_says_every_five_seconds_what_it_waits_for() {
    let (log, _guard) = Log::start();
    let result = run(ms(60_000), |stages| {
        stages.on_stop("flush", ms(60_000), after(4000, Ok(())));
        add_stubborn_stage(stages, ms(12_000));
    });
    let error = result.await.unwrap_err();
    assert_eq!(
        first_branch(error.snapshot().unwrap()),
        "beta/pipeline/store"
    );
    for duration in ["duration=5s", "duration=10s"] {
        let waiting_for = r#"waiting_for="tenants/beta/pipeline/store""#;
        log.assert_line_with(&[
            "INFO",
            "still stopping",
            r#"name="tenants""#,
            duration,
            waiting_for,
        ]);
    }
    log.assert_line_with(&[
        "still stopping",
        "duration=15s",
        r#"waiting_for="clean-up/flush""#,
    ]);
    assert_eq!(log.count("still stopping"), 3);
}

#[tokio::test(start_paused = true)]
async fn a_stop_timeout_keeps_the_tree_of_each_step_that_it_cut() {
    let result = run(ms(50), |stages| {
        stages.on_stop("db", ms(100), ready(Ok(())));
        add_stubborn_stage(stages, Duration::MAX);
    });
    let error = result.await.unwrap_err();
    let branches = all_of(&error).map(|error| first_branch(error.snapshot().unwrap()));
    assert_eq!(
        Vec::from_iter(branches),
        ["tenants/beta/pipeline/store", "db"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_failure_in_a_stage_has_its_path() {
    let (log, _guard) = Log::start();
    let result = run(ms(50), |stages| {
        let tenants = stages.add_with(named("tenants").on_error(OnError::Log));
        tenants.named("beta").spawn(ready(Err("bad")));
    });
    result.await.unwrap();
    log.assert_line_with(&["ERROR", r#"path="tenants/beta""#]);
}

#[test]
fn a_stop_with_no_timeout_works_on_a_runtime_with_no_timers() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    let start = async |stages: Service| Ok(_ = stages.add("jobs").spawn(pending()));
    let service = Lifecycle::new()
        .stop_timeout(Duration::MAX)
        .run(ready(()), start);
    runtime.block_on(service).unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_event_of_a_stop_timeout_names_what_was_there_before_anything_was_dropped() {
    let (log, _guard) = Log::start();
    let flush = async {
        let slow: Group = named("slow").build();
        slow.spawn_graceful(Duration::MAX, |_| pending());
        let notice_the_timeout_first = async {
            let ctx = Ctx::current();
            sleep(ms(10)).await;
            _ = futures::poll!(std::pin::pin!(tokio::time::advance(ms(100))));
            let late: Group = builder().parent(ctx).build();
            late.spawn(pending());
        };
        tokio::join!(pipeline(), notice_the_timeout_first).0
    };
    let result = run(ms(50), |stages| {
        stages.on_stop("flush", Duration::MAX, flush)
    });
    result.await.unwrap_err();
    let first = r#"first="task \"flush\"""#;
    log.assert_line_with(&["cut short", first, "clean-up/flush/pipeline/store"]);
}
