//! In place, running work goes before new work.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::Poll;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryFutureExt, stream};
use taskgroup::{Builder, Error, Scope};
use tokio::sync::mpsc;
use tokio::task::yield_now;
use tokio::time::advance;

use crate::support::*;

const ITEMS: usize = 50_000;
const CHANNEL: usize = 256;
const A_FEW_HUNDRED: usize = 1000;

#[derive(Clone, Copy, Debug)]
enum Call {
    StreamOverChannel,
    ScopeOverChannel,
    /// The rest have an input that is always ready.
    Stream,
    ForEach,
    Map,
}

const CALLS: [Call; 5] = [
    Call::StreamOverChannel,
    Call::ScopeOverChannel,
    Call::Stream,
    Call::ForEach,
    Call::Map,
];

/// How an item waits.
#[derive(Clone, Copy, Debug)]
enum Pause {
    /// tokio wakes it after the other tasks have had a turn.
    Yield,
    WakeItself,
}

impl Pause {
    async fn once(self) {
        let mut has_paused = false;
        let wake_itself = poll_fn(|cx| {
            if std::mem::replace(&mut has_paused, true) {
                return Poll::Ready(());
            }
            cx.waker().wake_by_ref();
            Poll::Pending
        });
        match self {
            Self::Yield => yield_now().await,
            Self::WakeItself => wake_itself.await,
        }
    }
}

#[derive(Default)]
struct Gauge {
    unfinished: AtomicUsize,
    most_unfinished: AtomicUsize,
    finished: AtomicUsize,
}

impl Gauge {
    fn item(self: &Arc<Self>, pause: Pause) -> BoxFuture<'static, Done> {
        let (this, unfinished) = (self.clone(), self.unfinished.fetch_add(1, SeqCst) + 1);
        this.most_unfinished.fetch_max(unfinished, SeqCst);
        Box::pin(async move {
            pause.once().await;
            this.unfinished.fetch_sub(1, SeqCst);
            this.finished.fetch_add(1, SeqCst);
            Ok(())
        })
    }
}

fn full_channel() -> mpsc::Receiver<usize> {
    let (sender, receiver) = mpsc::channel(CHANNEL);
    tokio::spawn(async move {
        for item in 0..ITEMS {
            _ = sender.send(item).await;
        }
    });
    receiver
}

/// Runs the call as a task of its own, so that it shares its worker with the channel's sender.
async fn run(
    call: Call,
    settings: Builder,
    work: impl Fn(usize) -> BoxFuture<'static, Done> + Send + 'static,
) -> Result<(), Error<&'static str>> {
    let in_place = settings.in_place();
    let call = match call {
        Call::StreamOverChannel => {
            let mut channel = full_channel();
            let input = stream::poll_fn(move |cx| channel.poll_recv(cx));
            in_place.for_each_stream(input.boxed(), work).boxed()
        }
        Call::ScopeOverChannel => {
            let mut channel = full_channel();
            let body = |scope: Scope<'static, _>| async move {
                while let Some(item) = channel.recv().await {
                    scope.spawn(work(item));
                }
                Ok(())
            };
            in_place.scope(body).boxed()
        }
        Call::Stream => (in_place.for_each_stream(stream::iter(0..ITEMS), work)).boxed(),
        Call::ForEach => in_place.for_each(0..ITEMS, work).boxed(),
        Call::Map => in_place.map(0..ITEMS, work).map_ok(drop).boxed(),
    };
    tokio::spawn(call).await.unwrap()
}

#[test]
fn a_busy_input_leaves_only_a_few_hundred_short_items_unfinished() {
    on_both_flavours(async || {
        let mut too_many = Vec::new();
        for call in CALLS {
            for pause in [Pause::Yield, Pause::WakeItself] {
                let gauge = Arc::new(Gauge::default());
                let its = gauge.clone();
                run(call, builder(), move |_| its.item(pause))
                    .await
                    .unwrap();
                assert_eq!(gauge.finished.load(SeqCst), ITEMS);
                let most = gauge.most_unfinished.load(SeqCst);
                too_many.extend((most > A_FEW_HUNDRED).then_some((call, pause, most)));
            }
        }
        assert!(too_many.is_empty(), "{too_many:?}");
    });
}

#[tokio::test(start_paused = true)]
async fn a_busy_input_makes_no_short_item_time_out() {
    for call in CALLS {
        for pause in [Pause::Yield, Pause::WakeItself] {
            // Taking an item takes 10 µs, so 5,000 fit in one item's timeout.
            let work = move |item| {
                if item % 100 == 0 {
                    advance(ms(1)).now_or_never();
                }
                // An item that is ready at its next poll would win against its timeout.
                pause.once().then(move |()| pause.once()).map(Ok).boxed()
            };
            let result = run(call, builder().task_timeout(ms(50)), work).await;
            assert!(
                result.is_ok(),
                "{call:?}, {pause:?}: {}",
                result.unwrap_err()
            );
        }
    }
}

#[test]
fn a_scope_starts_its_queued_tasks_before_its_body_runs_again() {
    on_both_flavours(async || {
        for burst in [1, 10, 1000] {
            let started = &AtomicUsize::new(0);
            let scope = builder().in_place().scope(|scope| async move {
                for round in 1..=3 {
                    for _ in 0..burst {
                        scope.spawn(async move { Done::Ok(started.fetch_add(1, SeqCst)) });
                    }
                    yield_now().await;
                    assert_eq!(started.load(SeqCst), round * burst);
                }
                Ok(())
            });
            scope.await.unwrap();
        }
    });
}
