//! `map_stream` and `map_stream_unordered`.

use std::collections::HashSet;
use std::future::ready;

use futures::stream::{self, BoxStream, iter};
use futures::{Stream, StreamExt, TryStreamExt};
use taskgroup::ErrorKind::{self, Cancelled, Failed, Panicked, TimedOut};
use taskgroup::{Builder, Error, OnError};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::steps::Step::{self, Fail, Panic, Take};
use super::steps::{act, act_holding};
use crate::support::*;

type Results<U> = BoxStream<'static, Result<U, Error<&'static str>>>;

#[derive(Clone, Copy, Debug)]
enum Order {
    Input,
    Completion,
}

const ORDERS: [Order; 2] = [Order::Input, Order::Completion];
const ONE_FAILURE: [Step; 5] = [Take(1), Take(50), Fail(10), Take(2), Take(20)];

impl Order {
    fn map<I: Send + 'static, U: Send + 'static, F: Future<Output = Done<U>> + Send + 'static>(
        self,
        builder: Builder,
        items: impl Stream<Item = I> + Send + 'static,
        work: impl Fn(I) -> F + Send + Sync + 'static,
    ) -> Results<U> {
        match self {
            Self::Input => builder.map_stream(items, work).boxed(),
            Self::Completion => builder.map_stream_unordered(items, work).boxed(),
        }
    }

    async fn run(self, builder: Builder, steps: &[Step]) -> Vec<Result<u64, ErrorKind>> {
        kinds(self.map(builder, iter(steps.to_vec()), act)).await
    }
}

async fn kinds<U>(results: Results<U>) -> Vec<Result<U, ErrorKind>> {
    results.map_err(|error| error.kind()).collect().await
}

fn counted<S: Stream>(items: S, pulled: &Counter) -> impl Stream<Item = S::Item> + use<S> {
    let pulled = pulled.clone();
    items.inspect(move |_| _ = pulled.bump())
}

