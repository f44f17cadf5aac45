//! Each public future is dropped at each of its awaits, and must give back all that it held.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use crate::support::*;
use futures::{FutureExt, StreamExt, stream};
use taskgroup::*;
use tokio::runtime::Handle;
use tokio::task::LocalSet;
use tokio::time::{Instant, sleep};

/// Where to drop a future: unpolled, after its first poll, once that is woken, after its second…
#[derive(Clone, Copy)]
struct Cut(usize);

impl Cut {
    /// The output, if the future ends before the cut.
    async fn run<F: Future>(self, future: F) -> Option<F::Output> {
        let (mut future, mut steps) = (pin!(future), 0..self.0);
        poll_fn(|cx| {
            if steps.next().is_none() {
                return Poll::Ready(None);
            }
            match future.as_mut().poll(cx) {
                Poll::Ready(output) => Poll::Ready(Some(output)),
                Poll::Pending if steps.next().is_none() => Poll::Ready(None),
                Poll::Pending => Poll::Pending,
            }
        })
        .await
    }
}

/// Runs `scenario` with ever later cuts, until it says that its future came to its end.
fn at_every_await(scenario: impl AsyncFn(Cut) -> bool) {
    let ended_at = (0..100).find(|&steps| {
        paused_runtime().block_on(async {
            let ended = tokio::time::timeout(ms(60_000), scenario(Cut(steps))).await;
            sleep(ms(1000)).await;
            let left = Handle::current().metrics().num_alive_tasks();
            assert_eq!(left, 0, "tasks outlived the cut at {steps}");
            ended.unwrap_or_else(|_| panic!("the cut at {steps} lost a wake-up"))
        })
    });
    assert!(ended_at > Some(2), "the future must wait, and must end");
}

fn release_after(millis: u64, held: impl Send + 'static) {
    tokio::spawn(sleep(ms(millis)).map(|()| drop(held)));
}

/// Gets in line behind the future under test.
fn behind<T: Send + 'static>(
    wait: impl Future<Output = T> + Send + 'static,
) -> impl Future<Output = T> {
    tokio::spawn(sleep(ms(1)).then(|()| wait)).map(Result::unwrap)
}

#[test]
fn a_timer_is_exact_afterwards() {
    for call in 0..6 {
        at_every_await(async |cut| {
            let (mut timer, soon, work) = (Timer::new(), Instant::now() + ms(10), sleep(ms(5)));
            let wait = match call {
                0 => timer.timeout(ms(10), work).map(drop).boxed(),
                1 => timer.wait_with_deadline(soon, work).map(drop).boxed(),
                2 => timer.sleep(ms(10)).boxed(),
                3 => timer.sleep_until(soon).boxed(),
                4 => timeout(ms(10), work).map(drop).boxed(),
                _ => wait_with_deadline(soon, work).map(drop).boxed(),
            };
            let (ended, start) = (cut.run(wait).await.is_some(), Instant::now());
            timer.sleep(ms(20)).await;
            assert_eq!(start.elapsed(), ms(20));
            ended
        });
    }
}

#[test]
fn a_timed_stream_loses_no_item() {
    at_every_await(async |cut| {
        let items = stream::iter([5, 5]).then(|millis| after(millis, Ok(())));
        let mut items = pin!(
            items
                .idle_timeout(ms(10))
                .with_deadline(Instant::now() + ms(50))
        );
        let ended = cut.run(items.next()).await.is_some();
        assert_eq!(usize::from(ended) + items.count().await, 2);
        ended
    });
}

#[test]
fn a_context_still_wakes_its_other_waiters() {
    for runs in [false, true] {
        at_every_await(async |cut| {
            let (ctx, alive) = (Ctx::new().with_timeout(ms(10)), Alive::default());
            let same = ctx.clone();
            let other = behind(async move { same.cancelled().await });
            let ended = match runs {
                true => cut.run(ctx.run(hold::<()>(alive.guard()))).await.is_some(),
                false => cut.run(ctx.cancelled()).await.is_some(),
            };
            assert!(other.await.is_timeout() && alive.count() == 0);
            ended
        });
    }
}

