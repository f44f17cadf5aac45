//! Destructors and wakers that call back into the crate. Under one of our locks they would
//! deadlock, so each test runs on a thread that is given up on.

use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::Context;

use futures::FutureExt;
use taskgroup::*;
use tokio::time::sleep;

use crate::support::*;

/// Makes things that call back, and counts the calls.
#[derive(Clone, Default)]
struct Calls(Arc<AtomicUsize>);

struct Callback(#[expect(dead_code, reason = "it acts when dropped")] Box<dyn Send + Sync>);

impl std::fmt::Debug for Callback {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Callback")
    }
}

impl Calls {
    fn on_drop(&self, action: impl FnOnce() + Send + Sync + 'static) -> Callback {
        let calls = self.0.clone();
        Callback(Box::new(on_drop(move || {
            action();
            calls.fetch_add(1, SeqCst);
        })))
    }

    /// Polls with a waker that runs `action` when it is woken, and again when it is dropped.
    fn park(
        &self,
        future: std::pin::Pin<&mut impl Future>,
        action: impl Fn() + Clone + Send + Sync + 'static,
    ) {
        let last = self.on_drop(action.clone());
        let waker = waker(move || {
            let _owned = &last;
            action();
        });
        assert!(future.poll(&mut Context::from_waker(&waker)).is_pending());
    }
}

fn assert_calls_back(expected: usize, test: impl AsyncFnOnce(Calls) + Send + 'static) {
    let (calls, (done, is_done)) = (Calls::default(), std::sync::mpsc::channel());
    let same = calls.clone();
    // Joined, because a spare timer keeps its last waker until the thread ends.
    let run = move || paused_runtime().block_on(test(same).then(|()| sleep(ms(1000))));
    std::thread::spawn(move || {
        std::thread::spawn(run)
            .join()
            .map(|()| done.send(()))
            .is_ok()
    });
    is_done
        .recv_timeout(ms(60_000))
        .expect("it deadlocked or panicked");
    assert_eq!(calls.0.load(SeqCst), expected);
}

/// Takes each of a group's locks.
fn meddle<T: Send + 'static, E: std::fmt::Debug + Send + 'static>(
    group: &TaskGroup<T, E>,
) -> impl Fn() + Clone + use<T, E> {
    let spawner = group.spawner();
    move || {
        drop((spawner.try_reserve(), spawner.ctx().child().token()));
        spawner.spawn(pending());
        spawner.ctx().cancel();
    }
}

#[test]
fn from_running_queued_and_refused_futures() {
    assert_calls_back(4, async |calls| {
        let group: Group = builder().limit(1).build();
        for _ in 0..3 {
            group.spawn(hold(calls.on_drop(meddle(&group))));
        }
        group.cancel();
        group.spawn(hold(calls.on_drop(meddle(&group))));
        assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Cancelled);
    });
}

#[test]
fn from_values_and_errors_that_are_discarded() {
    for policy in [OnError::Continue, OnError::Log] {
        assert_calls_back(4, async move |calls| {
            let group: TaskGroup<Callback, Callback> = builder().on_error(policy).build();
            for (millis, wrap) in [(0, Ok as fn(_) -> _), (0, Err), (20, Ok), (20, Err)] {
                let result = wrap(calls.on_drop(meddle(&group)));
                group.spawn_graceful(ms(50), move |_| sleep(ms(millis)).map(|()| result));
            }
            sleep(ms(10)).await;
        });
    }
}

#[test]
fn from_the_wakers_of_a_group_and_its_context() {
    assert_calls_back(6, async |calls| {
        let group: Group = builder().limit(1).build();
        group.spawn(after(5, Ok(())));
        let (spawner, action) = (group.spawner(), meddle(&group));
        let (mut reserve, mut cancelled) =
            (pin!(spawner.reserve()), pin!(spawner.ctx().cancelled()));
        let mut wait = pin!(group.wait());
        // The second round replaces the wakers of the first.
        for _ in 0..2 {
            let harmless = {
                let spawner = spawner.clone();
                move || drop(spawner.try_reserve())
            };
            calls.park(reserve.as_mut(), harmless.clone());
            calls.park(cancelled.as_mut(), harmless.clone());
            calls.park(wait.as_mut(), harmless);
        }
        sleep(ms(10)).await;
        action();
    });
}

