//! A timeout for each task.

use std::future::pending;
use std::time::Duration;

use taskgroup::{ErrorKind, OnError};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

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
    for policy in [OnError::Cancel, OnError::Continue, OnError::Log] {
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
