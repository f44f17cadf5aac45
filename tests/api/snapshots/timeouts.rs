//! What a timeout's error knows of the work that was unfinished.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures::TryFutureExt;
use taskgroup::{BoxError, Ctx, Error, Retry, TaskGroup};
use tokio::time::Instant;

use super::trees::*;
use crate::support::*;

#[track_caller]
fn branch<E>(error: &Error<E>) -> String {
    first_branch(error.snapshot().expect("a timeout has a snapshot"))
}

#[tokio::test(start_paused = true)]
async fn an_outer_wait_names_the_path_to_the_task_that_hangs() {
    let group: Group = named("tenants").build();
    group.named("acme").spawn(async { Ok(()) });
    group.named("beta").spawn(pipeline());
    let error = group.wait_timeout(ms(5)).await.unwrap_err();
    let message = r#"group "tenants" timed out waiting for task "beta""#;
    assert_eq!([error.to_string(), format!("{error:#}")], [message; 2]);
    assert_eq!(
        format!("{error:?}"),
        format!("{message}; unfinished: tenants/beta/pipeline/store")
    );
    assert_eq!(
        (branch(&error), error.unfinished().len()),
        ("tenants/beta/pipeline/store".into(), 1)
    );
}

#[tokio::test(start_paused = true)]
async fn the_paths_come_through_an_outer_error_and_stay_out_of_its_message() {
    let outer: TaskGroup<(), BoxError> = TaskGroup::new();
    outer.spawn(async {
        Ok(named("map")
            .timeout(ms(5))
            .for_each([()], |()| pipeline())
            .await?)
    });
    let error = outer.wait().await.unwrap_err();
    assert!(error.snapshot().is_none());
    assert_eq!(
        format!("{error:?}")
            .matches("map/#0/pipeline/store")
            .count(),
        1,
        "{error:?}"
    );
    assert!(!format!("{error:#}").contains("store"), "{error:#}");
}

#[tokio::test(start_paused = true)]
async fn debug_adds_nothing_if_the_message_names_all_the_work() {
    let group: Group = builder().timeout(ms(5)).build();
    group.named("db").spawn(pending());
    let error = group.wait().await.unwrap_err();
    assert_eq!(
        (format!("{error:?}"), branch(&error)),
        (error.to_string(), "_/db".into())
    );
}

#[tokio::test(start_paused = true)]
async fn each_tasks_own_result_has_its_own_branch() {
    let start = || {
        let group: Group = builder().timeout(ms(5)).build();
        group.named("a").spawn(pipeline());
        group.named("b").spawn(pipeline());
        group
    };
    let mut joined = start();
    let joined = [joined.join_next().await, joined.join_next().await].map(Option::unwrap);
    for result in start().wait_all().await.into_iter().chain(joined) {
        let error = result.unwrap_err();
        let task = error.task().unwrap().name().unwrap();
        assert_eq!(branch(&error), format!("{task}/pipeline/store"));
    }
}

/// Runs "pipeline" under each kind of time limit. Gives `None` if the machine was too busy to start
/// them all in time.
async fn time_out_in_every_way(limit: Duration) -> Option<[Error<&'static str>; 8]> {
    let (deadline, started) = (Instant::now() + limit, Arc::new(AtomicUsize::new(0)));
    let counter = Arc::clone(&started);
    let work = move || {
        let started = Arc::clone(&counter);
        async move {
            let mut work = pin!(pipeline());
            _ = futures::poll!(&mut work);
            started.fetch_add(usize::from(Instant::now() < deadline), Relaxed);
            work.await
        }
    };
    let (each, all) = (builder().task_timeout(limit), builder().timeout(limit));
    let (plain, graceful): (Group, Group) = (each.clone().build(), each.clone().build());
    let (for_task, for_item) = (work.clone(), work.clone());
    plain.named("plain").spawn(work());
    graceful
        .named("graceful")
        .spawn_graceful(ms(1), move |_| for_task());
    let once = Retry::new().attempts(1).attempt_timeout(limit);
    let results = tokio::join!(
        plain.wait().map_ok(drop),
        graceful.wait().map_ok(drop),
        once.run(&work),
        Retry::new().name("fetch").timeout(limit).run(&work),
        each.clone().for_each([()], move |()| for_item()),
        each.in_place().for_each([()], |()| work()),
        all.in_place().for_each([()], |()| work()),
        once.supervise(Ctx::new(), |_| work()),
    );
    (started.load(Relaxed) == 8).then(|| <[_; 8]>::from(results).map(Result::unwrap_err))
}

