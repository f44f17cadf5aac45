//! What is allocated, and what is kept. `--nocapture` prints the figures.

mod support;

mod memory {
    mod bursts;
    mod handles;
    mod queues;
}

use std::future::pending;
use std::hint::black_box;
use std::task::Poll;

use futures::{FutureExt, StreamExt, stream};
use support::*;
use taskgroup::*;
use tokio::runtime::Handle;
use tokio::task::{JoinSet, yield_now};
use tokio::time::{Instant, sleep};

#[global_allocator]
static ALLOCATOR: heap::Counting = heap::Counting;

const KIB: isize = 1024;

async fn assert_warm_turns_allocate_nothing(call: &str, turns: usize, mut turn: impl AsyncFnMut()) {
    for _ in 0..10 {
        turn().await;
    }
    let warm = heap::allocations();
    for _ in 0..turns {
        turn().await;
    }
    assert_eq!(heap::allocations(), warm, "{call}");
    assert_eq!(Handle::current().metrics().num_alive_tasks(), 0, "{call}");
}

/// Runs `wait`, which has to park until `held` is dropped.
async fn until_released<F: Future>(held: impl Sized, wait: F) -> F::Output {
    let release = async {
        yield_now().await;
        drop(held);
    };
    tokio::join!(biased; wait, release).0
}

#[tokio::test(start_paused = true)]
async fn a_hundred_thousand_parked_waits_share_one_sleep() {
    let mut timer = Timer::new();
    let turn = async || timer.timeout(ms(1000), yield_now()).await.unwrap();
    assert_warm_turns_allocate_nothing("Timer::timeout", 100_000, turn).await;
}

#[tokio::test(start_paused = true)]
async fn seventy_thousand_timed_acquires_leave_nothing_behind() {
    let semaphore = Semaphore::new(1);
    let turn = async || {
        let held = semaphore.acquire_timeout(ms(1000)).await.unwrap();
        drop(
            until_released(held, semaphore.acquire_timeout(ms(1000)))
                .await
                .unwrap(),
        );
    };
    assert_warm_turns_allocate_nothing("Semaphore::acquire_timeout", 70_000, turn).await;
}

#[tokio::test(start_paused = true)]
async fn a_warm_loop_over_any_timed_call_allocates_nothing() {
    macro_rules! check {
        ($($call:expr),+ $(,)?) => {$(
            assert_warm_turns_allocate_nothing(stringify!($call), 1000, async || _ = $call.await).await;
        )+};
    }
    let (mut timer, soon) = (Timer::new(), || Instant::now() + ms(1));
    let (gate, members, limiter) = (
        Semaphore::new(0),
        WaitGroup::new(),
        RateLimiter::new(ms(5), 1),
    );
    let mut quiet = stream::pending::<()>().idle_timeout(ms(1));
    let (ctx, retry) = (
        Ctx::new().with_timeout(ms(3_600_000)),
        Retry::new().timeout(ms(50)),
    );
    let mut slow = stream::repeat(())
        .then(|()| yield_now())
        .boxed()
        .with_deadline(soon() + ms(3_600_000));
    check!(
        timer.sleep(ms(1)),
        timer.wait_with_deadline(soon(), pending::<()>()),
        timeout(ms(1), yield_now()),
        timeout(ms(1), pending::<()>()),
        timeout(ms(9), timeout(ms(1), pending::<()>())),
        wait_with_deadline(soon(), pending::<()>()),
        quiet.next(),
        slow.next(),
        ctx.run(yield_now()),
        gate.acquire_with_deadline(soon()),
        until_released(members.add(), members.wait_timeout(ms(1))),
        limiter.acquire_timeout(ms(10)),
        retry.run(|| after(1, Ok(()))),
    );
    let _member = members.add();
    check!(members.wait_with_deadline(soon()));
}