#[test]
fn a_semaphore_gets_its_permits_back() {
    for call in 0..5 {
        at_every_await(async |cut| {
            let semaphore = Semaphore::new(2);
            release_after(10, semaphore.try_acquire());
            release_after(20, semaphore.try_acquire());
            let same = semaphore.clone();
            let next = behind(async move { same.acquire_many(2).await.map(drop) });
            let acquire = match call {
                0 => semaphore.acquire().boxed(),
                1 => semaphore.acquire_timeout(ms(50)).boxed(),
                2 => semaphore
                    .acquire_with_deadline(Instant::now() + ms(50))
                    .boxed(),
                3 => semaphore.acquire_many(2).boxed(),
                _ => semaphore.acquire_many_timeout(2, ms(15)).boxed(),
            };
            let ended = cut.run(acquire).await.is_some();
            next.await.unwrap();
            assert_eq!(semaphore.available_permits(), 2);
            ended
        });
    }
}

#[test]
fn a_semaphore_whose_capacity_is_lowered_ends_with_just_that_many_permits() {
    for (permits, forgets) in [(1, false), (3, false), (1, true), (3, true)] {
        at_every_await(async |cut| {
            let semaphore = Semaphore::new(3);
            let (mut held, same) = (semaphore.try_acquire_many(3).unwrap(), semaphore.clone());
            release_after(20, held.split(2));
            let next = behind(async move { same.acquire_many(2).await.map(drop) });
            let same = semaphore.clone();
            tokio::spawn(sleep(ms(10)).map(move |()| match forgets {
                true => held.forget(),
                false => same.set_capacity(2),
            }));
            let answer = cut.run(semaphore.acquire_many(permits)).await;
            let served = answer.map(|answer| answer.is_ok());
            assert!(served.is_none_or(|served| served == (permits == 1)));
            next.await.unwrap();
            assert_eq!(semaphore.available_permits(), 2);
            served.is_some()
        });
    }
}

#[test]
fn a_group_gets_its_slot_back() {
    for through_spawner in [false, true] {
        at_every_await(async |cut| {
            let group: Group = builder().limit(1).build();
            group.spawn(after(10, Ok(())));
            let (spawner, same) = (group.spawner(), group.spawner());
            let next = behind(async move { same.reserve().await.map(drop) });
            let ended = match through_spawner {
                true => cut.run(spawner.reserve()).await.is_some(),
                false => cut.run(group.reserve()).await.is_some(),
            };
            next.await.unwrap();
            let slots = [group.try_reserve(), group.try_reserve()].map(|slot| slot.is_some());
            assert_eq!(
                (slots, group.wait().await.unwrap().len()),
                ([true, false], 1)
            );
            ended
        });
    }
}

#[test]
fn join_next_loses_no_outcome() {
    at_every_await(async |cut| {
        let mut group = Group::new();
        group.spawn(after(10, Ok(1)));
        group.spawn(after(20, Ok(2)));
        let first = cut
            .run(group.join_next())
            .await
            .flatten()
            .map(Result::unwrap);
        assert_eq!(
            Vec::from_iter(first.into_iter().chain(group.wait().await.unwrap())),
            [1, 2]
        );
        first.is_some()
    });
}

#[test]
fn the_outcomes_of_cancelled_and_local_tasks_stay_uncollected_after_a_dropped_join_next() {
    at_every_await(async |cut| {
        let scenario = async {
            let mut group: Group = builder().limit(1).build();
            let ids = [(); 2].map(|()| group.spawn_local(hold(())).unwrap());
            group.spawn_local(after(10, Ok(())));
            let spawner = group.spawner();
            release_after(
                10,
                on_drop(move || _ = ids.map(|id| spawner.cancel_task(id))),
            );
            let first = cut.run(group.join_next()).await.flatten();
            let ended = first.is_some();
            assert_eq!(group.uncollected(), 3 - usize::from(ended));
            sleep(ms(50)).await;
            let rest = std::iter::from_fn(|| group.try_join_next());
            let cancelled = Err(ErrorKind::Cancelled);
            assert_eq!(
                by_kind(first.into_iter().chain(rest)),
                [cancelled, cancelled, Ok(())]
            );
            ended
        };
        LocalSet::new().run_until(scenario).await
    });
}

#[test]
fn a_wait_stops_local_tasks_and_one_that_is_in_its_grace_after_cancel_task() {
    at_every_await(async |cut| {
        let scenario = async {
            let (group, alive): (Group, _) = (builder().limit(2).build(), Alive::default());
            let guard = alive.guard();
            group.cancel_task(group.spawn_graceful(ms(20), |_| hold(guard)).unwrap());
            (0..3).for_each(|_| _ = group.spawn_local(hold(alive.guard())));
            let ended = cut.run(group.wait()).await.is_some();
            sleep(ms(21)).await;
            assert_eq!(alive.count(), 0);
            ended
        };
        LocalSet::new().run_until(scenario).await
    });
}

