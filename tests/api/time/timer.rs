use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Context;
use std::time::Duration;

use futures::future::select_all;
use futures::{FutureExt, StreamExt, poll, stream};
use taskgroup::*;
use tokio::task::{coop, yield_now};
use tokio::time::{Instant, advance, sleep};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_timer_keeps_only_its_latest_deadline() {
    let (mut timer, start) = (Timer::new(), Instant::now());
    timer.timeout(ms(10_000), sleep(ms(1000))).await.unwrap();
    timer.timeout(ms(100), pending::<()>()).await.unwrap_err();
    assert_eq!(start.elapsed(), ms(1100));
    timer.timeout(ms(100), sleep(ms(50))).await.unwrap();
    timer.timeout(ms(10_000), sleep(ms(5000))).await.unwrap();
    timer
        .timeout(ms(10), sleep(ms(10)))
        .await
        .expect("the value wins a tie");
}

/// Only inside a task does a timer trust the `Sleep` that it left armed.
#[tokio::test(start_paused = true)]
async fn a_shorter_timeout_follows_a_longer_one_inside_a_task() {
    let waits = tokio::spawn(async {
        let (mut timer, start) = (Timer::new(), Instant::now());
        timer.timeout(ms(10_000), sleep(ms(10))).await.unwrap();
        timer.sleep(ms(100)).await;
        start.elapsed()
    });
    assert_eq!(waits.await.unwrap(), ms(110));
}

#[tokio::test(start_paused = true)]
async fn sleeps_end_on_time() {
    let (mut timer, start) = (Timer::new(), Instant::now());
    timer.sleep(ms(30)).await;
    timer.sleep_until(start + ms(50)).await;
    timer.sleep_until(start.into_std()).await;
    timer.sleep(Duration::ZERO).await;
    assert_eq!(start.elapsed(), ms(50));
}

#[tokio::test(start_paused = true)]
async fn a_duration_counts_from_the_first_poll_that_waits() {
    let start = Instant::now();
    let mut wait = pin!(timeout(ms(10), pending::<()>()));
    sleep(ms(100)).await;
    assert!(poll!(&mut wait).is_pending());
    sleep(ms(5)).await;
    wait.await.unwrap_err();
    assert_eq!(start.elapsed(), ms(110));
}

#[test]
fn a_ready_future_or_a_zero_timeout_needs_no_timer() {
    assert_eq!(timeout(ms(1), async { 1 }).now_or_never(), Some(Ok(1)));
    assert_eq!(
        timeout(Duration::ZERO, async { 1 }).now_or_never(),
        Some(Ok(1))
    );
    assert!(
        timeout(Duration::ZERO, pending::<()>())
            .now_or_never()
            .unwrap()
            .is_err()
    );
}

#[tokio::test(start_paused = true)]
async fn a_passed_deadline_still_tries_once() {
    let past = Instant::now();
    advance(ms(5)).await;
    assert_eq!(wait_with_deadline(past, async { 1 }).await, Ok(1));
    let elapsed = wait_with_deadline(past, pending::<()>()).await.unwrap_err();
    assert_eq!(elapsed.to_string(), "the operation timed out");
}

#[tokio::test(start_paused = true)]
async fn a_dropped_wait_leaves_the_timer_fit_for_the_next() {
    let (mut timer, start) = (Timer::new(), Instant::now());
    for abandoned in [10, 1000] {
        assert!(poll!(pin!(timer.sleep(ms(abandoned)))).is_pending());
        timer.sleep(ms(100)).await;
    }
    assert_eq!(start.elapsed(), ms(200));
}

#[tokio::test(start_paused = true)]
async fn a_wait_wakes_whoever_polled_it_last() {
    let in_a_task = tokio::spawn(async {
        let (mut timer, woken) = (Timer::new(), Arc::new(AtomicBool::new(false)));
        let mut wait = pin!(timer.sleep(ms(10)));
        assert!(poll!(&mut wait).is_pending());
        let flag = woken.clone();
        let second = waker(move || flag.store(true, SeqCst));
        assert!(wait.poll(&mut Context::from_waker(&second)).is_pending());
        sleep(ms(11)).await;
        woken.load(SeqCst)
    });
    assert!(in_a_task.await.unwrap());
}

