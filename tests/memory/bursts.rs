//! A call holds memory and futures only for its live work.

use std::future::ready;
use std::pin::pin;
use std::sync::Arc;

use futures::channel::mpsc;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use taskgroup::{Scope, WaitGroup};
use tokio::task::yield_now;

use crate::support::*;

const BURST: usize = 100_000;

type Item = BoxFuture<'static, Done>;

/// Feeds a burst to a call that lives on, and gives the bytes that it then keeps. The call runs on
/// this thread, whose bytes are counted. With `stays`, the burst's last item never ends.
async fn kept_after_a_burst(
    stays: bool,
    call: impl FnOnce(mpsc::UnboundedReceiver<Item>) -> BoxFuture<'static, ()>,
) -> isize {
    let (sender, receiver) = mpsc::unbounded::<Item>();
    let (unstarted, unfinished) = (WaitGroup::new(), WaitGroup::new());
    let burst = async {
        let before = heap::bytes();
        for _ in 0..BURST {
            let (starting, running, all) = (unstarted.add(), unfinished.add(), unstarted.clone());
            let item = async move {
                drop(starting);
                all.wait().await;
                drop(running);
                Ok(())
            };
            sender.unbounded_send(item.boxed()).unwrap();
        }
        if stays {
            sender.unbounded_send(hold(()).boxed()).unwrap();
        }
        unfinished.wait().await;
        drop((unstarted, unfinished));
        for _ in 0..10 {
            yield_now().await;
        }
        heap::bytes() - before
    };
    tokio::select! {
        () = call(receiver) => unreachable!("the input never ends"),
        kept = burst => kept,
    }
}

fn assert_a_burst_is_given_back(stays: bool) {
    on_both_flavours(async || {
        let scope = kept_after_a_burst(stays, |mut items| {
            let body = |scope: Scope<'static, _>| async move {
                while let Some(item) = items.next().await {
                    scope.spawn(item);
                }
                Ok(())
            };
            builder().in_place().scope(body).map(drop).boxed()
        });
        let stream = kept_after_a_burst(stays, |items| {
            let call = builder().in_place().for_each_stream(items, |item| item);
            call.map(drop).boxed()
        });
        let kept = [scope.await, stream.await];
        assert!(kept.iter().all(|&bytes| bytes < 500_000), "{kept:?} bytes");
    });
}

#[test]
fn a_call_that_lives_on_gives_a_bursts_memory_back() {
    assert_a_burst_is_given_back(false);
}

#[test]
fn one_item_that_stays_does_not_keep_a_bursts_memory() {
    assert_a_burst_is_given_back(true);
}

/// Awaits each call without dropping it, and asserts that it then holds no guard of `$alive`.
macro_rules! assert_nothing_is_held_after {
    ($alive:ident: $($call:expr,)+) => {$(
        let mut call = pin!($call);
        _ = call.as_mut().await;
        assert_eq!($alive.count(), 0, "{}", stringify!($call));
    )+};
}

#[test]
fn a_call_that_has_returned_holds_no_work_that_never_started() {
    on_both_flavours(async || {
        // Either the first piece ends the call, or nothing starts at all.
        for timeout in [HOUR, ms(0)] {
            let alive = Alive::default();
            let after = |first: Done| -> [Item; 3] {
                let unstarted = || hold(alive.guard()).boxed();
                [ready(first).boxed(), unstarted(), unstarted()]
            };
            let (failing, winning) = (|| after(Err("boom")), || after(Ok(())));
            let spawned = || builder().limit(1).timeout(timeout);
            let in_place = || spawned().in_place();
            let body = |tasks: [Item; 3]| {
                |scope: Scope<'static, _>| {
                    tasks.into_iter().for_each(|task| _ = scope.spawn(task));
                    ready(Ok(()))
                }
            };
            assert_nothing_is_held_after! { alive:
                in_place().race(winning()),
                in_place().map(failing(), |item| item),
                in_place().for_each(failing(), |item| item),
                in_place().for_each_stream(stream::iter(failing()), |item| item),
                in_place().try_join(<(_, _, _)>::from(failing())),
                in_place().scope(body(failing())),
                spawned().race(winning()),
                spawned().map(failing(), |item| item),
                spawned().for_each(failing(), |item| item),
                spawned().try_join(<(_, _, _)>::from(failing())),
            }
        }
    });
}

#[test]
fn a_call_that_has_returned_has_dropped_its_closure() {
    on_both_flavours(async || {
        let alive = Alive::default();
        let attempt = || {
            let guard = alive.guard();
            move || ready(Done::Ok(Arc::strong_count(&guard)))
        };
        let work = || {
            let attempt = attempt();
            move |()| attempt()
        };
        assert_nothing_is_held_after! { alive:
            builder().hedge(HOUR, 2, attempt()),
            builder().map([()], work()),
            builder().in_place().hedge(HOUR, 2, attempt()),
            builder().in_place().map([()], work()),
        }
    });
}