#[test]
fn a_task_handle_keeps_its_value_and_leaves_its_task_running() {
    for is_borrowed in [false, true] {
        at_every_await(async |cut| {
            let (group, alive) = (Group::new(), Alive::default());
            let guard = alive.guard();
            let mut handle = group.with_handle().spawn(async {
                let inner: Group = Group::new();
                inner.spawn_graceful(ms(50), |_| after(20, Ok(())));
                after(10, Ok(guard)).await
            });
            let ended = match is_borrowed {
                true => match cut.run(&mut handle).await {
                    Some(value) => value.map(|_| true).unwrap(),
                    None => handle.await.map(|_| false).unwrap(),
                },
                false => cut.run(handle).await.is_some(),
            };
            assert_eq!((group.wait().await.unwrap().len(), alive.count()), (1, 0));
            ended
        });
    }
}

#[test]
fn a_task_that_was_cancelled_through_its_handle_still_stops_and_gives_its_slot_back() {
    at_every_await(async |cut| {
        let (group, alive): (Group, _) = (builder().limit(1).build(), Alive::default());
        let flush = after(10, Ok(alive.guard()));
        let handle = group.with_handle().spawn_graceful(ms(50), |_| flush);
        handle.cancel();
        let ended = cut.run(handle).await.is_some();
        drop(group.reserve().await.unwrap());
        assert_eq!((group.wait().await.unwrap().len(), alive.count()), (0, 0));
        ended
    });
}

#[test]
fn a_scope_handle_that_has_been_polled_can_still_cancel_its_task() {
    at_every_await(async |cut| {
        let (alive, start) = (Alive::default(), Instant::now());
        let scope = builder().in_place().scope(async |scope| {
            let mut handle = scope.spawn(after(10, Ok(alive.guard())));
            let ended = cut.run(&mut handle).await.is_some();
            handle.cancel();
            Ok((ended, start.elapsed()))
        });
        let (ended, cancelled_at) = scope.await.unwrap();
        assert_eq!((alive.count(), start.elapsed()), (0, cancelled_at));
        ended
    });
}

#[test]
fn a_blocking_call_stops_its_closure_and_the_task_around_it_waits_for_that() {
    at_every_await(async |cut| {
        let (group, alive) = (Group::new(), Alive::default());
        let (guard, (release, released)) = (alive.guard(), tokio::sync::oneshot::channel::<()>());
        let call = builder().blocking(|ctx| {
            let _guard = guard;
            futures::executor::block_on(ctx.run(released)).map(drop)
        });
        group.spawn(async move {
            // The closure is released only once the call has had to wait.
            let mut release = Some(release);
            let (mut call, mut polls) = (pin!(call), 0);
            let call = poll_fn(|cx| {
                polls += 1;
                match polls {
                    1 => cx.waker().wake_by_ref(),
                    _ => release = None,
                }
                call.as_mut().poll(cx)
            });
            Ok((cut.run(call).await.is_some(), release))
        });
        let ended = group.wait().await.unwrap()[0].0;
        assert_eq!(alive.count(), 0);
        ended
    });
}

