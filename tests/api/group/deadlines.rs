//! A deadline for the whole group.

use std::future::pending;
use std::time::Duration;

use taskgroup::{Ctx, ErrorKind, OnError};
use tokio::time::{Instant, sleep};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_deadline_names_what_hung_and_wait_all_keeps_the_rest() {
    let start = Instant::now();
    let [first, second] = [(); 2].map(|()| {
        let group: Group<u8> = builder().timeout(ms(50)).build();
        group.named("db").spawn(after(10, Ok(1)));
        group.named("cache").spawn(pending());
        group
    });
    let error = first.wait().await.unwrap_err();
    assert_eq!(
        (error.kind(), start.elapsed()),
        (ErrorKind::TimedOut, ms(50))
    );
    assert!(matches!(error.unfinished(), [task] if task.name() == Some("cache")));
    assert!(
        matches!(&second.wait_all().await[..], [Ok(1), Err(e)] if e.kind() == ErrorKind::TimedOut)
    );
}

#[tokio::test(start_paused = true)]
async fn the_earliest_deadline_holds_wherever_it_was_set() {
    for earliest in 0..5 {
        let (start, limit) = (Instant::now(), |n| ms(if n == earliest { 10 } else { 99 }));
        let parent = Ctx::new().with_timeout(limit(0));
        let settings = builder().parent(parent).timeout(limit(1));
        let group: Group = settings.deadline(start + limit(2)).build();
        group.named("hung").spawn(pending());
        let result = match earliest {
            3 => group.wait_timeout(limit(3)).await,
            _ => group.wait_with_deadline(start + limit(4)).await,
        };
        let error = result.unwrap_err();
        assert_eq!(
            (kinds(&error), start.elapsed()),
            (vec![ErrorKind::TimedOut], ms(10))
        );
        assert_eq!(names(error.unfinished()), ["hung"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_deadline_that_every_task_met_is_no_error_however_late_the_wait() {
    let group = builder().timeout(ms(10)).build();
    group.spawn(after(9, Ok(1)));
    sleep(ms(50)).await;
    assert_eq!(group.wait().await.unwrap(), [1]);
}

#[tokio::test(start_paused = true)]
async fn a_task_that_is_due_in_the_tick_of_a_waits_deadline_wins() {
    for millis in [0, 10] {
        let group = Group::new();
        // More than tokio runs between two polls of the test.
        (0..200).for_each(|_| _ = group.spawn(after(millis, Ok(1))));
        assert_eq!(group.wait_timeout(ms(millis)).await.unwrap(), [1; 200]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_task_refused_after_the_deadline_has_missed_it() {
    let group: Group = builder().timeout(Duration::ZERO).build();
    assert_eq!(group.named("late").spawn(async { Ok(()) }), None);
    let error = group.wait().await.unwrap_err();
    assert_eq!(
        (error.kind(), names(error.unfinished())),
        (ErrorKind::TimedOut, vec!["late"])
    );
}

#[tokio::test(start_paused = true)]
async fn a_deadline_is_missed_even_by_a_clean_shutdown_or_after_a_cancel() {
    for cancels in [false, true] {
        let group = builder().timeout(ms(10)).build();
        group.spawn_graceful(ms(100), |_| after(20, Ok(())));
        if cancels {
            group.cancel();
        }
        assert_eq!(
            kinds(&group.wait().await.unwrap_err()),
            [ErrorKind::TimedOut]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_missed_deadline_takes_its_place_among_the_failures() {
    use ErrorKind::{Failed, TimedOut};
    // The first failure is kept, handed out before the deadline, or handed out after it.
    for (handed_out_at, expected) in [
        (None, &[Failed, TimedOut, Failed][..]),
        (Some(0), &[TimedOut, Failed]),
        (Some(30), &[TimedOut, Failed]),
    ] {
        let mut group: Group = builder()
            .timeout(ms(10))
            .on_error(OnError::Continue)
            .build();
        group.spawn(after(5, Err("before")));
        group.spawn_graceful(ms(100), |_| after(20, Err("after")));
        if let Some(millis) = handed_out_at {
            sleep(ms(millis)).await;
            group.join_next().await.unwrap().unwrap_err();
        }
        assert_eq!(kinds(&group.wait().await.unwrap_err()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_deadline_that_join_next_reported_is_not_reported_again() {
    let mut group: Group = builder().timeout(ms(10)).build();
    group.named("hung").spawn(pending());
    let error = group.join_next().await.unwrap().unwrap_err();
    assert_eq!(error.to_string(), r#"task "hung" timed out"#);
    assert_eq!(names(error.unfinished()), ["hung"]);
    assert_eq!(group.wait().await.unwrap(), []);
}

#[tokio::test(start_paused = true)]
async fn a_bounded_grace_is_waited_out_and_an_unbounded_one_is_listed() {
    for (grace, gives_up_at) in [(0, 110), (500, 610)] {
        let (group, start): (Group, _) = (builder().timeout(ms(10)).build(), Instant::now());
        group
            .named("bounded")
            .spawn_graceful(ms(grace), |_| pending());
        group
            .named("endless")
            .spawn_graceful(Duration::MAX, |_| pending());
        let error = group.wait().await.unwrap_err();
        assert_eq!(start.elapsed(), ms(gives_up_at));
        assert_eq!(names(error.unfinished()), ["bounded", "endless"]);
        assert_eq!(names(error.still_running()), ["endless"]);
        assert!(
            error
                .to_string()
                .ends_with("(and 1 other failure); 1 task is still running")
        );
    }
}

#[tokio::test(start_paused = true)]
async fn wait_all_lists_a_stuck_task_in_its_place() {
    let group: Group<u8> = builder().timeout(ms(10)).build();
    group
        .named("stuck")
        .spawn_graceful(Duration::MAX, |_| pending());
    group.spawn(after(1, Ok(1)));
    let results = group.wait_all().await;
    assert!(
        matches!(&results[..], [Err(error), Ok(1)] if names(error.still_running()) == ["stuck"])
    );
}

#[tokio::test(start_paused = true)]
async fn join_next_reports_a_stuck_task_once_and_then_waits_for_it() {
    let (mut group, start) = (builder().timeout(ms(10)).build(), Instant::now());
    group
        .named("slow")
        .spawn_graceful(Duration::MAX, |_| after(1000, Ok(1)));
    let error = group.join_next().await.unwrap().unwrap_err();
    assert_eq!(
        (names(error.still_running()), start.elapsed()),
        (vec!["slow"], ms(110))
    );
    assert_eq!(group.join_next().await.unwrap().unwrap(), 1);
    assert_eq!(group.wait().await.unwrap(), []);
}

#[tokio::test]
async fn a_blocking_closure_that_ignores_the_deadline_is_still_running() {
    let (group, (_release, released)) = (Group::new(), std::sync::mpsc::channel::<()>());
    let (started, has_started) = tokio::sync::oneshot::channel();
    group.spawn_blocking(move |_| {
        started.send(()).unwrap();
        released.recv().map_err(|_| "released")
    });
    has_started.await.unwrap();
    assert_eq!(
        group
            .wait_timeout(ms(10))
            .await
            .unwrap_err()
            .still_running()
            .len(),
        1
    );
}

#[tokio::test(start_paused = true)]
async fn tasks_on_a_runtime_that_nobody_drives_are_still_running() {
    let stalled = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    let (group, start): (Group, _) = (
        builder().runtime(stalled.handle().clone()).build(),
        Instant::now(),
    );
    group.named("stalled").spawn(pending());
    let error = group.wait_timeout(ms(10)).await.unwrap_err();
    // One extra step shows that their number is not falling.
    assert_eq!(
        (names(error.still_running()), start.elapsed()),
        (vec!["stalled"], ms(135))
    );
    stalled.shutdown_background();
}

#[tokio::test(start_paused = true)]
async fn a_wait_goes_on_while_the_backlog_of_stopped_tasks_falls() {
    let (group, start): (Group, _) = (builder().build(), Instant::now());
    let slow_runtimes = [120, 140, 170].map(|busy_until| {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .build()
            .unwrap();
        let entered = runtime.enter();
        group.spawn(pending());
        drop(entered);
        async move {
            sleep(ms(busy_until)).await;
            runtime.shutdown_background();
        }
    });
    let wait = group.wait_timeout(ms(10));
    let (result, _) = tokio::join!(wait, futures::future::join_all(slow_runtimes));
    assert_eq!(
        (result.unwrap_err().still_running(), start.elapsed()),
        (&[][..], ms(170))
    );
}

#[tokio::test(start_paused = true)]
async fn the_grace_of_a_task_that_has_ended_does_not_prolong_the_wait() {
    let (group, start): (Group, _) = (builder().timeout(ms(10)).build(), Instant::now());
    group.spawn_graceful(ms(5000), |_| after(1, Ok(())));
    group.spawn_graceful(Duration::MAX, |_| pending());
    group.wait().await.unwrap_err();
    assert_eq!(start.elapsed(), ms(110));
}
