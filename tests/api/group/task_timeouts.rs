//! A timeout for each task.

use std::future::pending;
use std::time::Duration;

use taskgroup::{ErrorKind, OnError};
use tokio::sync::oneshot;
use tokio::task::yield_now;
use tokio::time::{Instant, advance, sleep};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_task_timeout_fails_only_its_own_task_and_join_next_goes_by_completion() {
    let mut group: Group<u8> = builder()
        .task_timeout(ms(20))
        .on_error(OnError::Continue)
        .build();
    group.spawn(pending());
    group.spawn_graceful(ms(50), |ctx| async move {
        ctx.cancelled().await;
        Ok(1)
    });
    group.spawn(after(10, Ok(2)));
    assert_eq!(group.join_next().await.unwrap().unwrap(), 2);
    for _ in 0..2 {
        assert_eq!(
            group.join_next().await.unwrap().unwrap_err().kind(),
            ErrorKind::TimedOut
        );
    }
    assert!(group.join_next().await.is_none());
}

#[tokio::test(start_paused = true)]
async fn time_in_the_queue_does_not_count() {
    let group = builder().limit(1).task_timeout(ms(20)).build();
    group.spawn(after(15, Ok(1)));
    group.spawn(after(15, Ok(2)));
    group.spawn_graceful(ms(1), |_| after(15, Ok(3)));
    assert_eq!(group.wait().await.unwrap(), [1, 2, 3]);
}

#[tokio::test(start_paused = true)]
async fn a_timeout_cancels_the_siblings_like_any_failure() {
    let (group, start): (Group, _) = (builder().task_timeout(ms(20)).build(), Instant::now());
    group.named("first").spawn(pending());
    sleep(ms(5)).await;
    group.spawn(pending());
    let error = group.wait().await.unwrap_err();
    assert_eq!(error.to_string(), r#"task "first" timed out after 20ms"#);
    assert_eq!(start.elapsed(), ms(20));
}

#[tokio::test(start_paused = true)]
async fn a_value_wins_a_tie_with_the_timeout() {
    for millis in [0, 20] {
        let group = builder().task_timeout(ms(millis)).build();
        group.spawn(after(millis, Ok(1)));
        group.spawn_graceful(ms(5), move |_| after(millis, Ok(2)));
        assert_eq!(group.wait().await.unwrap(), [1, 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_graceful_task_sees_its_deadline_and_that_it_timed_out() {
    for policy in POLICIES {
        let (start, (tell, told)) = (Instant::now(), oneshot::channel());
        let group: Group = builder().task_timeout(ms(20)).on_error(policy).build();
        group.spawn_graceful(ms(50), move |ctx| async move {
            let cause = ctx.cancelled().await;
            tell.send((ctx.deadline(), cause.is_timeout(), start.elapsed()))
                .unwrap();
            pending().await
        });
        assert_eq!(told.await.unwrap(), (Some(start + ms(20)), true, ms(20)));
        // A task has one outcome: overrunning the grace does not make a second.
        let outcomes = group.wait_all().await.len();
        assert_eq!(
            (outcomes, start.elapsed()),
            (usize::from(policy != OnError::Log), ms(70))
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_task_that_never_awaits_sees_that_it_timed_out() {
    for blocking in [true, false] {
        let (group, (tell, told)): (Group, _) =
            (builder().task_timeout(ms(5)).build(), oneshot::channel());
        let hog = |ctx: taskgroup::Ctx| {
            let cause =
                tokio::task::block_in_place(|| futures::executor::block_on(ctx.cancelled()));
            tell.send(cause).unwrap();
            Ok(())
        };
        if blocking {
            group.spawn_blocking(hog);
        } else {
            group.spawn_graceful(Duration::MAX, |ctx| async { hog(ctx) });
        }
        assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::TimedOut);
        assert!(told.await.unwrap().is_timeout());
    }
}

#[tokio::test(start_paused = true)]
async fn the_groups_deadline_is_not_taken_for_a_tasks_timeout() {
    for waits in [false, true] {
        let settings = builder().task_timeout(ms(50));
        let group: Group = settings.timeout(ms(if waits { 999 } else { 10 })).build();
        group.spawn_graceful(ms(5), |ctx| async move {
            ctx.cancelled().await;
            Ok(())
        });
        let error = group
            .wait_timeout(ms(if waits { 10 } else { 999 }))
            .await
            .unwrap_err();
        assert_eq!(
            (error.task(), error.others().len(), error.unfinished().len()),
            (None, 0, 1)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_that_was_due_in_time_survives_a_stall_past_the_timeout() {
    let group = builder().task_timeout(ms(20)).build();
    group.spawn(after(10, Ok(1)));
    group.spawn_graceful(ms(50), |_| after(10, Ok(2)));
    yield_now().await;
    advance(ms(30)).await;
    assert_eq!(group.wait().await.unwrap(), [1, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_context_that_outlives_its_task_still_keeps_its_deadline() {
    for stalls in [false, true] {
        let mut group = builder().task_timeout(ms(20)).build();
        group.spawn_graceful(ms(50), |ctx| after(10, Ok(ctx)));
        yield_now().await;
        advance(ms(if stalls { 30 } else { 0 })).await;
        let ctx = group.join_next().await.unwrap().unwrap();
        sleep(ms(15)).await;
        assert!(ctx.cause().unwrap().is_timeout());
    }
}

#[tokio::test(start_paused = true)]
async fn the_timeout_still_comes_during_a_grace() {
    let group: Group = builder().task_timeout(ms(20)).build();
    group.spawn_graceful(ms(50), |_| after(30, Ok(())));
    sleep(ms(5)).await;
    group.cancel();
    assert!(
        group
            .wait()
            .await
            .unwrap_err()
            .to_string()
            .ends_with("timed out after 20ms")
    );
}

#[test]
fn a_task_that_has_timed_out_gets_no_second_outcome_when_its_runtime_goes() {
    let runtime = paused_runtime();
    let settings = builder()
        .runtime(runtime.handle().clone())
        .task_timeout(ms(10));
    let group: Group = settings.on_error(OnError::Continue).build();
    group.spawn_graceful(Duration::MAX, |_| pending());
    runtime.block_on(async { sleep(ms(20)).await });
    drop(runtime);
    let kinds = futures::executor::block_on_stream(group).map(|each| each.unwrap_err().kind());
    assert_eq!(Vec::from_iter(kinds), [ErrorKind::TimedOut]);
}

#[tokio::test(start_paused = true)]
async fn a_graceful_task_times_out_before_its_groups_later_deadline() {
    let group: Group = builder().timeout(ms(100)).task_timeout(ms(20)).build();
    group.spawn_graceful(ms(1), |_| pending());
    let error = group.wait().await.unwrap_err();
    assert!(error.to_string().ends_with("timed out after 20ms"));
}