#[test]
fn a_wait_or_a_fan_out_stops_its_work() {
    for call in 0..11 {
        at_every_await(async |cut| {
            let (parent, alive) = (Ctx::new(), Alive::default());
            let (settings, guard) = (builder().parent(&parent).limit(2), alive.guard());
            // An hour's work, but for item 1, which ends the whole by failing or by winning.
            let work = move |item: u64| {
                let guard = guard.clone();
                let (millis, result) = match (item, call) {
                    (1, 9 | 10) => (10, Ok(())),
                    (1, _) => (10, Err("boom")),
                    _ => (3_600_000, Ok(())),
                };
                after(millis, result).inspect(move |_| drop(guard))
            };
            let group = || {
                let group = settings.clone().build();
                group.spawn_graceful(ms(20), {
                    let work = work(0);
                    |_| work
                });
                (1..4).for_each(|item| _ = group.spawn(work(item)));
                group
            };
            let (all, items, each) = (settings.clone(), stream::iter(0..9), work.clone());
            let mut attempts = 0..;
            let wait = match call {
                0 => group().wait().map(drop).boxed(),
                1 => group().wait_all().map(drop).boxed(),
                2 => group().wait_timeout(ms(5)).map(drop).boxed(),
                3 => group()
                    .wait_with_deadline(Instant::now() + ms(5))
                    .map(drop)
                    .boxed(),
                4 => all.try_join((work(0), work(1), work(2))).map(drop).boxed(),
                5 => all.map(0..9, work.clone()).map(drop).boxed(),
                6 => all.for_each(0..9, work.clone()).map(drop).boxed(),
                7 => all
                    .map_stream(items, work.clone())
                    .count()
                    .map(drop)
                    .boxed(),
                8 => all
                    .map_stream_unordered(items, work.clone())
                    .count()
                    .map(drop)
                    .boxed(),
                9 => all.race((0..9).map(&each)).map(drop).boxed(),
                _ => all
                    .hedge(ms(5), 3, || each(attempts.next().unwrap()))
                    .map(drop)
                    .boxed(),
            };
            let ended = cut.run(wait).await.is_some();
            drop((work, each));
            sleep(ms(21)).await;
            assert_eq!(
                (alive.count(), parent.is_cancelled()),
                (0, false),
                "call {call}"
            );
            ended
        });
    }
}

#[test]
fn an_in_place_call_drops_all_its_work_at_once() {
    for (call, limit) in (0..7).flat_map(|call| [(call, 2), (call, 20)]) {
        at_every_await(async |cut| {
            let (parent, alive) = (Ctx::new(), Alive::default());
            let settings = builder().parent(&parent).limit(limit).timeout(ms(500));
            let all = settings.task_timeout(ms(100)).in_place();
            // An hour's work, but for item 0, and for item 1, which ends the whole.
            let work = |item: u64| {
                let guard = alive.guard();
                let (millis, result) = match (item, call) {
                    (0, 4 | 5) => (3, Err("lost")),
                    (0, _) => (3, Ok(())),
                    (1, 4 | 5) => (10, Ok(())),
                    (1, _) => (10, Err("boom")),
                    _ => (3_600_000, Ok(())),
                };
                after(millis, result).inspect(move |_| drop(guard))
            };
            let mut items = 0..30;
            let wait = match call {
                0 => all.map(items, work).map(drop).boxed(),
                1 => all.for_each(items, work).map(drop).boxed(),
                2 => all
                    .for_each_stream(stream::iter(items), work)
                    .map(drop)
                    .boxed(),
                3 => all
                    .try_join((work(0), work(1), work(2), work(3)))
                    .map(drop)
                    .boxed(),
                4 => all.race(items.map(work)).map(drop).boxed(),
                5 => all
                    .hedge(ms(0), 30, || work(items.next().unwrap()))
                    .map(drop)
                    .boxed(),
                // Each task, running or queued, holds the scope that holds it.
                _ => all
                    .scope(move |scope| {
                        for (item, same) in items.zip(std::iter::repeat(scope.clone())) {
                            scope.spawn(work(item).inspect(move |_| drop(same)));
                        }
                        work(2)
                    })
                    .map(drop)
                    .boxed(),
            };
            let ended = cut.run(wait).await.is_some();
            assert_eq!(
                (alive.count(), parent.is_cancelled()),
                (0, false),
                "call {call}"
            );
            ended
        });
    }
}

#[test]
fn a_scopes_task_goes_on_when_its_handle_is_dropped() {
    at_every_await(async |cut| {
        let (start, call) = (Instant::now(), builder().in_place());
        let ended = call.scope(async |scope| Ok(cut.run(scope.spawn(after(10, Ok(())))).await));
        let ended = ended.await.unwrap().is_some();
        assert_eq!(start.elapsed(), ms(10));
        ended
    });
}

#[test]
fn a_mapped_stream_loses_no_result_with_a_dropped_next() {
    for read_ahead in [0, 2] {
        at_every_await(async |cut| {
            let work = |item| after(10, Ok(item));
            let settings = builder().limit(2).read_ahead(read_ahead);
            let mut results = settings.map_stream(stream::iter(0..5), work);
            let first = cut.run(results.next()).await.flatten();
            let ended = first.is_some();
            let values = stream::iter(first).chain(results).map(Result::unwrap);
            assert_eq!(values.collect::<Vec<_>>().await, [0, 1, 2, 3, 4]);
            ended
        });
    }
}

