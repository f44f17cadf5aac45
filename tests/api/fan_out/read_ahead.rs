//! How far a parallel map reads its input ahead of its work.

use std::future::{pending, ready};

use futures::stream::LocalBoxStream;
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use taskgroup::{Builder, Ctx, Error, ErrorKind, OnError, Semaphore};
use tokio::time::sleep;

use crate::support::*;

impl Kind {
    /// Runs the map to its end, and counts in `claimed` each item that it takes.
    async fn run_map<F: Future<Output = Done> + Send + 'static>(
        self,
        settings: Builder,
        (items, claimed): (usize, &Counter),
        work: impl Fn(usize) -> F + Send + Sync + 'static,
    ) -> Result<(), Error<&'static str>> {
        let items = (0..items).inspect(|_| _ = claimed.bump());
        let results: LocalBoxStream<'_, _> = match self {
            Self::MapItem => return settings.map(items, work).await.map(drop),
            Self::ForEachItem => return settings.for_each(items, work).await,
            Self::StreamMapItem => Box::pin(settings.map_stream(stream::iter(items), work)),
            Self::UnorderedStreamMapItem => {
                Box::pin(settings.map_stream_unordered(stream::iter(items), work))
            }
            _ => unreachable!("{self:?} is not in `MAP_ITEMS`"),
        };
        results.try_collect().await
    }
}

#[test]
fn a_map_claims_as_many_items_as_it_starts_plus_its_read_ahead() {
    on_both_flavours(async || {
        let cases = [(Some(0), 5), (Some(1), 6), (None, 10), (Some(20), 25)];
        for (map, (read_ahead, expected)) in
            MAP_ITEMS.iter().flat_map(|map| cases.map(|it| (map, it)))
        {
            let (stop, claimed, started) = (Ctx::new(), Counter::default(), Counter::default());
            let settings = limit(5).parent(&stop);
            let settings = read_ahead.into_iter().fold(settings, Builder::read_ahead);
            let starts = started.clone();
            let run = map.run_map(settings, (100, &claimed), move |_| {
                starts.bump();
                pending()
            });
            let stopping = until(|| started.get() == 5).map(|()| stop.cancel());
            let (result, ()) = tokio::join!(run, stopping);
            assert_eq!(result.unwrap_err().kind(), ErrorKind::Cancelled);
            assert_eq!((claimed.get(), started.get()), (expected, 5), "{map:?}");
        }
    });
}

#[tokio::test(start_paused = true)]
async fn with_none_a_map_that_is_stopped_at_a_deadline_has_started_every_job_that_it_claimed() {
    for map in MAP_ITEMS {
        let (claimed, started) = (Counter::default(), Counter::default());
        let (settings, starts) = (limit(5).read_ahead(0).timeout(ms(25)), started.clone());
        let run = map.run_map(settings, (100, &claimed), move |_| {
            starts.bump();
            after(10, Ok(()))
        });
        assert_eq!(run.await.unwrap_err().kind(), ErrorKind::TimedOut);
        assert_eq!((claimed.get(), started.get()), (15, 15), "{map:?}");
    }
}

#[test]
fn every_item_is_done_and_the_bound_holds_throughout_with_any_read_ahead() {
    on_both_flavours(async || {
        let cases = [
            (1, 0),
            (3, 0),
            (3, 1),
            (2, 200),
            (2, usize::MAX),
            (usize::MAX, 0),
        ];
        for (map, (tasks, ahead)) in MAP_ITEMS.iter().flat_map(|map| cases.map(|it| (map, it))) {
            let (claimed, done) = (Counter::default(), Counter::default());
            let counts = (claimed.clone(), done.clone());
            let run = map.run_map(limit(tasks).read_ahead(ahead), (300, &claimed), move |_| {
                let (claimed, done) = counts.clone();
                async move {
                    tokio::task::yield_now().await;
                    let in_hand = claimed.get().saturating_sub(done.bump());
                    assert!(in_hand <= tasks.saturating_add(ahead));
                    Ok(())
                }
            });
            run.await.unwrap();
            assert_eq!(done.get(), 300, "{map:?}, {tasks}, {ahead}");
        }
    });
}

#[tokio::test(start_paused = true)]
async fn with_none_a_failed_item_makes_room_for_the_next() {
    for (map, policy) in MAP_ITEMS
        .iter()
        .flat_map(|map| POLICIES.map(|it| (map, it)))
    {
        let (settings, claimed) = (limit(1).read_ahead(0).on_error(policy), Counter::default());
        let work = |item| after(10, if item == 2 { Err("broken") } else { Ok(()) });
        let result = map.run_map(settings, (5, &claimed), work).await;
        let expected = match (policy, map) {
            // `try_collect` stops at the `Err` that the stream yields.
            (OnError::Cancel, _)
            | (OnError::Continue, Kind::StreamMapItem | Kind::UnorderedStreamMapItem) => (3, true),
            (OnError::Continue, _) | (_, Kind::MapItem) => (5, true),
            _ => (5, false),
        };
        assert_eq!(
            (claimed.get(), result.is_err()),
            expected,
            "{map:?}, {policy:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn with_none_a_stream_takes_no_input_while_it_has_results_to_yield() {
    let claimed = Counter::default();
    let input = stream::iter(0..9).inspect(|_| _ = claimed.bump());
    let mut results = (limit(3).read_ahead(0)).map_stream(input, |item| after(10, Ok(item)));
    for item in 0..9 {
        assert_eq!(results.next().await.unwrap().unwrap(), item);
        sleep(ms(50)).await;
        assert_eq!(claimed.get(), item / 3 * 3 + 3);
    }
}

/// Each page needs the connection for a while.
fn pages(connection: Semaphore) -> impl Stream<Item = u32> + Send {
    stream::iter(0..5).then(move |page| {
        let connection = connection.clone();
        async move {
            let _permit = connection.acquire().await.unwrap();
            sleep(ms(2)).await;
            page
        }
    })
}

/// So does storing each result.
async fn store_all(
    mut results: impl Stream<Item = Result<u32, Error<&'static str>>> + Unpin,
    connection: &Semaphore,
) -> Vec<u32> {
    let mut stored = Vec::new();
    while let Some(result) = results.next().await {
        let _permit = connection.acquire().await.unwrap();
        stored.push(result.unwrap());
    }
    stored
}

#[test]
fn with_none_and_a_limit_of_one_the_input_and_the_consumer_can_share_a_semaphore() {
    on_both_flavours(async || {
        let connection = Semaphore::new(1);
        let settings = limit(1).read_ahead(0);
        let results = settings.map_stream(pages(connection.clone()), |page| ready(Ok(page)));
        assert_eq!(store_all(results, &connection).await, [0, 1, 2, 3, 4]);
    });
}

#[test]
fn an_input_that_is_a_stage_of_its_own_can_share_a_semaphore_under_any_limit() {
    on_both_flavours(async || {
        let (connection, stage): (_, Group) = (Semaphore::new(1), Group::new());
        let (sender, receiver) = futures::channel::mpsc::channel(1);
        let forward = pages(connection.clone()).map(Ok).forward(sender);
        stage.spawn(forward.map(|sent| sent.map_err(|_| "the map has gone")));
        let results = limit(4).map_stream(receiver, |page| ready(Ok(page)));
        assert_eq!(store_all(results, &connection).await, [0, 1, 2, 3, 4]);
        stage.wait().await.unwrap();
    });
}
