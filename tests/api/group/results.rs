//! What the waits and `join_next` return.

use std::future::{Ready, pending};

use futures::StreamExt;
use taskgroup::{Ctx, Error, ErrorKind, OnError};
use tokio::time::{Instant, sleep};

use crate::support::*;

fn index_of(error: &Error<&str>) -> usize {
    error.task().unwrap().id().index()
}

/// Tasks 1 and 3 fail, the later one first.
fn mixed<T: Send + 'static + Copy>(policy: OnError, values: [T; 3]) -> Group<T> {
    let group = builder().on_error(policy).build();
    group.spawn(after(50, Ok(values[0])));
    group.spawn(after(40, Err("second")));
    group.spawn(after(30, Ok(values[1])));
    group.spawn(after(20, Err("first")));
    group.spawn(after(10, Ok(values[2])));
    group
}

fn own_errors<T>(results: Vec<Result<T, Error<&'static str>>>) -> Vec<Result<T, &'static str>> {
    let own = |error: Error<_>| error.task_error().copied().unwrap_or("stopped");
    results.into_iter().map(|each| each.map_err(own)).collect()
}

#[tokio::test(start_paused = true)]
async fn values_come_in_spawn_order() {
    let (group, start) = (Group::new(), Instant::now());
    for millis in [100, 50, 100] {
        group.spawn(after(millis, Ok(millis)));
    }
    assert_eq!(group.wait().await.unwrap(), [100, 50, 100]);
    assert_eq!(start.elapsed(), ms(100));
}

#[tokio::test(start_paused = true)]
async fn an_empty_group_ends_by_cancelling_its_token_but_not_its_parent() {
    let parent = Ctx::new();
    let group: Group = builder().parent(&parent).build();
    let token = group.token().clone();
    assert_eq!(group.wait().await.unwrap(), []);
    assert!(token.is_cancelled() && !parent.is_cancelled());
}

#[tokio::test(start_paused = true)]
async fn a_failed_cleanup_follows_a_failure_and_outranks_a_cancel() {
    for fails in [true, false] {
        let group: Group = Group::new();
        group.spawn(hold(()));
        group.spawn_graceful(ms(100), |ctx| async move {
            ctx.cancelled().await;
            after(5, Err("cleanup")).await
        });
        if fails {
            group.spawn(after(10, Err("first")));
        } else {
            group.cancel();
        }
        let error = group.wait().await.unwrap_err();
        let all: Vec<_> = [&error]
            .into_iter()
            .chain(error.others())
            .map(|e| *e.task_error().unwrap())
            .collect();
        assert_eq!(
            all,
            if fails {
                vec!["first", "cleanup"]
            } else {
                vec!["cleanup"]
            }
        );
    }
}

#[tokio::test(start_paused = true)]
async fn under_continue_the_siblings_finish_and_every_failure_is_kept() {
    let start = Instant::now();
    let error = mixed(OnError::Continue, [0, 2, 4])
        .wait()
        .await
        .unwrap_err();
    assert_eq!(Vec::from_iter(all_of(&error).map(index_of)), [3, 1]);
    assert_eq!(start.elapsed(), ms(50));
}

#[tokio::test(start_paused = true)]
async fn under_log_failures_are_left_out_of_every_result() {
    let group = || mixed(OnError::Log, [0, 2, 4]);
    assert_eq!(group().wait().await.unwrap(), [0, 2, 4]);
    assert_eq!(own_errors(group().wait_all().await), [0, 2, 4].map(Ok));
    assert_eq!(own_errors(group().collect().await), [4, 2, 0].map(Ok));
}

#[tokio::test(start_paused = true)]
async fn under_log_a_cancellation_is_still_an_error() {
    let group = mixed(OnError::Log, [0, 2, 4]);
    sleep(ms(45)).await;
    group.cancel();
    assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Cancelled);
}

