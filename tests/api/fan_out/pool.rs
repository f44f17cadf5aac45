use std::future::ready;
use std::io;
use std::time::Duration;

use futures::future::join_all;
use taskgroup::ErrorKind::{self, Cancelled, Failed, Panicked, TimedOut};
use taskgroup::{Builder, Ctx, SubmitError, Ticket, WorkerPool};
use tokio::time::{Instant, sleep};

use super::steps::Step::{self, Fail, Panic, Take};
use super::steps::act;
use crate::support::*;

type Pool<T = u64> = WorkerPool<Step, T, &'static str>;
type Tickets<T = u64> = Vec<Ticket<T, &'static str>>;

fn submit_all<T: Send + 'static>(pool: &Pool<T>, steps: &[Step]) -> Tickets<T> {
    Vec::from_iter(steps.iter().map(|step| pool.try_submit(*step).unwrap()))
}

async fn results<T>(tickets: Tickets<T>) -> Vec<Result<T, ErrorKind>> {
    let results = join_all(tickets).await.into_iter();
    Vec::from_iter(results.map(|result| result.map_err(|error| error.kind())))
}

/// One worker, busy for 100 ms, with its one place in the queue taken.
fn full_pool(builder: Builder) -> Pool {
    let pool = builder.pool(1, 1, act);
    submit_all(&pool, &[Take(100); 2]);
    pool
}

/// One worker, whose jobs each give the number of jobs that its state has seen.
fn counting_pool(builder: Builder) -> Pool<usize> {
    builder.pool_with_state(
        1,
        9,
        || after(10, Ok(0)),
        |seen, step| {
            *seen += 1;
            Box::pin(async move { act(step).await.map(|_| *seen) })
        },
    )
}