#[tokio::test(start_paused = true)]
async fn children_that_are_dropped_leave_nothing_in_their_parent() {
    let (parent, before) = (Ctx::new(), heap::bytes());
    let token = parent.token();
    for _ in 0..1_000_000 {
        drop(parent.child());
    }
    for _ in 0..10_000 {
        drop((parent.with_timeout(ms(1000)), Ctx::from(token)));
    }
    assert!(heap::bytes() - before < 4 * KIB);
}

#[tokio::test(start_paused = true)]
async fn two_million_unit_tasks_leave_a_group_small() {
    for limited in [true, false] {
        let settings = if limited {
            builder().limit(100)
        } else {
            builder()
        };
        let (before, group, mut peak): (_, Group, _) = (heap::bytes(), settings.build(), 0);
        for _ in 0..20_000 {
            for _ in 0..100 {
                group.spawn(async { Ok(()) });
            }
            peak = peak.max(heap::bytes() - before);
            // Not by asking the group, which an accept loop never does.
            while Handle::current().metrics().num_alive_tasks() > 0 {
                yield_now().await;
            }
        }
        println!("2,000,000 tasks, 100 at a time: at most {} KiB", peak / KIB);
        assert!(peak < 512 * KIB);
        assert_eq!(group.wait().await.unwrap().len(), 2_000_000);
    }
}

#[tokio::test(start_paused = true)]
async fn a_group_gives_back_the_memory_of_a_burst() {
    let (plain, graceful, nesting) = (0, 1, 2);
    // The first burst is only to grow tokio's own run queue.
    let bursts = [
        (nesting, None),
        (plain, None),
        (plain, Some(8)),
        (graceful, None),
        (nesting, None),
    ];
    for (round, (kind, limit)) in bursts.into_iter().enumerate() {
        let settings = limit.map_or(builder(), |limit| builder().limit(limit));
        let (before, group): (_, Group) = (heap::bytes(), settings.build());
        for _ in 0..20_000 {
            match kind {
                0 => group.spawn(after(1, Ok(()))),
                1 => group.spawn_graceful(ms(1), |_| after(1, Ok(()))),
                _ => group.spawn(async {
                    Group::<()>::new().spawn_graceful(ms(5), |_| pending());
                    Ok(())
                }),
            };
        }
        sleep(ms(60_000)).await;
        let kept = heap::bytes() - before;
        assert!(
            round == 0 || kept < 100 * KIB,
            "round {round} kept {kept} bytes"
        );
    }
}