#[tokio::test(start_paused = true)]
async fn wait_all_gives_each_outcome_in_spawn_order() {
    assert_eq!(
        own_errors(mixed(OnError::Continue, [0, 2, 4]).wait_all().await),
        [Ok(0), Err("second"), Ok(2), Err("first"), Ok(4)]
    );
    assert_eq!(
        own_errors(mixed(OnError::Continue, [(); 3]).wait_all().await),
        [Ok(()), Err("second"), Ok(()), Err("first"), Ok(())]
    );
    assert_eq!(
        own_errors(mixed(OnError::Cancel, [0, 2, 4]).wait_all().await),
        [
            Err("stopped"),
            Err("stopped"),
            Err("stopped"),
            Err("first"),
            Ok(4)
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn join_next_keeps_the_order_of_completion_even_when_it_is_late() {
    for delay in [0, 100] {
        let group = mixed(OnError::Continue, [0, 2, 4]);
        sleep(ms(delay)).await;
        assert_eq!(
            own_errors(group.collect().await),
            [Ok(4), Err("first"), Ok(2), Err("second"), Ok(0)]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn what_join_next_handed_out_is_not_returned_again() {
    let mut group = mixed(OnError::Continue, [0, 2, 4]);
    assert_eq!(group.by_ref().take(4).count().await, 4);
    assert_eq!(group.wait().await.unwrap(), [0]);

    let mut group = Group::new();
    group.spawn(after(1, Ok(())));
    group.spawn(after(2, Ok(())));
    group.spawn(after(3, Err("last")));
    group.join_next().await.unwrap().unwrap();
    assert_eq!(own_errors(group.wait_all().await), [Ok(()), Err("last")]);
}

#[tokio::test(start_paused = true)]
async fn join_next_can_be_dropped_and_the_group_can_be_refilled() {
    let mut group = Group::new();
    for round in 0..3 {
        group.spawn(after(10, Ok(round)));
        assert!(taskgroup::timeout(ms(5), group.join_next()).await.is_err());
        assert_eq!(group.join_next().await.unwrap().unwrap(), round);
        assert!(group.join_next().await.is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn dropped_and_refused_tasks_are_errors_of_their_own() {
    let group: Group = Group::new();
    group.spawn(pending());
    group.ctx().cancel_with("enough");
    assert_eq!(group.spawn(pending()), None);
    let mut errors: Vec<_> = group.map(Result::unwrap_err).collect().await;
    errors.sort_by_key(index_of);
    assert_eq!(errors.len(), 2);
    for (index, error) in errors.iter().enumerate() {
        assert_eq!(
            (error.kind(), index_of(error)),
            (ErrorKind::Cancelled, index)
        );
        assert!(error.to_string().ends_with("was cancelled: enough"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_alone_makes_the_result_cancelled_with_no_others() {
    let group: Group = Group::new();
    group.cancel();
    group.spawn(async { Ok(()) });
    group.spawn(async { Ok(()) });
    let error = group.wait().await.unwrap_err();
    assert_eq!(
        (error.kind(), error.others().len()),
        (ErrorKind::Cancelled, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_cancel_that_stops_nothing_is_ok() {
    let group = Group::new();
    group.spawn(async { Ok(1) });
    group.spawn_graceful(ms(10), |ctx| async move {
        ctx.cancelled().await;
        Ok(2)
    });
    sleep(ms(1)).await;
    group.cancel();
    assert_eq!(group.wait().await.unwrap(), [1, 2]);
}

#[tokio::test(start_paused = true)]
async fn panics_in_a_task_a_destructor_or_a_closure_are_failures() {
    let groups = [(); 5].map(|()| Group::new());
    groups[0].spawn(async { panic!("bang") });
    groups[1].spawn(hold(Bomb));
    groups[1].cancel();
    groups[2].spawn_graceful(ms(1), |_| -> Ready<Done> { panic!("bang") });
    groups[3].spawn_blocking(|_| panic!("bang"));
    let bomb = Bomb;
    groups[4].spawn(std::future::poll_fn(move |_| {
        let _owned = &bomb;
        Ok(()).into()
    }));
    for group in groups {
        group.spawn(pending());
        let error = group.wait().await.unwrap_err();
        assert!(error.to_string().contains("panicked: bang"));
        let payload = error.try_into_panic().unwrap();
        assert_eq!(payload.downcast_ref(), Some(&"bang"));
    }
}

/// Tasks that end last first, and enough of them that most end without the group's lock.
fn wide(size: u64) -> Group<u64> {
    let group = builder().on_error(OnError::Continue).build();
    for task in 0..size {
        group.spawn(after(
            size - task,
            if task == size / 2 {
                Err("middle")
            } else {
                Ok(task)
            },
        ));
    }
    group
}

#[tokio::test(start_paused = true)]
async fn a_wide_group_keeps_both_orders_and_ends_on_time() {
    for (size, delay) in [(20, 0), (20, 15), (20, 99), (2000, 0), (2000, 1500)] {
        let expected = (0..size).map(|task| {
            if task == size / 2 {
                Err("middle")
            } else {
                Ok(task)
            }
        });
        let (first, second, start) = (wide(size), wide(size), Instant::now());
        sleep(ms(delay)).await;
        let (each, as_they_end) = tokio::join!(first.wait_all(), second.collect());
        assert_eq!(start.elapsed(), ms(size.max(delay)));
        assert_eq!(own_errors(each), Vec::from_iter(expected.clone()));
        assert_eq!(own_errors(as_they_end), Vec::from_iter(expected.rev()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_wide_group_knows_of_each_end_at_once() {
    let (mut group, start) = (wide(30), Instant::now());
    for elapsed in 1..=30 {
        assert!(group.join_next().await.is_some());
        assert_eq!(
            (start.elapsed(), group.len() as u64),
            (ms(elapsed), 30 - elapsed)
        );
    }
    let error = wide(30).wait_timeout(ms(10)).await.unwrap_err();
    assert_eq!(error.unfinished().len(), 20);
}

#[tokio::test(start_paused = true)]
async fn the_last_of_many_successes_ends_the_wait() {
    for size in [20, 300, 2000] {
        let (group, start): (Group, _) = (Group::new(), Instant::now());
        (1..=size).for_each(|millis| _ = group.spawn(after(millis, Ok(()))));
        group.wait_timeout(ms(60_000)).await.unwrap();
        assert_eq!(start.elapsed(), ms(size));
    }
}