#[tokio::test(start_paused = true)]
async fn three_workers_do_ten_jobs_of_a_second_in_four() {
    let (pool, start) = (WorkerPool::new(3, 10, act), Instant::now());
    let tickets = submit_all(&pool, &[Take(1000); 10]);
    assert_eq!(results(tickets).await, [Ok(1000); 10]);
    assert_eq!(start.elapsed(), ms(4000));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_of_many_submitters_gets_its_own_results() {
    let pool = WorkerPool::new(3, 1, |n: u32| ready(Done::Ok(n)));
    let submitters = builder().for_each(vec![pool.clone(); 8], |pool| async move {
        for n in 0..300 {
            assert_eq!(pool.submit(n).await.unwrap().await.unwrap(), n);
        }
        Done::Ok(())
    });
    submitters.await.unwrap();
    pool.shutdown(Duration::MAX).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_limit_caps_the_workers() {
    let (pool, start) = (limit(2).pool(8, 8, act), Instant::now());
    results(submit_all(&pool, &[Take(10); 6])).await;
    assert_eq!(start.elapsed(), ms(30));
}

#[tokio::test(start_paused = true)]
async fn a_full_pool_hands_the_job_back() {
    let error = full_pool(builder()).try_submit(Take(7)).unwrap_err();
    assert_eq!(
        (error, error.into_job()),
        (SubmitError::Full(Take(7)), Take(7))
    );
}

#[tokio::test(start_paused = true)]
async fn a_submission_that_times_out_hands_the_job_back() {
    for patience in [ms(0), ms(30)] {
        let (pool, start) = (full_pool(builder()), Instant::now());
        let error = pool.submit_timeout(Take(7), patience).await.unwrap_err();
        assert_eq!(
            (error, start.elapsed()),
            (SubmitError::TimedOut(Take(7)), patience)
        );
        assert_eq!(io::Error::from(error).kind(), io::ErrorKind::TimedOut);
    }
}

#[tokio::test(start_paused = true)]
async fn a_closed_pool_hands_the_job_back() {
    let pool = WorkerPool::new(1, 1, act);
    pool.shutdown(ms(1)).await.unwrap();
    let closed = SubmitError::Closed(Take(7));
    assert_eq!(pool.try_submit(Take(7)).unwrap_err(), closed);
    assert_eq!(pool.submit(Take(7)).await.unwrap_err(), closed);
    assert_eq!(
        pool.submit_timeout(Take(7), ms(0)).await.unwrap_err(),
        closed
    );
}

#[tokio::test(start_paused = true)]
async fn a_zero_timeout_submits_whenever_there_is_room() {
    let pool = WorkerPool::new(1, usize::MAX, act);
    for _ in 0..1000 {
        pool.submit_timeout(Take(1), Duration::ZERO).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_queue_a_job_is_accepted_only_when_a_worker_is_free() {
    let pool = WorkerPool::new(1, 0, act);
    for _ in 0..3 {
        let ticket = pool.try_submit(Take(10)).unwrap();
        assert_eq!(
            pool.try_submit(Take(7)).unwrap_err(),
            SubmitError::Full(Take(7))
        );
        ticket.await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn submitters_get_room_in_the_order_they_came() {
    let (pool, start) = (full_pool(builder()), Instant::now());
    let accepted = join_all([(); 3].map(|()| async {
        pool.submit_timeout(Take(100), Duration::MAX).await.unwrap();
        start.elapsed()
    }));
    assert_eq!(accepted.await, [100, 200, 300].map(ms));
}

#[tokio::test(start_paused = true)]
async fn a_dropped_submission_queues_nothing_and_takes_no_room() {
    let (pool, start) = (full_pool(builder()), Instant::now());
    drop_and_settle(10, pool.submit(Take(HOUR_MS))).await;
    let ticket = pool.submit(Take(5)).await.unwrap();
    assert_eq!(start.elapsed(), ms(100));
    assert_eq!((ticket.await.unwrap(), start.elapsed()), (5, ms(205)));
}

#[tokio::test(start_paused = true)]
async fn a_bad_job_fails_its_own_ticket_and_the_pool_keeps_its_strength() {
    for policy in POLICIES {
        let pool = builder()
            .on_error(policy)
            .task_timeout(ms(100))
            .pool(3, 0, act);
        let tickets = submit_all(&pool, &[Fail(1), Panic(1), Take(HOUR_MS)]);
        assert_eq!(
            results(tickets).await,
            [Failed, Panicked, TimedOut].map(Err)
        );

        let start = Instant::now();
        assert_eq!(
            results(submit_all(&pool, &[Take(50); 3])).await,
            [Ok(50); 3]
        );
        assert_eq!(start.elapsed(), ms(50));
        pool.shutdown(ms(1)).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_handler_itself_fails_only_that_job() {
    let pool = WorkerPool::new(1, 1, |step| {
        assert_ne!(step, Take(1));
        act(step)
    });
    let tickets = submit_all(&pool, &[Take(1), Take(2)]);
    assert_eq!(results(tickets).await, [Err(Panicked), Ok(2)]);
}

#[tokio::test(start_paused = true)]
async fn a_jobs_error_names_the_pool_and_the_submission() {
    let pool = builder().name("mail").pool(1, 1, act);
    pool.submit(Take(1)).await.unwrap();
    let (ticket, line) = (pool.submit(Fail(1)), line!());
    let error = ticket.await.unwrap().await.unwrap_err();
    assert_eq!(
        (blamed(&error), error.task().unwrap().location().line()),
        (vec![1], line)
    );
    assert!(error.to_string().contains("mail"));
}

#[tokio::test(start_paused = true)]
async fn a_jobs_timeout_leaves_out_its_time_in_the_queue() {
    let pool = builder().task_timeout(ms(100)).pool(1, 9, act);
    assert_eq!(
        results(submit_all(&pool, &[Take(90); 5])).await,
        [Ok(90); 5]
    );
}

#[tokio::test(start_paused = true)]
async fn dropping_a_ticket_does_not_cancel_its_job() {
    let (pool, start) = (WorkerPool::new(1, 1, act), Instant::now());
    drop(submit_all(&pool, &[Take(50); 2]));
    pool.shutdown(Duration::MAX).await.unwrap();
    assert_eq!(start.elapsed(), ms(100));
}

#[tokio::test(start_paused = true)]
async fn a_state_outlasts_successes_and_failures() {
    let pool = counting_pool(builder());
    let tickets = submit_all(&pool, &[Take(1), Fail(1), Take(1)]);
    assert_eq!(results(tickets).await, [Ok(1), Err(Failed), Ok(3)]);
}

#[tokio::test(start_paused = true)]
async fn a_state_is_rebuilt_after_a_panic_or_a_timeout() {
    for (step, kind) in [(Panic(1), Panicked), (Take(HOUR_MS), TimedOut)] {
        let pool = counting_pool(builder().task_timeout(ms(100)));
        let tickets = submit_all(&pool, &[Take(1), step, Take(1), Take(1)]);
        assert_eq!(results(tickets).await, [Ok(1), Err(kind), Ok(1), Ok(2)]);
    }
}

#[tokio::test(start_paused = true)]
async fn making_the_state_counts_towards_the_jobs_timeout() {
    let pool = counting_pool(builder().task_timeout(ms(100)));
    let tickets = submit_all(&pool, &[Take(95), Take(1), Take(95)]);
    assert_eq!(results(tickets).await, [Err(TimedOut), Ok(1), Ok(2)]);
}

#[tokio::test(start_paused = true)]
async fn a_state_that_cannot_be_made_fails_that_job_and_is_tried_again() {
    let calls = Counter::default();
    let init = move || act([Fail(1), Panic(1), Take(7)][calls.bump()]);
    let pool = WorkerPool::with_state(1, 9, init, |state, _| Box::pin(ready(Ok(*state))));
    let tickets = submit_all(&pool, &[Take(1); 4]);
    assert_eq!(
        results(tickets).await,
        [Err(Failed), Err(Panicked), Ok(7), Ok(7)]
    );
}

#[tokio::test(start_paused = true)]
async fn each_worker_owns_a_state_from_its_first_job_until_shutdown() {
    let alive = Alive::default();
    let guard = alive.guard();
    let init = move || ready(Ok(guard.clone()));
    let pool = WorkerPool::with_state(3, 9, init, |_, step| Box::pin(act(step)));
    sleep(ms(1)).await;
    let unused = alive.count();
    results(submit_all(&pool, &[Take(10); 9])).await;
    assert_eq!((unused, alive.count()), (1, 4));
    pool.shutdown(ms(1)).await.unwrap();
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn shutdown_finishes_the_queued_jobs_first() {
    for patience in [ms(4000), ms(60_000), Duration::MAX] {
        let (pool, start) = (WorkerPool::new(3, 10, act), Instant::now());
        let tickets = submit_all(&pool, &[Take(1000); 10]);
        pool.shutdown(patience).await.unwrap();
        assert_eq!(start.elapsed(), ms(4000));
        assert_eq!(results(tickets).await, [Ok(1000); 10]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_that_times_out_lists_the_jobs_left_and_fails_their_tickets() {
    let (pool, start) = (WorkerPool::new(3, 10, act), Instant::now());
    let tickets = submit_all(&pool, &[Take(1000); 10]);
    let error = pool.shutdown(ms(1500)).await.unwrap_err();
    assert_eq!((error.kind(), start.elapsed()), (TimedOut, ms(1500)));
    assert_eq!(indices(error.unfinished()), Vec::from_iter(3..10));
    let expected = [[Ok(1000); 3].as_slice(), &[Err(TimedOut); 7]].concat();
    assert_eq!(results(tickets).await, expected);
}

#[tokio::test(start_paused = true)]
async fn a_zero_shutdown_fails_only_if_jobs_are_left() {
    let start = Instant::now();
    WorkerPool::new(300, 0, act).shutdown(ms(0)).await.unwrap();
    let error = full_pool(builder()).shutdown(ms(0)).await.unwrap_err();
    assert_eq!((error.kind(), start.elapsed()), (TimedOut, ms(0)));
}

#[tokio::test(start_paused = true)]
async fn shutdown_turns_away_a_waiting_submitter_at_once() {
    let (pool, start) = (full_pool(builder()), Instant::now());
    let submit = async { (pool.submit(Take(7)).await.unwrap_err(), start.elapsed()) };
    let (refusal, _) = tokio::join!(submit, pool.shutdown(Duration::MAX));
    assert_eq!(refusal, (SubmitError::Closed(Take(7)), ms(0)));
}

#[tokio::test(start_paused = true)]
async fn a_second_shutdown_gives_the_same_result() {
    for (patience, expected) in [(500, Ok(())), (150, Err(vec![1]))] {
        let pool = full_pool(builder());
        for patience in [patience, 0, HOUR_MS] {
            let result = pool.shutdown(ms(patience)).await;
            assert_eq!(
                result.map_err(|error| indices(error.unfinished())),
                expected
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn of_two_shutdowns_at_once_the_shorter_timeout_holds_for_both() {
    for patience in [[HOUR_MS, 150], [150, HOUR_MS]] {
        let (pool, start) = (full_pool(builder()), Instant::now());
        for result in join_all(patience.map(|millis| pool.shutdown(ms(millis)))).await {
            assert_eq!(indices(result.unwrap_err().unfinished()), [1]);
        }
        assert_eq!(start.elapsed(), ms(150));
    }
}

#[tokio::test(start_paused = true)]
async fn a_job_that_ends_at_the_timeout_of_a_second_shutdown_is_finished() {
    let pool = full_pool(builder());
    for result in join_all([HOUR_MS, 200].map(|millis| pool.shutdown(ms(millis)))).await {
        result.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_that_is_no_longer_polled_does_not_hold_up_another() {
    let (pool, start) = (full_pool(builder()), Instant::now());
    let mut idle = Box::pin(pool.shutdown(Duration::MAX));
    assert!(futures::poll!(&mut idle).is_pending());
    let second = tokio::time::timeout(HOUR, pool.shutdown(ms(150)));
    assert_eq!(second.await.unwrap().unwrap_err().kind(), TimedOut);
    assert_eq!(start.elapsed(), ms(150));
    assert_eq!(idle.await.unwrap_err().kind(), TimedOut);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn shutdowns_on_two_threads_all_return() {
    for _ in 0..200 {
        let pool = WorkerPool::new(2, 9, |_| ready(Ok(0)));
        let tickets = submit_all(&pool, &[Take(0); 9]);
        let shutdown = |pool: Pool| async move { pool.shutdown(Duration::MAX).await };
        builder().for_each(vec![pool; 4], shutdown).await.unwrap();
        assert_eq!(results(tickets).await, [Ok(0); 9]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dropped_shutdown_leaves_the_pool_closed_and_working() {
    let pool = WorkerPool::new(1, 9, act);
    let tickets = submit_all(&pool, &[Take(100); 3]);
    drop_and_settle(10, pool.shutdown(ms(50))).await;
    assert_eq!(
        pool.try_submit(Take(7)).unwrap_err(),
        SubmitError::Closed(Take(7))
    );
    assert_eq!(results(tickets).await, [Ok(100); 3]);
    pool.shutdown(ms(0)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_pool_lives_until_its_last_handle_is_dropped_and_then_fails_every_ticket() {
    let pool = WorkerPool::new(1, 9, act);
    let (tickets, last) = (submit_all(&pool, &[Take(100); 3]), pool.clone());
    drop(pool);
    sleep(ms(150)).await;
    drop(last);
    assert_eq!(
        results(tickets).await,
        [Ok(100), Err(Cancelled), Err(Cancelled)]
    );
}

#[tokio::test(start_paused = true)]
async fn a_pool_dropped_before_its_workers_ran_drops_its_jobs_and_fails_their_tickets() {
    let (pool, alive) = (WorkerPool::new(3, 9, hold::<u8>), Alive::default());
    let tickets = Vec::from_iter((0..10).map(|_| pool.try_submit(alive.guard()).unwrap()));
    drop(pool);
    assert_eq!(results(tickets).await, [Err(Cancelled); 10]);
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_cancellation_or_a_deadline_fails_the_tickets_left_and_the_shutdown() {
    let cancelled = builder().parent(cancelled_after(150));
    for (builder, kind) in [
        (cancelled, Cancelled),
        (builder().timeout(ms(150)), TimedOut),
    ] {
        let pool = builder.pool(1, 9, act);
        let tickets = submit_all(&pool, &[Take(100); 3]);
        assert_eq!(results(tickets).await, [Ok(100), Err(kind), Err(kind)]);
        let error = pool.shutdown(HOUR).await.unwrap_err();
        assert_eq!(
            (error.kind(), indices(error.unfinished())),
            (kind, vec![1, 2])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn cancelling_the_parent_turns_away_a_waiting_submitter() {
    let (pool, start) = (
        full_pool(builder().parent(cancelled_after(10))),
        Instant::now(),
    );
    let error = pool.submit(Take(7)).await.unwrap_err();
    assert_eq!(
        (error, start.elapsed()),
        (SubmitError::Closed(Take(7)), ms(10))
    );
}

#[tokio::test(start_paused = true)]
async fn an_idle_pool_that_is_cancelled_is_closed_and_shuts_down_cleanly() {
    let parent = Ctx::new();
    let before = builder().parent(&parent).pool(2, 2, act);
    parent.cancel();
    for pool in [before, builder().parent(&parent).pool(2, 2, act)] {
        assert_eq!(
            pool.try_submit(Take(7)).unwrap_err(),
            SubmitError::Closed(Take(7))
        );
        pool.shutdown(ms(10)).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_pool_never_cancels_its_parent() {
    let parent = Ctx::new();
    full_pool(builder().parent(&parent))
        .shutdown(ms(10))
        .await
        .unwrap_err();
    assert!(!parent.is_cancelled());
}

#[test]
fn a_pool_given_a_runtime_can_be_made_and_fed_outside_it() {
    let runtime = paused_runtime();
    let pool = builder().runtime(runtime.handle().clone()).pool(1, 1, act);
    let tickets = submit_all(&pool, &[Take(10)]);
    assert_eq!(runtime.block_on(results(tickets)), [Ok(10)]);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_that_was_left_with_no_budget_holds_up_no_other() {
    let pool = full_pool(builder());
    let mut parked = Box::pin(pool.shutdown(HOUR));
    spend_the_budget().await;
    assert!(futures::poll!(&mut parked).is_pending());
    let second = tokio::time::timeout(ms(51), pool.shutdown(ms(50))).await;
    assert_eq!(second.unwrap().unwrap_err().kind(), TimedOut);
}

/// A pool whose workers never get to run, as if they hogged their threads.
fn stalled_pool(builder: Builder) -> (Pool, impl Sized) {
    let runtime = paused_runtime();
    let pool = builder.runtime(runtime.handle().clone()).pool(1, 0, act);
    (pool, on_drop(|| runtime.shutdown_background()))
}

#[tokio::test(start_paused = true)]
async fn a_cancellation_reaches_the_queue_without_the_workers() {
    let parent = Ctx::new();
    let (pool, _runtime) = stalled_pool(builder().parent(&parent));
    let ticket = pool.try_submit(Take(1)).unwrap();
    parent.cancel();
    let refusal = pool.submit_timeout(Take(2), ms(0)).await.unwrap_err();
    assert_eq!(refusal, SubmitError::Closed(Take(2)));
    let result = tokio::time::timeout(ms(1), ticket).await.unwrap();
    assert_eq!(result.unwrap_err().kind(), Cancelled);
}

#[tokio::test(start_paused = true)]
async fn a_shutdown_gives_up_on_time_though_another_was_polled_on_an_idle_runtime() {
    let ((pool, _runtime), start) = (stalled_pool(builder()), Instant::now());
    let mut first = Box::pin(pool.shutdown(ms(0)));
    assert!(tokio::time::timeout(ms(50), &mut first).await.is_err());
    let (same, idle) = (pool.clone(), paused_runtime());
    let waiting = tokio::spawn(async move { same.shutdown(HOUR).await });
    drop(first);
    sleep(ms(1)).await;
    {
        let _entered = idle.enter();
        assert!(futures::FutureExt::now_or_never(pool.shutdown(HOUR)).is_none());
    }
    let result = tokio::time::timeout(ms(1000), waiting).await;
    idle.shutdown_background();
    assert_eq!(
        result.unwrap().unwrap().unwrap_err().still_running().len(),
        1
    );
    assert_eq!(start.elapsed(), ms(125));
}

#[tokio::test]
async fn a_shutdown_waits_for_the_queued_jobs_that_another_thread_is_dropping() {
    let (parent, alive) = (Ctx::new(), Alive::default());
    let pool = builder().parent(&parent).pool(1, 1, hold::<u8>);
    let (dropping, is_dropping) = std::sync::mpsc::channel();
    let (returned, has_returned) = std::sync::mpsc::channel::<()>();
    let slow = on_drop(move || {
        dropping.send(()).unwrap();
        _ = has_returned.recv_timeout(ms(500));
    });
    let _first = pool.try_submit((Some(slow), alive.guard())).unwrap();
    let mut second = pool.try_submit((None, alive.guard())).unwrap();

    let canceller = std::thread::spawn(move || parent.cancel());
    is_dropping.recv().unwrap();
    let error = pool.shutdown(Duration::MAX).await.unwrap_err();
    let (left, is_resolved) = (alive.count(), futures::poll!(&mut second).is_ready());
    drop(returned);
    canceller.join().unwrap();
    assert!(error.still_running().is_empty());
    assert_eq!((left, is_resolved), (0, true));
}

#[test]
fn a_job_that_tries_to_submit_to_its_own_full_pool_gets_its_job_back() {
    /// Carries the pool to which it submits a second job.
    struct Job(Option<WorkerPool<Job, bool, &'static str>>);

    on_both_flavours(async || {
        let pool = WorkerPool::new(1, 0, async |Job(own_pool)| {
            let submitted = own_pool.map(|pool| pool.try_submit(Job(None)));
            Ok(matches!(submitted, Some(Err(SubmitError::Full(_)))))
        });
        let ticket = pool.submit(Job(Some(pool.clone()))).await.unwrap();
        assert!(ticket.await.unwrap());
    });
}

#[tokio::test(start_paused = true)]
async fn hundreds_of_jobs_that_are_due_with_the_shutdowns_timeout_all_finish() {
    let pool = WorkerPool::new(500, 0, |()| after(10, Ok(())));
    let tickets = Vec::from_iter((0..500).map(|_| pool.try_submit(()).unwrap()));
    pool.shutdown(ms(10)).await.unwrap();
    for ticket in tickets {
        ticket.await.unwrap();
    }
}
