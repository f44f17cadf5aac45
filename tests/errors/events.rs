//! What reaches `tracing`, and at which level.

use std::future::pending;
use std::io;
use std::time::Duration;

use futures::{StreamExt, stream};
use taskgroup::{BoxError, Error, ErrorKind, OnError, Retry, SingleFlight, TaskGroup, WorkerPool};
use tokio::time::sleep;
use tracing::Instrument;

use super::failures::*;
use crate::support::*;

const MS: Duration = Duration::from_millis(1);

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

#[tokio::test(start_paused = true)]
async fn a_kept_failure_is_a_debug_event_with_names() {
    let (log, _guard) = Log::start();
    two_failures().await;
    log.assert_line_with(&["DEBUG", "task failed", r#"task="db""#, "task_id=0", "first"]);
    assert_eq!(log.count("ERROR"), 0);
}

#[tokio::test(start_paused = true)]
async fn a_plain_cancellation_is_not_logged() {
    let (log, _guard) = Log::start();
    let group: Group = Group::new();
    group.spawn(pending());
    group.cancel();
    sleep(MS).await;
    drop(group);
    assert_eq!(log.count(""), 0);
}

#[tokio::test(start_paused = true)]
async fn a_conversion_logs_the_tasks_that_are_still_running() {
    let (log, _guard) = Log::start();
    let group: Group = builder().timeout(ms(5)).build();
    group.spawn(async { panic!("bang") });
    group
        .named("stuck")
        .spawn_graceful(Duration::MAX, |_| pending());
    group.wait().await.unwrap_err().try_into_panic().unwrap();
    log.assert_line_with(&["ERROR", "still running", r#"task="stuck""#]);
}

#[tokio::test(start_paused = true)]
async fn an_error_that_comes_after_its_tasks_timeout_is_logged() {
    let (log, _guard) = Log::start();
    let group: Group = builder().task_timeout(MS).build();
    group.spawn_graceful(ms(50), |_| after(10, Err("late")));
    assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::TimedOut);
    log.assert_line_with(&["ERROR", "late"]);
}

#[tokio::test(start_paused = true)]
async fn each_retry_is_an_event() {
    let (log, _guard) = Log::start();
    let retry = Retry::new().backoff(ms(10), ms(1000)).jitter(false);
    retry.run(|| after::<()>(0, Err("busy"))).await.unwrap_err();
    log.assert_line_with(&["WARN", "retrying", "busy", "task_id=0", "delay=10ms"]);
    log.assert_line_with(&["WARN", "retrying", "busy", "task_id=1", "delay=20ms"]);
    assert_eq!(log.count("retrying"), 2);
}

#[tokio::test(start_paused = true)]
async fn the_failures_of_a_races_losers_are_logged() {
    let (log, _guard) = Log::start();
    let entrants = [after(1, Err("loser")), after(2, Ok(())), after(3, Ok(()))];
    builder().race(entrants).await.unwrap();
    log.assert_line_with(&["WARN", "loser"]);
    assert_eq!(log.count("WARN") + log.count("ERROR"), 1);
}

#[tokio::test(start_paused = true)]
async fn a_failure_whose_receiver_has_left_is_logged() {
    let (log, _guard) = Log::start();
    let pool = WorkerPool::new(1, 1, |()| after::<()>(1, Err("job")));
    drop(pool.try_submit(()));
    let flights = SingleFlight::with_linger(ms(50));
    flights
        .run_timeout(0, MS, || after::<()>(5, Err("load")))
        .await
        .unwrap_err();
    let results = stream::iter([Ok(()), Err("item")]);
    let mut results = builder()
        .on_error(OnError::Continue)
        .map_stream(results, |result| after(1, result));
    results.next().await.unwrap().unwrap();
    drop(results);
    let work = |()| after(1, Err("skipped"));
    builder()
        .on_error(OnError::Log)
        .for_each([()], work)
        .await
        .unwrap();
    sleep(ms(10)).await;
    for failure in ["job", "load", "item", "skipped"] {
        log.assert_line_with(&["ERROR", failure]);
    }
    assert_eq!(log.count("ERROR"), 4);
}

#[tokio::test(start_paused = true)]
async fn items_jobs_and_loads_run_in_their_callers_span() {
    let _log = Log::start();
    let current = |()| async { Done::Ok(tracing::Span::current().id()) };
    let (pool, span) = (
        WorkerPool::new(1, 1, current),
        tracing::info_span!("request"),
    );
    let seen = async {
        [
            builder().map([()], current).await.unwrap().remove(0),
            pool.submit(()).await.unwrap().await.unwrap(),
            SingleFlight::new().run(0, || current(())).await.unwrap(),
        ]
    };
    assert_eq!(
        seen.instrument(span.clone()).await,
        [(); 3].map(|()| span.id())
    );
}

#[tokio::test(start_paused = true)]
async fn a_pool_that_was_idle_at_its_deadline_logs_no_failure() {
    let (log, _guard) = Log::start();
    let pool = builder().timeout(ms(5)).pool(2, 2, |()| after(1, Ok(())));
    pool.submit(()).await.unwrap().await.unwrap();
    sleep(ms(10)).await;
    drop(pool);
    assert_eq!(log.count("ERROR"), 0);
}

#[tokio::test(start_paused = true)]
async fn a_failure_at_a_pools_end_is_returned_or_logged_whatever_the_budget() {
    for spent in 120..=128 {
        let (log, _guard) = Log::start();
        let pool = WorkerPool::with_state(
            1,
            1,
            || after(0, Ok(Bomb)),
            |_, ()| Box::pin(after(0, Ok(()))),
        );
        pool.submit(()).await.unwrap().await.unwrap();
        let mut shutdown = Box::pin(pool.shutdown(ms(1000)));
        assert!(futures::poll!(&mut shutdown).is_pending());
        tokio::task::yield_now().await;
        for _ in 0..spent {
            tokio::task::coop::consume_budget().await;
        }
        let is_returned = futures::poll!(shutdown).is_ready();
        drop(pool);
        assert_eq!(log.count("ERROR"), usize::from(!is_returned));
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_failures_event_has_its_causes_and_an_inner_groups_other_failures() {
    let (log, _guard) = Log::start();
    let group: TaskGroup = builder().on_error(OnError::Log).build();
    group.spawn(async { Err(query_failed().into()) });
    group.spawn(async { Err(two_failures().await.into()) });
    group.wait().await.unwrap();
    log.assert_line_with(&["ERROR", "query failed: connection refused"]);
    log.assert_line_with(&["ERROR", "first", "second"]);
    assert_eq!(log.count("ERROR"), 2);
}

#[tokio::test(start_paused = true)]
async fn a_dropped_group_that_only_timed_out_is_a_debug_event() {
    let (log, _guard) = Log::start();
    let group: Group = builder().timeout(MS).build();
    group.named("slow").spawn(pending());
    sleep(ms(5)).await;
    drop(group);
    log.assert_line_with(&["DEBUG", "work was stopped", "timed out", "slow"]);
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn a_dropped_group_that_timed_out_logs_only_its_failed_clean_up_as_an_error() {
    let (log, _guard) = Log::start();
    let group: Group = builder().timeout(MS).build();
    group.spawn_graceful(ms(50), |_| after(5, Err("disk full")));
    sleep(ms(10)).await;
    drop(group);
    log.assert_line_with(&["ERROR", "disk full"]);
    assert_eq!(log.count("ERROR"), 1);
}

#[tokio::test(start_paused = true)]
async fn inner_work_that_times_out_with_its_outer_map_logs_no_error() {
    for way in waits() {
        let (log, _guard) = Log::start();
        let parent = taskgroup::Ctx::new().with_timeout(ms(10));
        let outer = builder().parent(parent.clone());
        let item = move |_| {
            let stopped = wait_until_stopped::<BoxError>(way, parent.clone());
            async { Err::<(), BoxError>(stopped.await.into()) }
        };
        let error = outer.map(0..3, item).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut, "{way:?}");
        log.assert_no_warning_or_error();
    }
}

#[tokio::test(start_paused = true)]
async fn in_place_calls_log_each_failure_that_they_do_not_return_and_nothing_else() {
    let (log, _guard) = Log::start();
    let call = |policy| builder().on_error(policy).in_place();
    let work = |(millis, result)| after(millis, result);

    let returned = call(OnError::Cancel).map([(1, Err("returned")), (9, Ok(()))], work);
    returned.await.unwrap_err();
    let plainly_dropped = call(OnError::Cancel).map([(9, Ok(()))], work);
    taskgroup::timeout(MS, plainly_dropped).await.unwrap_err();
    log.assert_no_warning_or_error();

    let skipped = call(OnError::Log).for_each([(1, Err("skipped"))], work);
    skipped.await.unwrap();
    let dropped = call(OnError::Continue).map([(1, Err("collected")), (9, Ok(()))], work);
    taskgroup::timeout(ms(5), dropped).await.unwrap_err();
    let entrants = [(1, Err("loser")), (2, Ok(())), (3, Ok(()))].map(work);
    call(OnError::Cancel).race(entrants).await.unwrap();
    for parts in [
        ["ERROR", "skipped"],
        ["ERROR", "collected"],
        ["WARN", "loser"],
    ] {
        log.assert_line_with(&parts);
    }
    assert_eq!(log.count("WARN") + log.count("ERROR"), 3);
}

#[tokio::test(start_paused = true)]
async fn each_task_runs_in_its_own_spawns_span_and_keeps_it_open_no_longer() {
    let _log = Log::start();
    let group: Group<_> = Group::new();
    let spans = [0, 1].map(|_| tracing::info_span!("request"));
    let current = || async {
        sleep(ms(1)).await;
        Ok(tracing::Span::current().id())
    };
    for span in [
        &spans[0],
        &spans[0],
        &spans[1],
        &tracing::Span::none(),
        &spans[0],
    ] {
        span.in_scope(|| group.spawn(current()));
    }
    let [first, second] = spans.map(|span| span.id());
    sleep(ms(2)).await;
    let is_open = tracing::dispatcher::get_default(|subscriber| {
        let registry = subscriber.downcast_ref::<tracing_subscriber::Registry>();
        let id = first.as_ref().unwrap();
        tracing_subscriber::registry::LookupSpan::span(registry.unwrap(), id).is_some()
    });
    assert!(!is_open);
    let expected = [first.clone(), first.clone(), second, None, first];
    assert_eq!(group.wait().await.unwrap(), expected);
}