#[test]
fn a_pool_gets_its_room_back() {
    for call in 0..3 {
        at_every_await(async |cut| {
            let pool = WorkerPool::new(1, 0, |()| after(10, Ok(())));
            let ticket = pool.try_submit(()).unwrap();
            let ended = match call {
                0 => cut.run(pool.submit(())).await.is_some(),
                1 => cut.run(pool.submit_timeout((), ms(50))).await.is_some(),
                _ => cut.run(ticket).await.is_some(),
            };
            sleep(ms(50)).await;
            assert_eq!(
                [(); 2].map(|job| pool.try_submit(job).is_ok()),
                [true, false]
            );
            ended
        });
    }
}

#[test]
fn a_pool_can_be_shut_down_again() {
    for (patience, drains) in [(1000, true), (15, false)] {
        at_every_await(async |cut| {
            let pool = WorkerPool::new(1, 4, |()| after(10, Ok(())));
            let tickets = [(); 3].map(|job| pool.try_submit(job).unwrap());
            let ended = cut.run(pool.shutdown(ms(patience))).await.is_some();
            let again = pool.shutdown(ms(1000)).await;
            let done = futures::future::join_all(tickets)
                .await
                .iter()
                .all(Result::is_ok);
            assert!(again.is_ok() == done && (done || !drains));
            ended
        });
    }
}

#[test]
fn a_wait_group_keeps_its_count_and_its_other_waiters() {
    for call in 0..5 {
        at_every_await(async |cut| {
            let members = WaitGroup::new();
            release_after(10, members.add());
            release_after(20, members.add());
            let same = members.clone();
            let other = behind(async move { same.wait().await });
            let wait = match call {
                0 => members.wait().boxed(),
                1 => members.wait_timeout(ms(50)).map(drop).boxed(),
                2 => members
                    .wait_with_deadline(Instant::now() + ms(15))
                    .map(drop)
                    .boxed(),
                3 => members.wait_for_less_than(2).boxed(),
                _ => members.wait_and_drain().boxed(),
            };
            let ended = cut.run(wait).await.is_some();
            let drained = call == 4 && members.is_empty();
            other.await;
            assert_eq!((members.len(), members.add().is_err()), (0, drained));
            ended
        });
    }
}

#[test]
fn a_single_flight_serves_its_other_callers_and_frees_the_key() {
    for (linger, shared, timed) in (0..8).map(|bits| (5 * (bits & 1), bits & 2 > 0, bits & 4 > 0)) {
        at_every_await(async |cut| {
            let (flights, load) = (SingleFlight::with_linger(ms(linger)), || after(10, Ok(7)));
            let same = flights.clone();
            let other = shared.then(|| behind(async move { same.run(0, load).await }));
            let ended = match timed {
                true => cut
                    .run(flights.run_timeout(0, ms(50), load))
                    .await
                    .is_some(),
                false => cut.run(flights.run(0, load)).await.is_some(),
            };
            if let Some(other) = other {
                assert_eq!(other.await.unwrap(), 7);
            }
            sleep(ms(linger + 1)).await;
            assert!(flights.is_empty());
            ended
        });
    }
}

#[test]
fn a_rate_limiter_gets_its_tokens_back() {
    for (call, tokens) in [1, 1, 2, 2].into_iter().enumerate() {
        at_every_await(async |cut| {
            let (limiter, start) = (RateLimiter::new(ms(100), 3), Instant::now());
            limiter.try_acquire_many(3).unwrap();
            let same = limiter.clone();
            let next = behind(async move { same.acquire_many(3).await });
            let acquire = match call {
                0 => limiter.acquire().map(Ok).boxed(),
                1 => limiter.acquire_timeout(ms(500)).boxed(),
                2 => limiter.acquire_many(2).boxed(),
                _ => limiter.acquire_many_timeout(2, ms(500)).boxed(),
            };
            let ended = cut.run(acquire).await.is_some();
            next.await.unwrap();
            assert_eq!(start.elapsed(), ms(300 + 100 * tokens * u64::from(ended)));
            ended
        });
    }
}

