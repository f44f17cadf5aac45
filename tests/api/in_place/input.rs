//! How a map reads its input.

use std::cell::Cell;
use std::future::ready;

use futures::{StreamExt, stream};
use taskgroup::{Ctx, ErrorKind, OnError};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};

use super::each_kind::*;
use crate::support::*;

#[test]
fn an_item_is_taken_only_when_it_can_start() {
    narrow_and_wide(async |kind, count| {
        if matches!(kind, Kind::InPlaceJoinEntrant | Kind::ScopeTask) {
            return;
        }
        let taken = Cell::new(0);
        let settings = builder().limit(count / 2).read_ahead(9).timeout(ms(15));
        let work = |item| {
            taken.set(taken.get() + 1);
            after(if item == 0 { 10 } else { 99 }, kind.carry_on())
        };
        kind.run_in_place(settings, count, work).await.unwrap_err();
        assert_eq!(taken.get(), count / 2 + 1);
    });
}

#[tokio::test(start_paused = true)]
async fn a_failure_leaves_the_rest_of_the_input_unread() {
    let mut items = 0..9;
    let work = |item| after(1, if item == 2 { Err("boom") } else { Ok(()) });
    let call = builder().limit(1).in_place().for_each(&mut items, work);
    assert_eq!(blamed(&call.await.unwrap_err()), [2]);
    assert_eq!(items.next(), Some(3));
}

#[test]
fn items_go_on_while_the_stream_waits() {
    for count in [4, 40] {
        run_paused(async {
            // The stream ends only once every item has run to its end.
            let (done, mut all_done) = mpsc::channel::<()>(1);
            let end = stream::poll_fn(|cx| all_done.poll_recv(cx)).map(|()| unreachable!());
            let items = stream::iter(vec![done; count]).chain(end);
            let work = async |_done| after(10, Ok(())).await;
            let call = builder().in_place().for_each_stream(items, work);
            call.await.unwrap();
        });
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_is_idle_at_the_deadline_times_out() {
    let (start, call) = (Instant::now(), builder().timeout(ms(50)).in_place());
    let items = stream::iter([1]).chain(stream::pending());
    let error = call.for_each_stream(items, |millis| after(millis, Ok(())));
    assert_eq!(kinds(&error.await.unwrap_err()), [ErrorKind::TimedOut]);
    assert_eq!(start.elapsed(), ms(50));
}

#[tokio::test(start_paused = true)]
async fn a_stop_between_two_items_is_an_error_and_one_after_the_last_is_not() {
    for (last, expected) in [(1, Err(ErrorKind::Cancelled)), (2, Ok(vec![0, 1, 2]))] {
        let parent = Ctx::new();
        let work = async |item| {
            if item == last {
                parent.cancel();
            }
            Done::Ok(item)
        };
        let call = builder().limit(1).parent(&parent).in_place();
        let result = call.map(0..3, work).await;
        assert_eq!(result.map_err(|error| error.kind()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_input_is_an_error_under_every_policy() {
    struct Broken;
    impl IntoIterator for Broken {
        type Item = u64;
        type IntoIter = std::ops::Range<u64>;

        fn into_iter(self) -> Self::IntoIter {
            panic!("no iterator")
        }
    }
    for policy in POLICIES {
        let (call, work) = (builder().on_error(policy).in_place(), |_| after(5, Ok(())));
        let items = (0..9).inspect(|&item| assert!(item < 3));
        let error = call.clone().for_each(items, work).await.unwrap_err();
        assert_eq!(kinds(&error), [ErrorKind::Panicked]);
        assert_eq!(blamed(&error), [3]);
        let error = call.for_each(Broken, work).await.unwrap_err();
        assert_eq!(kinds(&error), [ErrorKind::Panicked]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_closure_fails_that_item_alone() {
    let work = |item| {
        assert!(item % 20 != 1);
        after(5, Ok(item))
    };
    for limit in [1, 30] {
        let settings = builder().limit(limit).on_error(OnError::Continue);
        let error = settings.in_place().map(0..50, work).await.unwrap_err();
        assert_eq!(blamed(&error), [1, 21, 41]);
    }
}

#[test]
fn an_input_that_has_ended_is_dropped_before_its_items_end() {
    run_paused(async {
        let (sender, closed) = oneshot::channel::<()>();
        let items = [closed]
            .into_iter()
            .inspect(move |_| _ = sender.is_closed());
        let work = async |closed: oneshot::Receiver<()>| {
            sleep(ms(1)).await;
            Done::Ok(closed.await.is_err())
        };
        assert_eq!(builder().in_place().map(items, work).await.unwrap(), [true]);
    });
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_the_destructor_of_an_ended_input_does_not_lose_the_result() {
    let bomb = Bomb;
    let items = (0..2).inspect(move |_| _ = format!("{bomb:?}"));
    let call = builder()
        .in_place()
        .map(items, |item| ready(Done::Ok(item)));
    assert_eq!(call.await.unwrap(), [0, 1]);
}

#[tokio::test(start_paused = true)]
async fn a_deadline_between_two_items_is_reported_after_the_earlier_failures() {
    let items = stream::iter([()]).chain(stream::pending());
    let settings = builder().on_error(OnError::Continue).timeout(ms(10));
    let run = settings
        .in_place()
        .for_each_stream(items, |()| after(1, Err("boom")));
    let expected = [ErrorKind::Failed, ErrorKind::TimedOut];
    assert_eq!(kinds(&run.await.unwrap_err()), expected);
}
