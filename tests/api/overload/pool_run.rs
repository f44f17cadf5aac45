//! A pool's `run`, whose job belongs to its caller, and the pool's counts and snapshot.

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use taskgroup::{Builder, Ctx, ErrorKind, State, SubmitError, WorkerPool};
use tokio::time::sleep;

use crate::support::*;

type Job = BoxFuture<'static, Done<u32>>;
type Pool = WorkerPool<Job, u32, &'static str>;

fn one_worker(settings: Builder, queue: usize) -> Pool {
    settings.pool(1, queue, |job| job)
}

/// Running, queued, succeeded, failed and stopped.
fn counts(pool: &Pool) -> [u64; 5] {
    let all = pool.counts();
    assert_eq!(pool.snapshot().counts(), Some(all));
    [
        all.running,
        all.queued,
        all.succeeded,
        all.failed,
        all.stopped,
    ]
}

#[tokio::test(start_paused = true)]
async fn run_gives_the_result_of_its_own_job() {
    let pool = one_worker(builder().task_timeout(ms(50)), 0);
    let panics = async { panic!("bang") }.boxed();
    let jobs = [
        after(1, Ok(7)).boxed(),
        after(1, Err("bad")).boxed(),
        panics,
        hold(()).boxed(),
    ];
    let results = by_kind(join_all(jobs.map(|job| pool.run(job))).await);
    let errors = [ErrorKind::Failed, ErrorKind::Panicked, ErrorKind::TimedOut].map(Err);
    assert_eq!((results[0], &results[1..]), (Ok(7), &errors[..]));
    assert_eq!(counts(&pool), [0, 0, 1, 3, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_caller_who_leaves_takes_a_queued_job_out_at_once() {
    let (log, _guard) = Log::start();
    let (pool, alive) = (one_worker(builder(), 0), Alive::default());
    let first = waiting(pool.run(after(10, Ok(1)).boxed())).await;
    let second = waiting(pool.run(hold(alive.guard()).boxed())).await;
    let third = waiting(pool.run(after(10, Ok(3)).boxed())).await;
    settle().await;
    drop(second);
    assert_eq!((alive.count(), counts(&pool)), (0, [1, 1, 0, 0, 1]));
    assert_eq!((first.await.unwrap(), third.await.unwrap()), (1, 3));
    pool.shutdown(ms(0)).await.unwrap();
    log.assert_no_warning_or_error();
}

#[test]
fn a_caller_who_leaves_stops_its_running_job_which_is_no_failure() {
    on_both_flavours(async || {
        let (pool, alive) = (one_worker(builder(), 0), Alive::default());
        let ((tell, told), guard) = (tokio::sync::oneshot::channel(), alive.guard());
        let job = async move {
            tell.send(Ctx::current()).unwrap();
            hold(guard).await
        };
        let run = waiting(pool.run(job.boxed())).await;
        let ctx = told.await.unwrap();
        drop(run);
        let count = alive.clone();
        let next = pool.run(async move { Ok(count.count() as u32) }.boxed());
        assert_eq!((next.await.unwrap(), ctx.is_cancelled()), (0, true));
        pool.shutdown(HOUR).await.unwrap();
        assert_eq!(counts(&pool), [0, 0, 1, 0, 1]);
    });
}

#[tokio::test(start_paused = true)]
async fn the_next_job_waits_for_the_groups_that_a_stopped_job_has_dropped() {
    let pool = one_worker(builder(), 0);
    let job = async { hold(started_and_slow_to_stop(30, ()).await).await };
    drop_after(10, pool.run(job.boxed())).await;
    assert_eq!(timed(pool.run(async { Ok(1) }.boxed())).await.1, ms(30));
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_destructor_of_a_stopped_job_is_logged() {
    let (log, _guard) = Log::start();
    let pool = one_worker(builder(), 0);
    let running = waiting(pool.run(hold(Bomb).boxed())).await;
    drop_after(10, pool.run(hold(Bomb).boxed())).await;
    drop(running);
    assert_eq!(pool.run(async { Ok(1) }.boxed()).await.unwrap(), 1);
    assert_eq!((log.count("ERROR"), counts(&pool)), (2, [0, 0, 1, 1, 1]));
}

#[tokio::test(start_paused = true)]
async fn a_failure_whose_caller_has_just_left_is_logged() {
    let (log, _guard) = Log::start();
    let pool = one_worker(builder(), 0);
    let run = waiting(pool.run(async { Err("bad") }.boxed())).await;
    settle().await;
    drop(run);
    log.assert_line_with(&["ERROR", "bad"]);
}

#[tokio::test(start_paused = true)]
async fn a_worker_makes_a_new_state_only_after_a_job_that_was_dropped_half_way() {
    let made = Counter::default();
    let init = move || std::future::ready(Done::Ok(made.bump()));
    let pool = WorkerPool::with_state(1, 0, init, |state, millis| {
        after(millis, Ok(*state)).boxed()
    });
    assert_eq!(pool.run(1).await.unwrap(), 0);
    drop(waiting(pool.run(100)).await);
    assert_eq!(pool.run(1).await.unwrap(), 0);
    drop_after(10, pool.run(100)).await;
    assert_eq!(pool.run(1).await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn run_takes_a_worker_but_no_room_in_the_queue() {
    let pool = one_worker(builder(), 1);
    let runs = waiting(join_all(
        (0..20).map(|it| pool.run(after(10, Ok(it)).boxed())),
    ))
    .await;
    settle().await;
    let submit = || pool.try_submit(after(10, Ok(0)).boxed());
    let ticket = submit().unwrap();
    assert!(matches!(submit(), Err(SubmitError::Full(_))));
    assert_eq!(by_kind(runs.await), Vec::from_iter((0..20).map(Ok)));
    ticket.await.unwrap();
    assert_eq!([(); 3].map(|()| submit().is_ok()), [true, true, false]);
}

#[tokio::test(start_paused = true)]
async fn a_closed_pool_gives_cancelled_and_drops_the_job() {
    let (shut_down, late) = (
        one_worker(builder(), 1),
        one_worker(builder().timeout(ms(1)), 1),
    );
    let cancelled = one_worker(builder().parent(cancelled_after(1)), 1);
    shut_down.shutdown(HOUR).await.unwrap();
    sleep(ms(5)).await;
    for pool in [shut_down, late, cancelled] {
        let alive = Alive::default();
        let error = pool.run(hold(alive.guard()).boxed()).await.unwrap_err();
        assert_eq!((error.kind(), alive.count()), (ErrorKind::Cancelled, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_waits_only_for_the_jobs_whose_callers_stay() {
    let pool = one_worker(builder(), 0);
    let leaves = |millis| drop_after(millis, pool.run(hold(()).boxed()));
    let stays = pool.run(after(10, Ok(1)).boxed());
    let ((), value, (), (ended, took)) =
        tokio::join!(biased; leaves(20), stays, leaves(25), timed(pool.shutdown(HOUR)));
    assert_eq!((value.unwrap(), ended.is_ok(), took), (1, true, ms(30)));
}

#[tokio::test(start_paused = true)]
async fn a_cancellation_answers_every_caller_and_counts_each_job_once() {
    let pool = one_worker(builder().parent(cancelled_after(10)), 0);
    let results = join_all((0..3).map(|_| pool.run(hold(()).boxed()))).await;
    assert_eq!(by_kind(results), [Err(ErrorKind::Cancelled); 3]);
    assert_eq!(
        unfinished(&pool.shutdown(HOUR).await.unwrap_err()),
        [0, 1, 2]
    );
    assert_eq!(counts(&pool), [0, 0, 0, 0, 3]);
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_has_the_jobs_and_what_runs_inside_them() {
    let pool = one_worker(named("renders"), 4);
    let job = async {
        Ok(named("inner")
            .map([1], |_| hold::<()>(()))
            .await
            .unwrap()
            .len() as u32)
    };
    let (_running, line) = (waiting(pool.run(job.boxed())).await, line!());
    let _queued = pool.try_submit(hold(()).boxed());
    settle().await;
    let snapshot = pool.snapshot();
    let [running, queued] = snapshot.children() else {
        panic!("{snapshot}")
    };
    assert_eq!(
        (snapshot.name(), queued.state()),
        (Some("renders"), State::Queued)
    );
    assert_eq!(running.location().unwrap().line(), line);
    assert_eq!(running.children()[0].name(), Some("inner"));
}