#[test]
fn a_rate_limiter_whose_rate_changes_gets_its_tokens_back() {
    for tokens in [1, 3] {
        at_every_await(async |cut| {
            let (limiter, start) = (RateLimiter::new(ms(100), 3), Instant::now());
            limiter.try_acquire_many(3).unwrap();
            let same = limiter.clone();
            let next = behind(async move { same.acquire_many(2).await });
            let same = limiter.clone();
            tokio::spawn(sleep(ms(50)).map(move |()| same.set_rate(ms(20), 2)));
            let answer = cut.run(limiter.acquire_many(tokens)).await;
            next.await.unwrap();
            assert_eq!(
                start.elapsed(),
                ms(80 + 20 * u64::from(answer == Some(Ok(()))))
            );
            answer.is_some()
        });
    }
}

#[test]
fn a_retry_loop_can_back_off_again() {
    for exact in [false, true] {
        at_every_await(async |cut| {
            let (mut attempts, alive) = (Retry::new().start(), Alive::default());
            let ended = match exact {
                true => cut
                    .run(attempts.back_off_for(alive.guard(), ms(10)))
                    .await
                    .is_some(),
                false => cut.run(attempts.back_off(alive.guard())).await.is_some(),
            };
            let start = Instant::now();
            attempts.back_off_for((), ms(500)).await.unwrap();
            assert_eq!((start.elapsed(), alive.count()), (ms(500), 0));
            ended
        });
    }
}

#[test]
fn a_retry_drops_its_attempt_and_leaves_its_parent_alone() {
    for filters in [false, true] {
        at_every_await(async |cut| {
            let (parent, alive) = (Ctx::new(), Alive::default());
            let retry = Retry::new().parent(&parent).attempt_timeout(ms(10));
            let attempt = || hold::<()>(alive.guard());
            let ended = match filters {
                true => cut.run(retry.run_if(attempt, |_| true)).await.is_some(),
                false => cut.run(retry.run(attempt)).await.is_some(),
            };
            assert_eq!((alive.count(), parent.is_cancelled()), (0, false));
            ended
        });
    }
}

#[test]
fn a_request_cancels_its_context_and_gives_its_slot_back() {
    use axum::http::{Request, Response};
    use tower::{Layer, Service, service_fn};

    at_every_await(async |cut| {
        let (group, alive, mut ctx) = (builder().limit(1).build(), Alive::default(), None);
        group.spawn(after(10, Ok(())));
        let layer = DeadlineLayer::new(ms(100)).group(&group.spawner(), ms(100));
        let mut service = layer.layer(service_fn(|_| {
            ctx = Some(Ctx::current());
            after(10, Ok(Response::new(()))).map({
                let guard = alive.guard();
                |answer| (answer, guard).0
            })
        }));
        let request = service.call(Request::new(()));
        group.spawn(after(10, Ok(())));
        let ended = cut.run(request).await.is_some();
        assert_eq!((ctx.unwrap().is_cancelled(), alive.count()), (!ended, 0));
        assert_eq!(group.wait().await.unwrap().len(), 2);
        ended
    });
}

#[test]
fn a_lifecycle_drops_its_start_its_stages_and_its_clean_ups() {
    at_every_await(async |cut| {
        let (alive, mut kept) = (Alive::default(), None);
        let run = Lifecycle::new().run(sleep(ms(20)), async |stages: Stages<&str>| {
            kept = Some(stages.clone());
            let (_held, guard, clone) = (alive.guard(), alive.guard(), stages.clone());
            stages.on_stop(
                "store",
                ms(50),
                after(5, Ok(())).map(|done| (done, guard).0),
            );
            sleep(ms(5)).await;
            let stage = stages.add("server");
            stage.spawn(hold((alive.guard(), clone)));
            let guard = alive.guard();
            stage.spawn_graceful(ms(5), |_| hold(guard));
            Ok(())
        });
        let ended = cut.run(run).await.is_some();
        sleep(ms(10)).await;
        assert_eq!(alive.count(), 0);
        assert!(kept.is_none_or(|stages| stages.stopping().is_cancelled()));
        ended
    });
}

#[test]
fn a_supervisor_drops_its_task_and_leaves_its_context_alone() {
    at_every_await(async |cut| {
        let (ctx, alive) = (Ctx::new(), Alive::default());
        let retry = Retry::new().attempt_timeout(ms(10));
        let supervisor = retry.supervise(ctx.clone(), |_| hold::<()>(alive.guard()));
        let ended = cut.run(supervisor).await.is_some();
        assert_eq!((alive.count(), ctx.is_cancelled()), (0, false));
        ended
    });
}