/// The bytes that a group keeps once each burst, of futures of 1 KiB, has ended in turn.
async fn kept_after_bursts(bursts: &[usize]) -> isize {
    let group = Group::new();
    for &tasks in bursts {
        for _ in 0..tasks {
            group.spawn(async {
                let buffer = [0_u8; 1024];
                sleep(ms(1)).await;
                black_box(&buffer);
                Ok(())
            });
        }
        sleep(ms(60_000)).await;
    }
    let with_the_group = heap::bytes();
    drop(group);
    with_the_group - heap::bytes()
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_any_size_leaves_at_most_a_few_hundred_ended_tasks() {
    for tasks in [250, 500, 600, 760, 1_000, 2_000, 2_300, 10_000] {
        for bursts in [&[tasks][..], &[10, tasks], &[tasks, 250, tasks]] {
            let kept = kept_after_bursts(bursts).await;
            assert!(kept < 400 * KIB, "{bursts:?} left {kept} bytes");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn ended_tasks_are_freed_when_requests_are_the_last_to_end() {
    use tower::{Layer, ServiceExt, service_fn};

    let group: Group = Group::new();
    let layer = DeadlineLayer::new(ms(1_000)).group(&group.spawner(), ms(1));
    let service = layer.layer(service_fn(|_: http::Request<()>| {
        after(10, Ok(http::Response::new(String::new())))
    }));
    let call = |_| service.clone().oneshot(http::Request::new(()));
    let mut requests = futures::future::try_join_all((0..2_000).map(call));
    assert!(futures::poll!(&mut requests).is_pending());
    for _ in 0..2_000 {
        group.spawn(async {
            let buffer = [0_u8; 1024];
            sleep(ms(1)).await;
            black_box(&buffer);
            Ok(())
        });
    }
    assert!(requests.await.is_ok());
    drop((service, layer));
    let with_the_group = heap::bytes();
    drop(group);
    let kept = with_the_group - heap::bytes();
    assert!(kept < 400 * KIB, "kept {kept} bytes");
}

#[tokio::test(start_paused = true)]
async fn a_single_flight_gives_back_the_room_of_a_burst_of_keys() {
    let flights = SingleFlight::new();
    let runs = (0..20_000).map(|key| flights.run(key, || after(1, Ok(()))));
    assert!(futures::future::try_join_all(runs).await.is_ok());
    let with_the_table = heap::bytes();
    drop(flights);
    assert!(with_the_table - heap::bytes() < 20 * KIB);
}

#[tokio::test(start_paused = true)]
async fn outcomes_that_were_handed_out_leave_no_room_behind() {
    let mut group: Group<u64> = builder().limit(8).on_error(OnError::Continue).build();
    let before = heap::bytes();
    for task in 0..40_000 {
        let result = if task % 2 == 0 { Ok(task) } else { Err("odd") };
        group.reserve().await.unwrap().spawn(async move { result });
    }
    while group.join_next().await.is_some() {}
    assert!(heap::bytes() - before < 100 * KIB);
}

#[tokio::test(start_paused = true)]
async fn logged_failures_are_not_kept() {
    let (before, group): (_, Group) = (
        heap::bytes(),
        builder().limit(8).on_error(OnError::Log).build(),
    );
    for _ in 0..50_000 {
        group
            .reserve()
            .await
            .unwrap()
            .spawn(async { Err("bad request") });
    }
    assert!(heap::bytes() - before < 64 * KIB);
}

#[tokio::test(start_paused = true)]
async fn a_maps_memory_follows_its_limit_and_not_its_input() {
    let before = heap::bytes();
    let work = move |_| async move {
        if heap::bytes() - before < 64 * KIB {
            Ok(())
        } else {
            Err("grew")
        }
    };
    let (limited, items) = (|| builder().limit(16), || stream::iter(0..100_000));
    limited().for_each(0..100_000, work).await.unwrap();
    assert!(
        limited()
            .map_stream(items(), work)
            .all(async |done| done.is_ok())
            .await
    );
    assert!(
        limited()
            .map_stream_unordered(items(), work)
            .all(async |done| done.is_ok())
            .await
    );
}

#[tokio::test(start_paused = true)]
async fn an_in_place_calls_memory_follows_its_limit_even_behind_one_slow_item() {
    const ITEMS: usize = 20_000;
    for limit in [4, 64] {
        let (before, last_has_run) = (heap::bytes(), tokio::sync::Notify::new());
        let work = async |item| {
            match item {
                0 => last_has_run.notified().await,
                ITEMS => last_has_run.notify_one(),
                _ => sleep(ms(1)).await,
            }
            let is_small = heap::bytes() - before < 64 * KIB;
            is_small.then_some(()).ok_or("grew")
        };
        let call = || {
            builder()
                .limit(limit)
                .task_timeout(ms(3_600_000))
                .in_place()
        };
        call().for_each(0..=ITEMS, work).await.unwrap();
        let scope = call().scope(async |scope| {
            scope.spawn(work(0));
            for item in 1..=ITEMS {
                scope.spawn(work(item)).await;
            }
            Ok(())
        });
        scope.await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_warm_in_place_map_allocates_nothing_for_an_item_but_its_result() {
    for limit in [4, 64] {
        let settings = builder().limit(limit).timeout(ms(3_600_000));
        let call = settings.task_timeout(ms(50)).in_place();
        let work = |_| sleep(ms(1)).map(|()| Done::Ok(heap::allocations()));
        let counts = call.map(0..20_000, work).await.unwrap();
        // The lists of results and of woken items double a few times.
        assert!(counts[19_999] - counts[2000] <= 10, "limit {limit}");
    }
}

#[tokio::test(start_paused = true)]
async fn in_place_calls_leave_nothing_behind_in_a_parent_or_in_a_cycle() {
    let parent = Ctx::new();
    let turn = async |millis| {
        let call = builder()
            .parent(&parent)
            .limit(20)
            .timeout(ms(5))
            .in_place();
        let scope = call.scope(async |scope| {
            for _ in 0..30 {
                let same = scope.clone();
                scope.spawn(after(millis, Ok(())).inspect(move |_| drop((same, Ctx::current()))));
            }
            Ok(())
        });
        assert_eq!(scope.await.is_ok(), millis == 1);
    };
    let before = heap::bytes();
    for millis in [1, 9].repeat(500) {
        turn(millis).await;
    }
    assert!(heap::bytes() - before < 8 * KIB);
}

/// The bytes that each parked task takes, apart from its place in tokio's run queue.
fn bytes_per_task<S>(tasks: usize, new: impl Fn() -> S, spawn: impl Fn(&mut S)) -> isize {
    paused_runtime().block_on(async {
        let (before, mut set) = (heap::bytes(), new());
        for task in 0..tasks {
            spawn(&mut set);
            if task % 32 == 0 {
                yield_now().await;
            }
        }
        (heap::bytes() - before) / tasks as isize
    })
}

#[test]
fn a_parked_task_takes_less_than_in_a_join_set_with_a_token() {
    /// The largest future that fits tokio's smallest task cell in a `JoinSet`.
    fn small() -> impl Future<Output = Done> {
        let state = [0_u8; 24];
        std::future::poll_fn(move |_| {
            black_box(&state);
            Poll::Pending
        })
    }
    // 17,497 is just past a growth of the group's lists, where they waste the most.
    for tasks in [10_000, 17_497, 100_000, 1_000_000] {
        let ours = bytes_per_task(tasks, Group::<()>::new, |group| _ = group.spawn(pending()));
        let ours_small = bytes_per_task(tasks, Group::new, |group| _ = group.spawn(small()));
        let bare = bytes_per_task(tasks, JoinSet::new, |set| _ = set.spawn(small()));
        let token = CancellationToken::new();
        let task = || token.clone().run_until_cancelled_owned(pending::<()>());
        let with_token = bytes_per_task(tasks, JoinSet::new, |set| _ = set.spawn(task()));
        println!(
            "{tasks} parked tasks, bytes each: {ours}, or {ours_small} with a future of 24 bytes"
        );
        println!("  JoinSet takes {bare}, and {with_token} with a token");
        assert!(ours.max(ours_small) <= with_token.min(312));
    }
}

#[test]
fn a_task_holds_its_future_once() {
    const SIZE: usize = 1024;
    async fn large() -> Done {
        let buffer = [0_u8; SIZE];
        pending::<()>().await;
        black_box(&buffer);
        Ok(())
    }
    let plain = bytes_per_task(1000, Group::new, |group| _ = group.spawn(large()));
    let graceful = |group: &mut Group| _ = group.spawn_graceful(ms(1), |_| large());
    let graceful = bytes_per_task(1000, Group::new, graceful);
    println!("a future of {SIZE} bytes takes {plain}, or {graceful} in a graceful task");
    assert!(plain < SIZE as isize + 312 && graceful < 2 * SIZE as isize);
}

#[test]
fn a_thread_keeps_few_spare_timers_and_none_of_an_earlier_runtime() {
    let wait_at_once = |waits| {
        let waits = (0..waits).map(|_| timeout(ms(1), pending::<()>()));
        paused_runtime().block_on(futures::future::join_all(waits));
    };
    let before = heap::bytes();
    wait_at_once(1);
    let with_one = heap::bytes() - before;
    wait_at_once(5000);
    assert!(heap::bytes() - before < with_one + 64 * KIB);
    wait_at_once(1);
    assert!(heap::bytes() - before < with_one + KIB);
}
