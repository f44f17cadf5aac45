//! Timers, contexts and the semaphore, and the memory that they and groups keep.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::future::pending;
use std::time::Duration;

use futures::StreamExt;
use taskgroup::{
    AcquireError, Ctx, Semaphore, StreamTimeoutExt, TaskGroup, Timer, timeout, wait_with_deadline,
};
use tokio::task::{coop, yield_now};
use tokio::time::{Instant, advance, sleep};

thread_local! {
    /// This thread's allocations, and its live bytes.
    static HEAP: Cell<(usize, isize)> = const { Cell::new((0, 0)) };
}

struct Counting;

// SAFETY: every call is passed on to `System` unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP.set((HEAP.get().0 + 1, HEAP.get().1 + layout.size() as isize));
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HEAP.set((HEAP.get().0, HEAP.get().1 - layout.size() as isize));
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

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

#[tokio::test(start_paused = true)]
async fn the_largest_limits_mean_never() {
    let (mut last, mut step) = (Instant::now(), Duration::MAX);
    while !step.is_zero() {
        match last.checked_add(step) {
            Some(later) => last = later,
            None => step /= 2,
        }
    }
    let (gate, ctx) = (
        Semaphore::new(0),
        Ctx::new().with_deadline(last).with_timeout(Duration::MAX),
    );
    let group: TaskGroup = TaskGroup::builder()
        .deadline(last)
        .timeout(Duration::MAX)
        .task_timeout(Duration::MAX)
        .build();
    group.spawn(pending());
    tokio::select! {
        _ = timeout(Duration::MAX, pending::<()>()) => panic!("timeout"),
        _ = wait_with_deadline(last, pending::<()>()) => panic!("deadline"),
        _ = gate.acquire_with_deadline(last) => panic!("semaphore"),
        _ = ctx.cancelled() => panic!("context"),
        _ = group.wait_with_deadline(last) => panic!("group"),
        () = sleep(ms(1_000_000)) => {}
    }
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

#[tokio::test(start_paused = true)]
async fn idle_streams_go_on_and_deadline_streams_end() {
    let late = futures::stream::once(sleep(ms(25))).idle_timeout(ms(10));
    assert!(matches!(
        late.collect::<Vec<_>>().await[..],
        [Err(_), Err(_), Ok(())]
    ));
    let ready = futures::stream::repeat(()).with_deadline(Instant::now());
    assert!(matches!(ready.collect::<Vec<_>>().await[..], [Err(_)]));
}

#[tokio::test(start_paused = true)]
async fn a_child_token_is_cancelled_at_the_parents_deadline_and_the_first_cause_sticks() {
    let (root, start) = (Ctx::new(), Instant::now());
    let child = root.with_timeout(ms(1000)).with_timeout(ms(10_000));
    child.token().cancelled().await;
    assert_eq!((start.elapsed(), root.is_cancelled()), (ms(1000), false));
    root.cancel_with("late");
    assert!(child.cause().unwrap().is_timeout());
    assert!(child.run(async { unreachable!() }).await.is_err());
    let token = Ctx::new().token().clone();
    assert!(token.is_cancelled());
}

#[tokio::test(start_paused = true)]
async fn warm_timed_waits_allocate_nothing() {
    let (mut timer, semaphore, mut warm) = (Timer::new(), Semaphore::new(1), 0);
    for turn in 0..100_000 {
        if turn == 10 {
            warm = HEAP.get().0;
        }
        timer.timeout(ms(1000), yield_now()).await.unwrap();
        let held = semaphore.acquire_timeout(ms(1000)).await.unwrap();
        let release = async {
            yield_now().await;
            drop(held)
        };
        drop(
            tokio::join!(semaphore.acquire_timeout(ms(1000)), release)
                .0
                .unwrap(),
        );
    }
    assert_eq!(HEAP.get().0, warm);
}

#[tokio::test(start_paused = true)]
async fn memory_stays_flat_as_children_and_tasks_pass_through() {
    let (group, before): (TaskGroup, _) = (TaskGroup::builder().limit(100).build(), HEAP.get().1);
    for _ in 0..1_000_000 {
        drop(group.ctx().child());
        group.reserve().await.unwrap().spawn(async { Ok(()) });
    }
    assert!(HEAP.get().1 - before < 512 * 1024);
    assert_eq!(group.wait().await.unwrap().len(), 1_000_000);
}

#[tokio::test(start_paused = true)]
async fn a_semaphore_gives_out_only_what_it_has() {
    let semaphore = Semaphore::with_timeout(2, ms(10));
    let first = (
        semaphore.acquire().await.unwrap(),
        semaphore.try_acquire().unwrap(),
    );
    assert_eq!(
        semaphore.try_acquire().unwrap_err(),
        AcquireError::NoPermits
    );
    assert_eq!(
        semaphore.acquire().await.unwrap_err(),
        AcquireError::TimedOut
    );
    drop(first);
    let too_many = AcquireError::ExceedsCapacity {
        requested: 3,
        capacity: 2,
    };
    assert_eq!(semaphore.acquire_many(3).await.unwrap_err(), too_many);
    for _ in 0..6 {
        drop(semaphore.acquire().await.unwrap());
    }
    semaphore.close();
    assert_eq!(semaphore.acquire().await.unwrap_err(), AcquireError::Closed);
    let gate = Semaphore::new(0);
    assert_eq!(
        gate.acquire_timeout(Duration::ZERO).await.unwrap_err(),
        AcquireError::TimedOut
    );
}

#[tokio::test(start_paused = true)]
async fn a_large_request_keeps_its_place_until_it_is_served_or_times_out() {
    let (semaphore, start) = (Semaphore::new(10), Instant::now());
    let held = semaphore.try_acquire().unwrap();
    let (large, small) =
        tokio::join!(biased; semaphore.acquire_many_timeout(10, ms(50)), semaphore.acquire());
    assert_eq!((large.is_err(), start.elapsed()), (true, ms(50)));
    drop(small.unwrap());
    let latecomer = async {
        drop(held);
        semaphore.try_acquire()
    };
    let (large, small) = tokio::join!(biased; semaphore.acquire_many(10), latecomer);
    assert!(large.is_ok() && small.is_err());
}