#[tokio::test(start_paused = true)]
async fn values_come_in_input_order_or_as_they_finish() {
    let steps = [30, 10, 20].map(Take);
    assert_eq!(
        Order::Input.run(limit(3), &steps).await,
        [30, 10, 20].map(Ok)
    );
    assert_eq!(
        Order::Completion.run(limit(3), &steps).await,
        [10, 20, 30].map(Ok)
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_item_is_lost_across_threads() {
    for (order, workers) in ORDERS
        .into_iter()
        .flat_map(|order| [(order, 1), (order, 7)])
    {
        let results = order.map(limit(workers), iter(0..2000), |n| ready(Ok(n)));
        let mut values: Vec<_> = results.try_collect().await.unwrap();
        if matches!(order, Order::Completion) {
            values.sort();
        }
        assert_eq!(values, Vec::from_iter(0..2000));
    }
}

#[tokio::test(start_paused = true)]
async fn an_empty_input_gives_an_empty_stream() {
    for order in ORDERS {
        assert_eq!(order.run(limit(2), &[]).await, []);
    }
}

#[tokio::test(start_paused = true)]
async fn under_cancel_the_ordered_stream_yields_a_prefix_and_then_the_failure() {
    let results = Order::Input.run(limit(5), &ONE_FAILURE).await;
    assert_eq!(results, [Ok(1), Err(Failed)]);
}

#[tokio::test(start_paused = true)]
async fn under_cancel_the_unordered_stream_yields_what_finished_and_then_the_failure() {
    let results = Order::Completion.run(limit(5), &ONE_FAILURE).await;
    assert_eq!(results, [Ok(1), Ok(2), Err(Failed)]);
}

#[tokio::test(start_paused = true)]
async fn under_continue_a_failure_takes_its_items_place() {
    let builder = limit(5).on_error(OnError::Continue);
    let results = Order::Input.run(builder.clone(), &ONE_FAILURE).await;
    assert_eq!(results, [Ok(1), Ok(50), Err(Failed), Ok(2), Ok(20)]);
    let results = Order::Completion.run(builder, &ONE_FAILURE).await;
    assert_eq!(results, [Ok(1), Ok(2), Err(Failed), Ok(20), Ok(50)]);
}

#[tokio::test(start_paused = true)]
async fn under_log_a_failure_is_left_out() {
    let builder = limit(5).on_error(OnError::Log);
    let results = Order::Input.run(builder.clone(), &ONE_FAILURE).await;
    assert_eq!(results, [1, 50, 2, 20].map(Ok));
    let results = Order::Completion.run(builder, &ONE_FAILURE).await;
    assert_eq!(results, [1, 2, 20, 50].map(Ok));
}

#[tokio::test(start_paused = true)]
async fn under_log_a_long_run_of_failures_does_not_stall_the_stream() {
    let steps = [[Fail(1); 50].as_slice(), &[Take(1)]].concat();
    for order in ORDERS {
        assert_eq!(
            order.run(limit(2).on_error(OnError::Log), &steps).await,
            [Ok(1)]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_behind_a_slow_item_is_the_error_and_comes_at_once() {
    for order in ORDERS {
        let steps = [Take(HOUR_MS), Take(1), Take(1), Take(1), Take(1), Fail(10)];
        let (results, start) = (order.map(limit(8), iter(steps), act), Instant::now());
        let error = results.try_collect::<Vec<_>>().await.unwrap_err();
        assert_eq!(
            (error.task_error(), blamed(&error)),
            (Some(&"broken"), vec![5])
        );
        assert_eq!(start.elapsed(), ms(10));
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_closure_or_the_future_is_its_items_failure() {
    for order in ORDERS {
        let steps = iter([Some(Panic(1)), None, Some(Take(1))]);
        let builder = limit(1).on_error(OnError::Continue);
        let results = order.map(builder, steps, |step| act(step.unwrap()));
        assert_eq!(kinds(results).await, [Err(Panicked), Err(Panicked), Ok(1)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_input_is_the_last_item_under_every_policy() {
    for order in ORDERS {
        for policy in POLICIES {
            let steps = iter([Take(5), Panic(5), Take(5)]).then(act);
            let results = order.map(limit(2).on_error(policy), steps, ready);
            assert_eq!(kinds(results).await, [Ok(5), Err(Panicked)]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_consumer_causes_no_timeouts() {
    for order in ORDERS {
        let builder = limit(2).task_timeout(ms(1000));
        let results = order.map(builder, iter([Take(10); 20]), act);
        let slowly = results.then(|result| after(5000, Ok(result.unwrap())));
        assert_eq!(slowly.count().await, 20);
    }
}

#[tokio::test(start_paused = true)]
async fn an_item_that_times_out_fails_alone() {
    for order in ORDERS {
        let builder = limit(1).task_timeout(ms(100)).on_error(OnError::Continue);
        let results = order.run(builder, &[90, HOUR_MS, 90].map(Take)).await;
        assert_eq!(results, [Ok(90), Err(TimedOut), Ok(90)]);
    }
}

#[tokio::test(start_paused = true)]
async fn work_goes_on_while_the_consumer_is_busy() {
    for order in ORDERS {
        let mut results = order.map(limit(2), iter([10, 20, 30, 40].map(Take)), act);
        results.next().await;
        sleep(ms(100)).await;
        let start = Instant::now();
        assert_eq!(kinds(results).await, [20, 30, 40].map(Ok));
        assert_eq!(start.elapsed(), ms(0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_stops_the_work_while_the_consumer_is_busy() {
    for order in ORDERS {
        let alive = Alive::default();
        let items = iter([Take(1), Take(HOUR_MS), Fail(10)].map(|step| (step, alive.guard())));
        let mut results = order.map(limit(3), items, |(step, guard)| act_holding(step, guard));
        results.next().await;
        sleep(ms(10)).await;
        assert_eq!(alive.count(), 0);
        assert_eq!(kinds(results).await, [Err(Failed)]);
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_read_before_the_first_poll() {
    let pulled = Counter::default();
    let items = || counted(stream::repeat(Take(1)), &pulled);
    let _unpolled = ORDERS.map(|order| order.map(limit(2), items(), act));
    sleep(ms(10)).await;
    assert_eq!(pulled.get(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_slow_first_item_bounds_the_read_ahead() {
    let pulled = Counter::default();
    let items = counted(
        iter([Take(HOUR_MS)]).chain(stream::repeat(Take(1))),
        &pulled,
    );
    drop_and_settle(1000, limit(4).map_stream(items, act).next()).await;
    assert_eq!(pulled.get(), 8);
}

#[tokio::test(start_paused = true)]
async fn a_slow_first_item_does_not_hold_up_the_unordered_stream() {
    let items = iter([Take(HOUR_MS)]).chain(stream::repeat(Take(1)));
    let (results, start) = (limit(2).map_stream_unordered(items, act), Instant::now());
    assert_eq!(results.take(100).count().await, 100);
    assert_eq!(start.elapsed(), ms(100));
}

#[tokio::test(start_paused = true)]
async fn the_input_is_read_at_most_twice_the_limit_ahead_of_the_consumer() {
    for order in ORDERS {
        let pulled = Counter::default();
        let mut results = order.map(limit(4), counted(stream::repeat(Take(1)), &pulled), act);
        for consumed in 1..50 {
            results.next().await;
            sleep(ms(100)).await;
            assert!(pulled.get() <= consumed + 8);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn one_worker_serves_a_trickle() {
    for order in ORDERS {
        let trickle = iter([Take(10); 20]).then(act);
        let tasks = order.map(limit(8), trickle, |_| after(1, Ok(tokio::task::id())));
        assert_eq!(tasks.try_collect::<HashSet<_>>().await.unwrap().len(), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_wait_for_input_does_not_count_towards_the_task_timeout() {
    for order in ORDERS {
        let trickle = iter([Take(500); 3]).then(act);
        let results = order.map(limit(2).task_timeout(ms(100)), trickle, |_| act(Take(90)));
        assert_eq!(kinds(results).await, [Ok(90); 3]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_channel_as_input_gives_each_result_without_waiting_for_the_next_message() {
    for order in ORDERS {
        let (sender, mut receiver) = mpsc::channel(1);
        let messages = stream::poll_fn(move |cx| receiver.poll_recv(cx));
        let mut results = order.map(limit(4), messages, act);
        for millis in [30, 20, 10] {
            sender.send(Take(millis)).await.unwrap();
            assert_eq!(results.try_next().await.unwrap(), Some(millis));
        }
        drop(sender);
        assert!(results.next().await.is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn a_failure_ends_the_stream_and_closes_a_quiet_channel() {
    for order in ORDERS {
        let (sender, mut receiver) = mpsc::channel(1);
        sender.send(Fail(10)).await.unwrap();
        let messages = stream::poll_fn(move |cx| receiver.poll_recv(cx));
        let mut results = order.map(limit(4), messages, act);
        assert_eq!(results.try_next().await.unwrap_err().kind(), Failed);
        assert!(sender.is_closed() && results.next().await.is_none());
    }
}

#[tokio::test(start_paused = true)]
async fn a_deadline_is_the_last_item_and_names_the_items_that_were_running() {
    for (order, values) in [(Order::Input, 1), (Order::Completion, 2)] {
        for policy in POLICIES {
            let builder = limit(4).on_error(policy).timeout(ms(50));
            let steps = iter([10, HOUR_MS, 20, HOUR_MS].map(Take));
            let mut results: Vec<_> = order.map(builder, steps, act).collect().await;
            let error = results.pop().unwrap().unwrap_err();
            assert_eq!(
                (error.kind(), indices(error.unfinished())),
                (TimedOut, vec![1, 3])
            );
            assert!(results.len() == values && results.iter().all(Result::is_ok));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn under_continue_a_failure_behind_a_gap_survives_the_deadline() {
    let builder = limit(3).on_error(OnError::Continue).timeout(ms(50));
    let results = Order::Input
        .run(builder, &[Take(HOUR_MS), Take(1), Fail(1)])
        .await;
    assert_eq!(results, [Err(Failed), Err(TimedOut)]);
}

#[tokio::test(start_paused = true)]
async fn a_deadline_after_the_last_item_has_finished_is_no_error() {
    for order in ORDERS {
        let mut results = order.map(limit(2).timeout(ms(50)), iter([10, 20].map(Take)), act);
        results.next().await;
        sleep(ms(100)).await;
        assert_eq!(kinds(results).await, [Ok(20)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_stopped_while_it_waits_for_input_ends_with_the_cause() {
    for order in ORDERS {
        let quiet = || iter([Take(1)]).chain(stream::pending());
        let results = order.map(limit(2).timeout(ms(50)), quiet(), act);
        assert_eq!(kinds(results).await, [Ok(1), Err(TimedOut)]);
        let results = order.map(limit(2).parent(cancelled_after(50)), quiet(), act);
        assert_eq!(kinds(results).await, [Ok(1), Err(Cancelled)]);
    }
}

#[tokio::test(start_paused = true)]
async fn cancelling_the_parent_ends_the_work_before_the_one_error() {
    for order in ORDERS {
        for policy in POLICIES {
            let alive = Alive::default();
            let builder = limit(2).on_error(policy).parent(cancelled_after(10));
            let mut results = order.map(builder, iter(vec![alive.guard(); 9]), hold::<u8>);
            assert_eq!(results.try_next().await.unwrap_err().kind(), Cancelled);
            assert_eq!(alive.count(), 0);
            assert!(results.next().await.is_none());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn dropping_the_stream_ends_the_work() {
    for order in ORDERS {
        let alive = Alive::default();
        let results = order.map(limit(2), iter(vec![alive.guard(); 9]), hold::<u8>);
        drop_and_settle(10, results.count()).await;
        assert_eq!(alive.count(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn dropping_a_call_to_next_loses_no_item() {
    for order in ORDERS {
        let mut results = order.map(limit(2), iter([50, 60].map(Take)), act);
        drop_and_settle(10, results.next()).await;
        assert_eq!(kinds(results).await, [Ok(50), Ok(60)]);
    }
}
