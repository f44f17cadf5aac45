//! What is polled and when: wake-ups, and tokio's budget.

use std::cell::Cell;
use std::future::{pending, poll_fn, ready};
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use futures::{FutureExt, StreamExt, stream};
use taskgroup::{ErrorKind, OnError};
use tokio::sync::oneshot;
use tokio::task::{coop, yield_now};
use tokio::time::{advance, sleep};

use super::each_kind::*;
use crate::support::*;

fn counting<F: Future>(polls: &AtomicUsize, future: F) -> impl Future<Output = F::Output> {
    let mut future = Box::pin(future);
    poll_fn(move |cx| {
        polls.fetch_add(1, Relaxed);
        future.as_mut().poll(cx)
    })
}

#[test]
fn polls_are_in_proportion_to_the_items_with_no_limit() {
    for (kind, count) in [
        (Kind::InPlaceMapItem, 100_000),
        (Kind::ScopeTask, 10_000),
        (Kind::InPlaceRaceEntrant, 10_000),
    ] {
        let (polls, call_polls) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let work = |item| counting(&polls, after(1 + item as u64 % 500, kind.carry_on()));
        let call = kind.run_in_place(builder().task_timeout(ms(999)), count, work);
        let result = run_paused(counting(&call_polls, call));
        assert_eq!(result.is_ok(), !kind.is_race());
        // Two for each, and a third for those that started on the last of the budget.
        let (polls, call_polls) = (polls.into_inner(), call_polls.into_inner());
        assert!(polls < count * 21 / 10, "{kind:?}: {polls}");
        assert!(call_polls < 600 + count / 30, "{kind:?}: {call_polls}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_wide_call_does_not_poll_the_tasks_that_were_not_woken() {
    let idle_polls = AtomicUsize::new(0);
    let work = async |item| {
        if item != 20 {
            return counting(&idle_polls, pending()).await;
        }
        sleep(ms(1)).await;
        let before = idle_polls.load(Relaxed);
        for _ in 0..100 {
            sleep(ms(1)).await;
        }
        Done::Ok(idle_polls.load(Relaxed) - before)
    };
    assert_eq!(
        builder().in_place().race((0..40).map(work)).await.unwrap(),
        0
    );
}

/// Whether a task is woken before, while or after the call outgrows the caller's waker.
#[test]
fn no_wake_up_is_lost_as_a_call_grows() {
    for (waiter, waker) in (0..20).flat_map(|a| (0..20).map(move |b| (a, b))) {
        for (gap, delay) in [(0, 0), (0, 5), (1, 0), (1, 5)] {
            let (sender, receiver) = oneshot::channel();
            let (sender, receiver) = (Cell::new(Some(sender)), Cell::new(Some(receiver)));
            let pause = async |millis| {
                if millis > 0 {
                    sleep(ms(millis)).await;
                }
            };
            let work = async |item| {
                if item == waker {
                    pause(delay).await;
                    sender.take().unwrap().send(()).unwrap();
                }
                if item == waiter {
                    receiver.take().unwrap().await.unwrap();
                    return Done::<()>::Err("woken");
                }
                pending().await
            };
            let items = stream::iter(0..20).then(async |item| pause(gap).map(|()| item).await);
            let error = run_paused(builder().in_place().for_each_stream(items, work));
            assert_eq!(blamed(&error.unwrap_err()), [waiter]);
        }
    }
}

#[test]
fn a_call_wakes_the_waker_of_its_latest_poll_and_keeps_none_after_its_drop() {
    narrow_and_wide(async |kind, count| {
        let latest = Mutex::new(Waker::noop().clone());
        let work = |_| {
            poll_fn(|cx| {
                latest.lock().unwrap().clone_from(cx.waker());
                Poll::Pending
            })
        };
        let mut call = Box::pin(kind.run_in_place(builder(), count, work));
        let wakes = [(); 3].map(|()| Arc::new(AtomicUsize::new(0)));
        for wakes in wakes.clone() {
            let waker = waker(move || _ = wakes.fetch_add(1, Relaxed));
            assert!(
                call.as_mut()
                    .poll(&mut Context::from_waker(&waker))
                    .is_pending()
            );
        }
        assert_eq!(wakes[2].load(Relaxed), 0);
        latest.lock().unwrap().wake_by_ref();
        assert_eq!(wakes[2].load(Relaxed), 1);
        drop(call);
        // A narrow call's task was given the caller's own waker, and still has it.
        let kept = wakes.iter().map(|wakes| Arc::strong_count(wakes) - 1);
        assert_eq!(kept.sum::<usize>(), usize::from(count <= 16));
    });
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn wake_ups_from_other_threads_are_not_lost() {
    for limit in [4, 16, 17, 200] {
        let call = builder().limit(limit).timeout(ms(60_000)).in_place();
        let values = call.map(0..3000, |item| tokio::spawn(ready(item))).await;
        assert_eq!(values.unwrap(), Vec::from_iter(0..3000));
    }
}

#[test]
fn work_that_is_always_ready_lets_other_tasks_run() {
    for kind in IN_PLACE_CALLS.into_iter().filter(|&kind| !kind.is_join()) {
        run_paused(async {
            let (ran, neighbour) = (AtomicUsize::new(0), tokio::spawn(ready(())));
            let work = async |_| {
                ran.fetch_add(usize::from(!neighbour.is_finished()), Relaxed);
                kind.carry_on()
            };
            _ = kind.run_in_place(builder(), 1000, work).await;
            assert!(ran.into_inner() <= 128, "{kind:?}");
        });
    }
}

/// Spends the whole budget at each poll, and gives up after a thousand.
async fn spend_every_budget() -> Done {
    for _ in 0..1000 {
        spend_the_budget().await;
        coop::consume_budget().await;
    }
    panic!("the others were starved")
}

#[test]
fn tasks_that_spend_every_budget_do_not_starve_a_sibling_or_the_input() {
    narrow_and_wide(async |kind, count| {
        let work = async |item| {
            if item < count - 1 {
                return spend_every_budget().await;
            }
            for _ in 0..3 {
                coop::consume_budget().await;
                yield_now().await;
            }
            kind.end_all()
        };
        let result = kind.run_in_place(builder(), count, work).await;
        let expected = kind.end_all().map_err(|_| vec![count - 1]);
        assert_eq!(result.map_err(|error| blamed(&error)), expected);
    });
}

#[tokio::test(start_paused = true)]
async fn an_input_that_is_always_ready_does_not_starve_a_running_item() {
    for waiting in [1, 30] {
        let ended = Cell::new(0);
        let work = async |item| {
            if item < waiting {
                yield_now().await;
                yield_now().await;
                ended.set(ended.get() + 1);
            }
            Done::Ok(())
        };
        let mut items = 0..100_000;
        let until_ended = (&mut items).take_while(|_| ended.get() < waiting);
        builder()
            .in_place()
            .for_each(until_ended, work)
            .await
            .unwrap();
        assert!(!items.is_empty());
    }
}

#[test]
fn a_task_that_spends_every_budget_still_times_out() {
    narrow_and_wide(async |kind, count| {
        for settings in [builder().task_timeout(ms(10)), builder().timeout(ms(10))] {
            tokio::spawn(advance(ms(10)));
            let settings = settings.on_error(OnError::Continue).limit(count);
            let work = async |_| {
                // A task that starts after the clock has moved needs it to move again.
                tokio::spawn(advance(ms(10)));
                spend_every_budget().await
            };
            let error = kind.run_in_place(settings, count, work).await.unwrap_err();
            assert!(kinds(&error).iter().all(|&it| it == ErrorKind::TimedOut));
        }
    });
}

#[test]
fn a_call_that_is_first_polled_with_no_budget_goes_on() {
    narrow_and_wide(async |kind, count| {
        spend_the_budget().await;
        let settings = builder().task_timeout(ms(0));
        kind.run_in_place(settings, count, |_| ready(Ok(())))
            .await
            .unwrap();
    });
}

#[test]
fn a_task_that_wakes_itself_for_ever_lets_the_call_return_to_its_caller() {
    narrow_and_wide(async |kind, count| {
        let is_released = AtomicBool::new(false);
        let work = |_| {
            poll_fn(|cx| {
                cx.waker().wake_by_ref();
                match is_released.load(Relaxed) {
                    true => Poll::Ready(Ok(())),
                    false => Poll::Pending,
                }
            })
        };
        let mut call = pin!(kind.run_in_place(builder(), count, work));
        for _ in 0..3 {
            assert!(futures::poll!(&mut call).is_pending());
        }
        is_released.store(true, Relaxed);
        call.await.unwrap();
    });
}