#[tokio::test(start_paused = true)]
async fn the_largest_limits_mean_never_in_every_timed_call() {
    let (last, never, hang) = (largest_instant(), Duration::MAX, || hold::<()>(()));
    let [mut a, mut b, mut c, mut d] = [(); 4].map(|()| Timer::new());
    // One timer is armed already, so that it would have to be reset.
    b.timeout(ms(10), yield_now()).await.unwrap();
    let (gate, ctx) = (
        Semaphore::with_timeout(0, never),
        Ctx::new().with_deadline(last).with_timeout(never),
    );
    let endless = || builder().deadline(last).timeout(never).task_timeout(never);
    let group = || {
        let group: Group = endless().build();
        group.spawn(hang());
        group.spawn_graceful(never, move |_| hang());
        group
    };
    let (members, limiter) = (WaitGroup::new(), RateLimiter::new(never, 1));
    let (_member, flights) = (members.add(), SingleFlight::with_linger(never));
    let pool = endless().pool(1, 0, move |()| hang());
    let closing = endless().pool(1, 0, move |()| hang());
    let _tickets = [
        pool.try_submit(()).unwrap(),
        closing.try_submit(()).unwrap(),
    ];
    let retry = Retry::new()
        .timeout(never)
        .attempt_timeout(never)
        .backoff(never, never);
    limiter.try_acquire().unwrap();

    macro_rules! boxed {
        ($($wait:expr),+ $(,)?) => { [$($wait.map(|_| stringify!($wait)).boxed_local()),+] };
    }
    let waits = boxed![
        timeout(never, hang()),
        wait_with_deadline(last, hang()),
        a.timeout(never, hang()),
        b.wait_with_deadline(last, hang()),
        c.sleep(never),
        d.sleep_until(last),
        stream::pending::<()>().idle_timeout(never).into_future(),
        stream::pending::<()>().with_deadline(last).into_future(),
        ctx.cancelled(),
        gate.acquire(),
        gate.acquire_timeout(never),
        gate.acquire_many_timeout(2, never),
        gate.acquire_with_deadline(last),
        group().wait_timeout(never),
        group().wait_with_deadline(last),
        endless().map([()], move |()| hang()),
        endless().hedge(never, 2, hang),
        pool.submit_timeout((), never),
        closing.shutdown(never),
        members.wait_timeout(never),
        members.wait_with_deadline(last),
        flights.run_timeout(0, never, hang),
        limiter.acquire_timeout(never),
        retry.run(hang),
        retry.run(|| async { Done::<()>::Err("busy") }),
    ];
    tokio::select! {
        (wait, ..) = select_all(waits) => panic!("ended: {wait}"),
        () = sleep(ms(1_000_000_000)) => assert_eq!(ctx.deadline(), None),
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_of_many_years_still_comes() {
    let (start, years) = (Instant::now(), Duration::from_secs(99 * 365 * 24 * 3600));
    timeout(years, pending::<()>()).await.unwrap_err();
    assert_eq!(start.elapsed(), years);
}

#[tokio::test]
async fn a_future_that_spends_the_budget_still_times_out() {
    let greedy = || async {
        loop {
            coop::consume_budget().await
        }
    };
    assert!(timeout(ms(5), greedy()).await.is_err());
    assert!(
        wait_with_deadline(Instant::now() + ms(5), greedy())
            .await
            .is_err()
    );
}

#[tokio::test(start_paused = true)]
async fn a_deadline_stops_a_ready_channel_and_a_duration_does_not() {
    let (sender, mut items) = tokio::sync::mpsc::unbounded_channel();
    (0..1_000_000).for_each(|_| sender.send(()).unwrap());
    let (mut timer, deadline, mut late) = (Timer::new(), Instant::now() + ms(1), 0);
    advance(ms(1)).await;
    while timer
        .wait_with_deadline(deadline, items.recv())
        .await
        .is_ok()
    {
        late += 1;
    }
    assert!(late <= 128);
    for _ in 0..1000 {
        timer.timeout(Duration::ZERO, items.recv()).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_loop_of_waits_that_end_at_once_lets_other_tasks_run() {
    for kind in 0..2 {
        let (other, mut timer, mut turns) = (tokio::spawn(async {}), Timer::new(), 0);
        while !other.is_finished() {
            match kind {
                0 => drop(timer.timeout(Duration::ZERO, pending::<()>()).await),
                _ => timer.sleep_until(Instant::now()).await,
            }
            turns += 1;
            assert!(turns < 1000, "kind {kind}");
        }
    }
}

#[test]
fn a_timer_moves_from_runtime_to_runtime() {
    use tokio::runtime::Builder;
    let mut timer = Timer::new();
    for builder in [Builder::new_current_thread, Builder::new_multi_thread].repeat(2) {
        for in_task in [false, false, true] {
            let runtime = builder().enable_time().build().unwrap();
            let work = async move {
                timer.timeout(ms(1), pending::<()>()).await.unwrap_err();
                timer.timeout(ms(60_000), yield_now()).await.unwrap();
                timer
            };
            timer = if in_task {
                runtime.block_on(runtime.spawn(work)).unwrap()
            } else {
                runtime.block_on(work)
            };
        }
    }
}

#[tokio::test]
async fn a_timer_follows_one_blocking_task_from_runtime_to_runtime() {
    let elapsed = tokio::task::spawn_blocking(|| {
        let mut timer = Timer::new();
        let runtimes = [paused_runtime(), paused_runtime()];
        [0, 1, 0].map(|turn| {
            runtimes[turn].block_on(async {
                let start = Instant::now();
                timer.sleep(ms(1000)).await;
                timer.timeout(ms(10), yield_now()).await.unwrap();
                start.elapsed()
            })
        })
    });
    assert_eq!(elapsed.await.unwrap(), [ms(1000); 3]);
}