#[test]
fn from_the_wakers_of_the_primitives() {
    assert_calls_back(6, async |calls| {
        let (semaphore, members, limiter) = (
            Semaphore::new(0),
            WaitGroup::new(),
            RateLimiter::new(ms(10), 1),
        );
        let (member, all) = (
            members.add(),
            (semaphore.clone(), members.clone(), limiter.clone()),
        );
        let action = move || {
            all.0.add_permits(0);
            _ = (all.1.wait().now_or_never(), all.2.try_acquire());
        };
        limiter.try_acquire().unwrap();
        let mut waits = [
            semaphore.acquire().map(drop).boxed(),
            members.wait().boxed(),
            limiter.acquire().boxed(),
        ];
        for _ in 0..2 {
            waits
                .iter_mut()
                .for_each(|wait| calls.park(std::pin::Pin::new(wait), action.clone()));
        }
        semaphore.add_permits(1);
        drop(member);
        sleep(ms(20)).await;
        futures::future::join_all(waits).await;
    });
}

#[test]
fn from_the_jobs_and_results_of_a_pool() {
    assert_calls_back(4, async |calls| {
        let pool = WorkerPool::new(1, 2, |job: Option<Callback>| after(10, Ok(job)));
        for _ in 0..4 {
            let same = pool.clone();
            drop(pool.try_submit(Some(calls.on_drop(move || drop(same.try_submit(None))))));
        }
        pool.shutdown(ms(15)).await.unwrap_err();
    });
}

#[test]
fn from_the_keys_values_and_loads_of_a_single_flight() {
    struct Key(#[expect(dead_code, reason = "it acts when dropped")] Callback);
    impl std::hash::Hash for Key {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }
    impl PartialEq for Key {
        fn eq(&self, _: &Self) -> bool {
            true
        }
    }
    impl Eq for Key {}

    assert_calls_back(5, async |calls| {
        let flights: SingleFlight<Key, Arc<Callback>, _> = SingleFlight::new();
        let callback = || {
            let same = flights.clone();
            calls.on_drop(move || _ = same.len())
        };
        let value = Arc::new(callback());
        flights
            .run(Key(callback()), || after(1, Ok(value)))
            .await
            .unwrap();
        let deserted = flights.run_timeout(Key(callback()), ms(5), || hold(callback()));
        let (result, ()) =
            tokio::join!(biased; deserted, async { flights.forget(&Key(callback())) });
        result.unwrap_err();
    });
}

#[test]
fn from_the_hash_of_a_single_flights_key() {
    struct Key(SingleFlight<Key, u8, &'static str>, Calls);
    impl std::hash::Hash for Key {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {
            let same = self.0.clone();
            drop(self.1.on_drop(move || _ = same.len()));
        }
    }
    impl PartialEq for Key {
        fn eq(&self, _: &Self) -> bool {
            true
        }
    }
    impl Eq for Key {}

    assert_calls_back(2, async |calls| {
        let flights = SingleFlight::new();
        let key = || Key(flights.clone(), calls.clone());
        assert_eq!(flights.run(key(), || after(1, Ok(7))).await.unwrap(), 7);
        flights.forget(&key());
    });
}

#[test]
fn from_a_thread_local_that_is_being_destroyed() {
    thread_local!(static LAST: std::cell::RefCell<Option<(Group, Timer)>> = const { std::cell::RefCell::new(None) });
    let (runtime, alive) = (Arc::new(paused_runtime()), Alive::default());
    let (same, guard) = (runtime.clone(), alive.guard());
    let thread = std::thread::spawn(move || {
        // Touched first, so that it is destroyed after the crate's own.
        LAST.set(None);
        same.block_on(async {
            let (group, mut timer): (Group, _) = (Group::new(), Timer::new());
            group.spawn(hold(guard));
            group.token();
            timer.sleep(ms(1)).await;
            LAST.set(Some((group, timer)));
        });
    });
    thread.join().unwrap();
    runtime.block_on(async { sleep(ms(1)).await });
    assert_eq!(alive.count(), 0);
}