/// In each of these, the deadline cancels "pipeline" before its owner is polled again.
#[test]
fn work_that_has_inherited_the_deadline_is_seen_before_it_is_dropped() {
    on_both_flavours(async || {
        let mut limit = ms(20);
        let errors = loop {
            match time_out_in_every_way(limit).await {
                Some(errors) => break errors,
                None => limit *= 2,
            }
        };
        let above = ["plain", "graceful", "_/_", "fetch/_", "_", "_", "_", "_"];
        for (error, above) in errors.iter().zip(above) {
            assert_eq!(branch(error), format!("{above}/pipeline/store"));
            assert_eq!(
                error.snapshot().unwrap().location().unwrap().file(),
                file!()
            );
        }
    });
}

#[tokio::test(start_paused = true)]
async fn a_call_outside_all_work_describes_itself() {
    let call = builder().timeout(ms(5)).limit(2).in_place();
    let error = call
        .for_each(0..9, |_| pending::<Done>())
        .await
        .unwrap_err();
    assert_eq!(
        drawn(error.snapshot().unwrap()),
        ["in-place for_each: 2 running"]
    );

    let error = Retry::new()
        .timeout(ms(5))
        .run(pending::<Done>)
        .await
        .unwrap_err();
    assert_eq!(
        drawn(error.snapshot().unwrap()),
        ["retry: 1 running", "└─ attempt #0: waiting"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_call_that_waits_for_a_dropped_group_names_its_tasks() {
    let item = async {
        let group: Group = named("slow").build();
        group.named("lingers").spawn_graceful(ms(50), |_| pending());
        Done::Ok(())
    };
    let call = named("call")
        .timeout(ms(5))
        .in_place()
        .for_each([item], |item| item);
    assert_eq!(branch(&call.await.unwrap_err()), "call/slow/lingers");
}

#[tokio::test(start_paused = true)]
async fn an_overrun_grace_and_a_shutdown_name_the_work_that_did_not_stop() {
    let stubborn = async |_| Ctx::new().scope(pipeline()).await;
    for (grace, expected) in [
        (ms(5), "job/pipeline/store"),
        (Duration::MAX, "jobs/job/pipeline/store"),
    ] {
        let group: Group = named("jobs").build();
        group.named("job").spawn_graceful(grace, stubborn);
        settle().await;
        assert_eq!(branch(&group.shutdown(ms(50)).await.unwrap_err()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_pools_shutdown_names_its_jobs() {
    let pool = named("pool").pool(1, 1, |()| pipeline());
    let _tickets = [(); 2].map(|job| pool.try_submit(job).unwrap());
    let error = pool.shutdown(ms(5)).await.unwrap_err();
    assert_eq!(branch(&error), "pool/_/pipeline/store");
    assert_eq!(
        drawn(error.snapshot().unwrap()).last().unwrap(),
        "└─ job #1: queued"
    );
}

#[tokio::test(start_paused = true)]
async fn a_failure_and_a_cancellation_have_no_snapshot() {
    let (failed, cancelled) = (Group::<()>::new(), Group::new());
    failed.spawn(async { Err("bad") });
    cancelled.spawn(pipeline());
    cancelled.cancel();
    for group in [failed, cancelled] {
        assert!(group.wait().await.unwrap_err().snapshot().is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_group_or_pool_is_not_unfinished_work_but_a_retry_in_its_backoff_is() {
    let hold_idle_owners = async |()| {
        let _cache = named("cache").pool(1, 1, async |()| Done::Ok(()));
        let _spare: Group = named("spare").build();
        pending::<Done>().await
    };
    let group: Group = named("tenants").build();
    group.named("acme").spawn(hold_idle_owners(()));
    group.named("beta").spawn(async move {
        _ = named("map").for_each([()], hold_idle_owners).await;
        Ok(())
    });
    group.named("gamma").spawn(async {
        let retry = Retry::new().name("fetch").attempts(100);
        retry.run(async || Err("busy")).await.or(Err("gave up"))
    });
    let shown = format!("{:?}", group.wait_timeout(ms(5)).await.unwrap_err());
    assert!(
        shown.contains("unfinished: tenants/beta/map/item #0 at "),
        "{shown}"
    );
    assert!(shown.ends_with(", tenants/gamma/fetch"), "{shown}");
}
