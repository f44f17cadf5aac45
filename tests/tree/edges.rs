//! Where two rules meet.

use std::future::{pending, ready};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Context;

use futures::FutureExt;
use taskgroup::*;
use tokio::sync::oneshot;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep};

use crate::support::*;

#[derive(Debug)]
enum CallError {
    Stopped(#[expect(dead_code, reason = "only shown")] Cancelled),
    Declined,
}

fn timed_attempts() -> Retry {
    Retry::new().attempts(3).attempt_timeout(ms(1000))
}

#[tokio::test(start_paused = true)]
async fn an_attempt_that_wraps_its_own_timeout_is_retried_whatever_the_test_says() {
    let calls = AtomicUsize::new(0);
    let attempt = || async {
        calls.fetch_add(1, Relaxed);
        let ctx = Ctx::current();
        ctx.run(pending::<()>()).await.map_err(CallError::Stopped)
    };
    let error = timed_attempts()
        .run_if(attempt, |_| false)
        .await
        .unwrap_err();
    assert_eq!((error.kind(), calls.into_inner()), (ErrorKind::TimedOut, 3));
    assert!(matches!(
        error.into_task_errors()[..],
        [CallError::Stopped(_)]
    ));
}

#[tokio::test(start_paused = true)]
async fn a_refused_error_that_comes_with_the_attempts_timeout_is_not_retried() {
    let calls = AtomicUsize::new(0);
    let attempt = || async {
        calls.fetch_add(1, Relaxed);
        sleep(Ctx::current().remaining().unwrap()).await;
        Err::<(), _>(CallError::Declined)
    };
    let error = timed_attempts()
        .run_if(attempt, |_| false)
        .await
        .unwrap_err();
    assert!(matches!(error.task_error(), Some(CallError::Declined)));
    assert_eq!(calls.into_inner(), 1);
}

#[tokio::test(start_paused = true)]
async fn the_closure_of_an_in_place_hedge_has_the_calls_deadline() {
    let attempt = || ready(Done::Ok(Ctx::current().remaining()));
    let call = builder().timeout(ms(1000)).in_place();
    assert_eq!(call.hedge(ms(1), 2, attempt).await.unwrap(), Some(ms(1000)));
}

#[tokio::test(start_paused = true)]
async fn a_call_cancels_its_context_before_it_waits_for_a_dropped_group() {
    let start = Instant::now();
    let scope = builder().in_place().scope(async |scope| {
        let (inner, ctx): (Group, _) = (Group::new(), scope.ctx().clone());
        inner.spawn_graceful(ms(5000), async move |_| {
            ctx.cancelled().await;
            Ok(())
        });
        Done::Ok(7)
    });
    assert_eq!((scope.await.unwrap(), start.elapsed()), (7, ms(0)));
}

#[tokio::test(start_paused = true)]
async fn a_group_counts_what_a_running_call_or_attempt_in_its_task_has_dropped() {
    async fn drop_a_group_and_hang(_: ()) -> Done {
        Group::<()>::new().spawn_graceful(ms(5000), |_| pending());
        pending().await
    }
    let group: TaskGroup = TaskGroup::new();
    group.spawn(async {
        Ok(builder()
            .in_place()
            .for_each([()], drop_a_group_and_hang)
            .await?)
    });
    group.spawn(async { Ok(Retry::new().run(|| drop_a_group_and_hang(())).await?) });
    group.spawn(async {
        let run = Retry::new().supervise(Ctx::current(), |_| drop_a_group_and_hang(()));
        Ok(run.await?)
    });
    sleep(ms(1)).await;
    assert_eq!(group.len(), 6);
}

#[tokio::test(start_paused = true)]
async fn an_item_that_drops_the_group_around_its_call_does_not_wait_for_itself() {
    let (group, start): (Group, _) = (Group::new(), Instant::now());
    let ((give, own), (done, is_done)) = (oneshot::channel(), oneshot::channel());
    group.spawn_graceful(ms(5000), async |_| {
        let own: Group = own.await.unwrap();
        let call = builder().in_place().for_each([own], async |own| {
            drop(own);
            Done::Ok(())
        });
        done.send(call.await.is_ok()).map_err(|_| "nobody asked")
    });
    give.send(group).unwrap();
    assert_eq!((is_done.await, start.elapsed()), (Ok(true), ms(0)));
}

#[tokio::test(start_paused = true)]
async fn a_pools_job_does_not_start_once_the_last_result_has_cancelled_the_pool() {
    let (parent, started) = (Ctx::new(), Arc::new(AtomicUsize::new(0)));
    let (ctx, count) = (parent.clone(), Arc::clone(&started));
    let pool = builder().parent(&parent).pool(1, 4, move |()| {
        count.fetch_add(1, Relaxed);
        ready(Done::Ok(ctx.clone().drop_guard()))
    });
    drop(pool.try_submit(()).unwrap());
    let second = pool.try_submit(()).unwrap();
    assert_eq!(second.await.unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!(started.load(Relaxed), 1);
}

#[tokio::test(start_paused = true)]
async fn busy_items_that_wait_for_the_last_one_are_started_ever_faster() {
    const ITEMS: usize = 2000;
    let (started, polls) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let work = async |_| {
        started.fetch_add(1, Relaxed);
        while started.load(Relaxed) < ITEMS {
            polls.fetch_add(1, Relaxed);
            yield_now().await;
        }
        Done::Ok(())
    };
    builder().in_place().for_each(0..ITEMS, work).await.unwrap();
    // One more item in each round would take `ITEMS * ITEMS / 2`.
    assert!(polls.into_inner() < ITEMS * ITEMS / 20);
}

#[tokio::test(start_paused = true)]
async fn a_waker_that_panics_does_not_keep_a_semaphores_other_waiters_asleep() {
    let (semaphore, woken) = (Semaphore::new(0), Arc::new(AtomicUsize::new(0)));
    let count = Arc::clone(&woken);
    let wakers = [
        waker(|| panic!("bang")),
        waker(move || _ = count.fetch_add(1, Relaxed)),
    ];
    let mut waits = [(); 2].map(|()| semaphore.acquire().boxed());
    for (wait, waker) in waits.iter_mut().zip(&wakers) {
        assert!(
            wait.poll_unpin(&mut Context::from_waker(waker))
                .is_pending()
        );
    }
    semaphore.close();
    assert_eq!(woken.load(Relaxed), 1);
}
