use std::time::Duration;

use taskgroup::{ErrorKind, OnError};
use tokio::time::Instant;

use super::steps::Step::{Fail, Panic, Take};
use super::steps::act;
use crate::support::*;

fn stuck(alive: &Alive) -> impl Future<Output = Done> + use<> {
    hold(alive.guard())
}

#[tokio::test(start_paused = true)]
async fn two_futures_of_different_types_take_as_long_as_the_slower() {
    let start = Instant::now();
    let run = builder().try_join((after(100, Ok("Ada")), after(60, Ok(36))));
    assert_eq!(run.await.unwrap(), ("Ada", 36));
    assert_eq!(start.elapsed(), ms(100));
}

#[tokio::test(start_paused = true)]
async fn twelve_futures_keep_their_places() {
    let [a, b, c, d, e, f, g, h, i, j, k, l] = std::array::from_fn(|n| act(Take(12 - n as u64)));
    let run = builder().try_join((a, b, c, d, e, f, g, h, i, j, k, l));
    assert_eq!(run.await.unwrap(), (12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1));
}

#[tokio::test(start_paused = true)]
async fn each_future_is_a_task_of_its_own_and_so_can_run_in_parallel() {
    let task = || async { Done::Ok(tokio::task::id()) };
    let (first, second) = builder().try_join((task(), task())).await.unwrap();
    assert_ne!(first, second);
}

#[tokio::test(start_paused = true)]
async fn a_limit_queues_the_rest() {
    let start = Instant::now();
    let run = limit(2).try_join((act(Take(10)), act(Take(10)), act(Take(10))));
    run.await.unwrap();
    assert_eq!(start.elapsed(), ms(20));
}

#[tokio::test(start_paused = true)]
async fn a_failure_or_panic_names_its_place_and_ends_the_rest() {
    for (step, kind) in [
        (Fail(10), ErrorKind::Failed),
        (Panic(10), ErrorKind::Panicked),
    ] {
        let (alive, start) = (Alive::default(), Instant::now());
        let run = builder().try_join((stuck(&alive), act(step)));
        let error = run.await.unwrap_err();
        assert_eq!((error.kind(), blamed(&error)), (kind, vec![1]));
        assert_eq!((alive.count(), start.elapsed()), (0, ms(10)));
    }
}

#[tokio::test(start_paused = true)]
async fn an_error_points_at_the_call() {
    let futures = (act(Take(1)), act(Fail(1)));
    let (run, line) = (builder().try_join(futures), line!());
    let at = run.await.unwrap_err().task().unwrap().location();
    assert_eq!((at.file(), at.line()), (file!(), line));
}

#[tokio::test(start_paused = true)]
async fn continue_and_log_finish_the_rest_and_keep_every_failure() {
    for policy in [OnError::Continue, OnError::Log] {
        let start = Instant::now();
        let futures = (act(Fail(20)), act(Take(50)), act(Fail(10)));
        let run = builder().on_error(policy).try_join(futures);
        assert_eq!(blamed(&run.await.unwrap_err()), [2, 0]);
        assert_eq!(start.elapsed(), ms(50));
    }
}

#[tokio::test(start_paused = true)]
async fn a_deadline_names_the_unfinished() {
    let alive = Alive::default();
    let futures = (act(Take(10)), stuck(&alive));
    let run = builder().timeout(ms(50)).try_join(futures);
    let error = run.await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert_eq!((indices(error.unfinished()), alive.count()), (vec![1], 0));
}

#[tokio::test(start_paused = true)]
async fn the_timeout_counts_from_the_first_poll() {
    let futures = (act(Take(10)), act(Take(40)));
    let run = builder().timeout(ms(50)).try_join(futures);
    tokio::time::sleep(ms(100)).await;
    assert_eq!(run.await.unwrap(), (10, 40));
}

#[tokio::test(start_paused = true)]
async fn the_longest_timeouts_mean_never() {
    let patient = builder().timeout(Duration::MAX).task_timeout(Duration::MAX);
    let run = patient.try_join((act(Take(10)), act(Take(40))));
    assert_eq!(run.await.unwrap(), (10, 40));
}

#[tokio::test(start_paused = true)]
async fn cancelling_the_parent_ends_the_futures() {
    let alive = Alive::default();
    let futures = (act(Take(1)), stuck(&alive));
    let run = builder().parent(cancelled_after(10)).try_join(futures);
    assert_eq!(run.await.unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn dropping_the_join_ends_the_futures() {
    let alive = Alive::default();
    drop_and_settle(10, limit(1).try_join((stuck(&alive), stuck(&alive)))).await;
    assert_eq!(alive.count(), 0);
}
