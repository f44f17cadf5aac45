use std::future::{Ready, ready};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use taskgroup::{ErrorKind, SingleFlight};
use tokio::sync::{Barrier, Notify, oneshot};
use tokio::time::sleep;

use crate::support::*;

type Flights = SingleFlight<u8, u64, &'static str>;

/// Its value is the time it took.
async fn load(millis: u64) -> Done<u64> {
    after(millis, Ok(millis)).await
}

fn never_called() -> Ready<Done<u64>> {
    unreachable!("a load is in flight")
}

/// The two ways for a caller to give up.
#[derive(Clone, Copy)]
enum Leave {
    TimingOut,
    Dropped,
}

const WAYS: [Leave; 2] = [Leave::TimingOut, Leave::Dropped];

impl Leave {
    /// Calls for key 0, and gives up after `millis`.
    async fn after(
        self,
        millis: u64,
        flights: &Flights,
        load: impl Future<Output = Done<u64>> + Send + 'static,
    ) {
        match self {
            Self::Dropped => drop_after(millis, flights.run(0, || load)).await,
            Self::TimingOut => {
                let (result, took) = timed(flights.run_timeout(0, ms(millis), || load)).await;
                assert_eq!(
                    (result.unwrap_err().kind(), took),
                    (ErrorKind::TimedOut, ms(millis))
                );
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn ten_callers_share_one_load_and_then_the_key_is_free() {
    let (flights, loads) = (Flights::new(), Alive::default());
    let calls = (0..10).map(|n| {
        let loads = &loads;
        flights.run(0, move || {
            std::mem::forget(loads.guard());
            load(100 + n)
        })
    });
    let calls = waiting(join_all(calls)).await;
    assert_eq!((loads.count(), flights.len()), (1, 1));
    assert!(calls.await.iter().all(|result| matches!(result, Ok(100))));
    assert!(flights.is_empty());
}

#[tokio::test(start_paused = true)]
async fn nothing_is_cached_even_with_a_linger() {
    for flights in [Flights::new(), Flights::with_linger(HOUR)] {
        assert_eq!(flights.run(0, || load(1)).await.unwrap(), 1);
        assert_eq!(flights.run(0, || load(2)).await.unwrap(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn clones_share_a_key_and_different_keys_load_apart() {
    let flights = Flights::new();
    let first = waiting(flights.run(1, || load(10))).await;
    let _second = waiting(flights.run(2, || load(20))).await;
    assert_eq!(flights.len(), 2);
    assert_eq!(flights.clone().run(2, never_called).await.unwrap(), 20);
    assert_eq!(first.await.unwrap(), 10);
}

#[tokio::test(start_paused = true)]
async fn a_load_may_use_the_same_table_for_another_key() {
    let flights = Flights::new();
    let inner = flights.clone();
    let outer = flights.run(0, || {
        assert_eq!(flights.len(), 1);
        async move { Ok(inner.run(1, || load(10)).await.unwrap() + 1) }
    });
    assert_eq!(outer.await.unwrap(), 11);
}

#[tokio::test(start_paused = true)]
async fn every_caller_gets_the_one_error_and_the_next_loads_afresh() {
    let flights = Flights::new();
    let call = || flights.run(0, || after(10, Err("broken")));
    let (first, second) = tokio::join!(call(), call());
    let [first, second] =
        [first, second].map(|result| result.unwrap_err().into_task_error().unwrap());
    assert!(*first == "broken" && Arc::ptr_eq(&first, &second));
    assert_eq!(flights.run(0, || load(1)).await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn every_caller_gets_the_panic_and_the_next_loads_afresh() {
    let flights = Flights::new();
    let first = waiting(flights.run(0, || async { panic!("bang") })).await;
    let second = flights.run(0, || load(1)).await;
    for error in [first.await, second].map(Result::unwrap_err) {
        assert_eq!(error.kind(), ErrorKind::Panicked);
        assert!(error.to_string().contains("bang"));
    }
    assert_eq!(flights.run(0, || load(1)).await.unwrap(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_closure_is_an_error_and_leaves_no_key() {
    let flights = Flights::new();
    let error = flights
        .run(0, || -> Ready<_> { panic!("bang") })
        .await
        .unwrap_err();
    assert_eq!((error.kind(), flights.len()), (ErrorKind::Panicked, 0));
}

#[tokio::test(start_paused = true)]
async fn the_others_get_the_value_when_the_first_caller_leaves() {
    for leave in WAYS {
        let flights = Flights::new();
        let first = leave.after(10, &flights, load(100));
        let others = join_all([(); 9].map(|()| flights.run(0, never_called)));
        let ((), others) = futures::join!(first, others);
        assert!(others.iter().all(|result| matches!(result, Ok(100))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_is_not_polled_holds_nobody_up() {
    let flights = Flights::new();
    let _idle = waiting(flights.run(0, || load(100))).await;
    assert_eq!(flights.run(0, never_called).await.unwrap(), 100);
    assert!(flights.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_forgotten_load_serves_its_callers_and_leaves_its_successor_alone() {
    let flights = Flights::new();
    let a = waiting(flights.run(0, || load(10))).await;
    flights.forget(&0);
    let b = waiting(flights.run(0, || load(50))).await;
    assert_eq!(a.await.unwrap(), 10);
    assert_eq!(flights.run(0, never_called).await.unwrap(), 50);
    assert_eq!(b.await.unwrap(), 50);
}

#[tokio::test(start_paused = true)]
async fn a_forgotten_load_that_is_dropped_leaves_its_successor_alone() {
    let flights = Flights::new();
    let a = waiting(flights.run(0, || load(10))).await;
    flights.forget(&0);
    let _b = waiting(flights.run(0, || load(50))).await;
    drop(a);
    sleep(ms(1)).await;
    assert_eq!(flights.run(0, never_called).await.unwrap(), 50);
}

#[tokio::test(start_paused = true)]
async fn a_lingering_load_finishes_and_any_other_is_dropped_with_its_last_caller() {
    for leave in WAYS {
        for (linger, finishes, ends) in [
            (ms(1000), true, 200),
            (Duration::MAX, true, 200),
            (ms(0), false, 50),
        ] {
            let (flights, (sender, finished)) = (Flights::with_linger(linger), oneshot::channel());
            let slow = async {
                sleep(ms(200)).await;
                sender.send(()).unwrap();
                Ok(0)
            };
            let (_, (result, at)) = tokio::join!(leave.after(50, &flights, slow), timed(finished));
            assert_eq!((result.is_ok(), at, flights.len()), (finishes, ms(ends), 0));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_linger_the_next_caller_loads_afresh_at_once() {
    for leave in WAYS {
        let flights = Flights::new();
        leave.after(50, &flights, load(200)).await;
        assert!(flights.is_empty());
        assert_eq!(flights.run(0, || load(1)).await.unwrap(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_caller_joins_a_lingering_load_and_keeps_it_past_the_linger() {
    for leave in WAYS {
        let flights = Flights::with_linger(ms(100));
        leave.after(50, &flights, load(500)).await;
        sleep(ms(50)).await;
        assert_eq!(flights.run(0, never_called).await.unwrap(), 500);
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_is_dropped_one_linger_after_the_last_caller_left() {
    for leave in WAYS {
        let (flights, (sender, dropped)) =
            (Flights::with_linger(ms(100)), oneshot::channel::<()>());
        leave.after(50, &flights, hold(sender)).await;
        sleep(ms(80)).await;
        leave.after(10, &flights, load(1)).await;
        assert_eq!((timed(dropped).await.1, flights.len()), (ms(100), 0));
    }
}

#[tokio::test(start_paused = true)]
async fn the_longest_timeout_waits() {
    let flights = Flights::new();
    assert_eq!(
        flights
            .run_timeout(0, Duration::MAX, || load(HOUR_MS))
            .await
            .unwrap(),
        HOUR_MS
    );
}

#[tokio::test(start_paused = true)]
async fn a_zero_timeout_starts_a_lingering_load_and_does_not_wait() {
    let flights = Flights::with_linger(HOUR);
    Leave::TimingOut.after(0, &flights, load(100)).await;
    assert_eq!(flights.run(0, never_called).await.unwrap(), 100);
}

#[tokio::test(start_paused = true)]
async fn a_value_that_arrives_with_the_timeout_wins() {
    let flights = Flights::new();
    let calls = (0..100).map(|key| flights.run_timeout(key, ms(100), || load(100)));
    assert_eq!(
        futures::future::try_join_all(calls).await.unwrap(),
        [100; 100]
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn callers_that_come_and_go_on_two_threads_get_their_keys_value_and_leave_no_key() {
    let flights = Flights::new();
    let callers = [(); 4].map(|()| {
        let flights = flights.clone();
        tokio::spawn(async move {
            for key in (0..3).cycle().take(500) {
                let load = move || ready(Ok(key.into()));
                drop(flights.run_timeout(key, Duration::ZERO, load).await);
                assert_eq!(flights.run(key, load).await.unwrap(), u64::from(key));
            }
        })
    });
    futures::future::try_join_all(callers).await.unwrap();
    assert!(flights.is_empty());
}

/// A race, which a few rounds in a hundred hit: the load's thread has to let go of the closed
/// flight before the caller that replaces it does.
#[test]
fn a_panic_in_the_destructor_of_a_replaced_key_leaves_the_key_usable() {
    #[derive(Default)]
    struct Key {
        _bomb: Option<Bomb>,
        /// Ends the first load, while the table is locked for a comparison.
        end_the_load: std::sync::Mutex<Option<oneshot::Sender<()>>>,
    }
    impl std::hash::Hash for Key {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }
    impl PartialEq for Key {
        fn eq(&self, other: &Self) -> bool {
            for key in [self, other] {
                if key.end_the_load.lock().unwrap().take().is_some() {
                    std::thread::sleep(ms(2));
                }
            }
            true
        }
    }
    impl Eq for Key {}

    let elsewhere = Flavour::Workers(1).runtime();
    real_runtime().block_on(async {
        for round in 0..300 {
            let flights = SingleFlight::<Key, u64, &str>::with_linger(Duration::MAX);
            let ([mut first, mut second], (sender, ended)) =
                (<[Key; 2]>::default(), oneshot::channel());
            first._bomb = Some(Bomb);
            second.end_the_load = Some(sender).into();

            let same = flights.clone();
            let leave = elsewhere.spawn(async move {
                let load = async || Ok(ended.await.map_or(1, |()| 1));
                drop(waiting(same.run(first, load)).await);
            });
            leave.await.unwrap();
            let same = flights.clone();
            let replace = tokio::spawn(async move { same.run(second, || ready(Ok(2))).await });
            let _perhaps_the_panic = replace.await;

            let next = flights.run_timeout(Key::default(), ms(5000), || ready(Ok(3)));
            assert_eq!(next.await.ok(), Some(3), "round {round}");
        }
    });
}

#[test]
fn a_call_holds_its_key_once() {
    const SIZE: usize = 1024;
    let flights = SingleFlight::<[u8; SIZE], u64, &str>::new();
    let size = size_of_val(&flights.run([0; SIZE], never_called));
    assert!(size < 2 * SIZE, "a call takes {size} bytes");
}

#[test]
fn a_static_table_works_on_one_runtime_after_another() {
    static FLIGHTS: LazyLock<Flights> = LazyLock::new(|| Flights::with_linger(HOUR));
    for round in 1..=3 {
        paused_runtime().block_on(async {
            assert_eq!(
                FLIGHTS
                    .run_timeout(0, ms(50), || load(round))
                    .await
                    .unwrap(),
                round
            );
            Leave::TimingOut.after(50, &FLIGHTS, load(100)).await;
            assert_eq!(FLIGHTS.run(0, never_called).await.unwrap(), 100);
        });
    }
}

#[test]
fn a_static_table_shares_a_load_between_two_runtimes() {
    static FLIGHTS: LazyLock<Flights> = LazyLock::new(Flights::new);
    static BOTH_JOINED: Notify = Notify::const_new();
    let joined = &Barrier::new(2);
    on_two_runtimes(|_| async move {
        let gated = || async {
            BOTH_JOINED.notified().await;
            Ok(7)
        };
        let call = waiting(FLIGHTS.run_timeout(0, HOUR, gated)).await;
        // One permit, so a second load would never end.
        if joined.wait().await.is_leader() {
            BOTH_JOINED.notify_one();
        }
        assert_eq!(call.await.unwrap(), 7);
    });
}

/// Loads `key` by asking for the next key of a ring of `keys`, so that no load can end.
fn ask_in_a_ring(
    flights: &Flights,
    key: u8,
    keys: u8,
    guard: Arc<()>,
) -> BoxFuture<'static, Done<u64>> {
    let (flights, same) = (flights.clone(), flights.clone());
    let load = async move {
        sleep(ms(1)).await;
        ask_in_a_ring(&same, (key + 1) % keys, keys, guard.clone()).await
    };
    async move { flights.run(key, || load).await.map_err(|_| "failed") }.boxed()
}

#[tokio::test(start_paused = true)]
async fn loads_that_wait_only_for_each_other_are_dropped_and_their_keys_freed() {
    for (keys, linger) in [(1, 0), (2, 0), (5, 0), (1, 100), (2, 100), (5, 100)] {
        let (flights, alive) = (Flights::with_linger(ms(linger)), Alive::default());
        drop_after(50, ask_in_a_ring(&flights, 0, keys, alive.guard())).await;
        if linger > 0 {
            sleep(ms(linger - 1)).await;
            assert_eq!(flights.len(), usize::from(keys));
        }
        sleep(ms(2)).await;
        assert_eq!((flights.len(), alive.count()), (0, 0), "{keys} keys");
    }
}

#[tokio::test(start_paused = true)]
async fn the_next_caller_after_a_load_that_asked_for_its_own_key_loads_afresh_at_once() {
    for leave in WAYS {
        let flights = Flights::new();
        let asks_itself = ask_in_a_ring(&flights, 0, 1, Arc::default());
        leave.after(50, &flights, asks_itself).await;
        assert!(flights.is_empty());
        assert_eq!(flights.run(0, || load(1)).await.unwrap(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn loads_that_wait_for_each_other_stay_while_any_of_them_has_a_caller() {
    for (first, second) in [(10, 50), (50, 10)] {
        let (flights, alive) = (Flights::new(), Alive::default());
        let ask = |key, millis| drop_after(millis, ask_in_a_ring(&flights, key, 2, alive.guard()));
        let in_between = sleep(ms(30)).map(|()| flights.len());
        assert_eq!(tokio::join!(ask(0, first), ask(1, second), in_between).2, 2);
        sleep(ms(1)).await;
        assert_eq!((flights.len(), alive.count()), (0, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn loads_of_two_tables_that_wait_for_each_other_are_dropped() {
    let (numbers, words) = (Flights::new(), SingleFlight::<&str, u64, &str>::new());
    let (same_numbers, same_words) = (numbers.clone(), words.clone());
    let word = async move { Ok(same_numbers.run(0, never_called).await.unwrap()) };
    let number = async move { Ok(same_words.run("a", || word).await.unwrap()) };
    Leave::TimingOut.after(50, &numbers, number).await;
    sleep(ms(1)).await;
    assert_eq!((numbers.len(), words.len()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_load_that_keeps_asking_for_its_own_key_does_not_renew_its_linger() {
    let flights = Flights::with_linger(ms(100));
    let same = flights.clone();
    let keeps_asking = async move {
        while same.run_timeout(0, ms(30), never_called).await.is_err() {}
        Ok(0)
    };
    Leave::Dropped.after(50, &flights, keeps_asking).await;
    sleep(ms(101)).await;
    assert!(flights.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_load_that_gives_up_on_its_own_key_still_serves_its_caller() {
    let flights = Flights::new();
    let same = flights.clone();
    let gives_up = async move { Ok(same.run_timeout(0, ms(30), never_called).await.unwrap_or(7)) };
    assert_eq!(flights.run(0, || gives_up).await.unwrap(), 7);
}

#[tokio::test(start_paused = true)]
async fn a_lingering_load_keeps_the_load_that_it_waits_for() {
    let (outer, inner) = (Flights::with_linger(HOUR), Flights::new());
    let nested = async move { Ok(inner.run(0, || load(100)).await.unwrap()) };
    Leave::Dropped.after(10, &outer, nested).await;
    sleep(ms(50)).await;
    assert_eq!(outer.run(0, never_called).await.unwrap(), 100);
}

#[tokio::test(start_paused = true)]
async fn a_load_whose_caller_left_before_it_began_starts_no_other() {
    fn ask_for_ever(flights: Flights, guard: Arc<()>) -> BoxFuture<'static, Done<u64>> {
        let same = flights.clone();
        let load = move || ask_for_ever(same, Arc::clone(&guard));
        async move { flights.run(0, load).await.map_err(|_| "failed") }.boxed()
    }
    let alive = Alive::default();
    drop(waiting(ask_for_ever(Flights::new(), alive.guard())).await);
    for _ in 0..10 {
        tokio::task::yield_now().await;
    }
    assert_eq!(alive.count(), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn callers_that_leave_a_ring_of_loads_on_two_threads_leave_no_key() {
    let (flights, alive) = (Flights::new(), Alive::default());
    for _ in 0..50 {
        let ask = |key| {
            tokio::spawn(drop_after(
                3,
                ask_in_a_ring(&flights, key, 3, alive.guard()),
            ))
        };
        futures::future::try_join_all([0, 1, 2].map(ask))
            .await
            .unwrap();
        let all_gone = async {
            while flights.len() + alive.count() > 0 {
                sleep(ms(1)).await;
            }
        };
        tokio::time::timeout(ms(20_000), all_gone).await.unwrap();
    }
}
