use futures::stream::{self, FusedStream, StreamExt};
use taskgroup::StreamTimeoutExt;
use tokio::time::{Instant, sleep};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn an_idle_stream_reports_each_quiet_spell_and_goes_on() {
    let start = Instant::now();
    let late = stream::iter([25, 10]).then(|millis| sleep(ms(millis)));
    let seen = late
        .idle_timeout(ms(10))
        .map(|item| (item.is_ok(), start.elapsed()));
    let expected = [(false, 10), (false, 20), (true, 25), (true, 35)];
    assert_eq!(
        seen.collect::<Vec<_>>().await,
        expected.map(|(ok, at)| (ok, ms(at)))
    );
}

#[tokio::test(start_paused = true)]
async fn a_slow_consumer_is_not_a_quiet_spell() {
    let mut items = Box::pin(
        stream::repeat(5)
            .then(|millis| sleep(ms(millis)))
            .idle_timeout(ms(10)),
    );
    for _ in 0..3 {
        items.next().await.unwrap().unwrap();
        sleep(ms(100)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_deadline_ends_a_stream_with_one_error_even_if_items_are_ready() {
    let start = Instant::now();
    let quiet = stream::iter([()])
        .chain(stream::pending())
        .with_deadline(start + ms(10));
    assert!(matches!(
        quiet.collect::<Vec<_>>().await[..],
        [Ok(()), Err(_)]
    ));
    assert_eq!(start.elapsed(), ms(10));
    let ready = stream::repeat(()).with_deadline(Instant::now());
    assert!(matches!(ready.collect::<Vec<_>>().await[..], [Err(_)]));
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_ends_in_time_has_no_error() {
    let mut timed = stream::iter([1])
        .with_deadline(Instant::now() + ms(10))
        .idle_timeout(ms(5));
    assert_eq!(
        (timed.next().await, timed.is_terminated()),
        (Some(Ok(Ok(1))), false)
    );
    assert_eq!((timed.next().await, timed.is_terminated()), (None, true));
}
