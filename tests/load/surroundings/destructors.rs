//! Destructors that panic. Two panics at once would abort the process, so these drop several.

use std::future::{pending, ready};

use futures::{FutureExt, StreamExt, stream};
use taskgroup::*;
use tokio::time::sleep;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn each_running_queued_or_refused_future_is_a_failure_of_its_own() {
    let group: Group = builder().limit(2).build();
    for _ in 0..4 {
        group.spawn(hold(Bomb));
    }
    let (graceful, blocking) = (Bomb, Bomb);
    group.spawn_graceful(ms(1), |_| hold(graceful));
    group.spawn_blocking(|_| {
        drop(blocking);
        Ok(())
    });
    sleep(ms(1)).await;
    group.cancel();
    group.spawn(hold(Bomb));
    assert_eq!(
        kinds(&group.wait().await.unwrap_err()),
        [ErrorKind::Panicked; 7]
    );
}

#[tokio::test(start_paused = true)]
async fn a_panic_after_a_timeout_follows_it() {
    let group: Group = builder().task_timeout(ms(5)).build();
    group.spawn(hold(Bomb));
    let error = group.wait().await.unwrap_err();
    assert_eq!(kinds(&error), [ErrorKind::TimedOut, ErrorKind::Panicked]);
    assert_eq!(error.others()[0].task(), error.task());
}

#[tokio::test(start_paused = true)]
async fn values_that_a_failure_discards_do_not_hide_it() {
    let group = Group::new();
    group.spawn(ready(Ok((Bomb, 1))));
    group.spawn(ready(Ok((Bomb, 2))));
    group.spawn(after(1, Err("boom")));
    assert_eq!(group.wait().await.unwrap_err().task_error(), Some(&"boom"));

    let work = |item| after(item, if item < 3 { Ok(Bomb) } else { Err("boom") });
    let error = builder().map(0..4, work).await.unwrap_err();
    assert_eq!(error.task_error(), Some(&"boom"));
}

#[tokio::test(start_paused = true)]
async fn values_and_errors_that_nobody_collects_do_not_stop_the_outer_wait() {
    let (outer, inner): (Group, TaskGroup<Bomb, Bomb>) =
        (Group::new(), builder().on_error(OnError::Continue).build());
    for millis in [0, 0, 20] {
        for result in [|| Ok(Bomb), || Err(Bomb)] {
            inner.spawn_graceful(ms(50), move |_| async move {
                sleep(ms(millis)).await;
                result()
            });
        }
    }
    outer.spawn(async move {
        sleep(ms(10)).await;
        drop(inner);
        Ok(())
    });
    assert_eq!(outer.wait().await.unwrap(), [()]);
}

#[tokio::test(start_paused = true)]
async fn a_payload_that_panics_when_it_is_logged_away_harms_no_sibling() {
    let group = builder().on_error(OnError::Log).build();
    group.spawn(async { std::panic::panic_any(Bomb) });
    group.spawn(after(1, Ok(1)));
    assert_eq!(group.wait().await.unwrap(), [1]);
}

#[tokio::test(start_paused = true)]
async fn items_that_a_map_read_ahead_do_not_hide_its_failure() {
    let work = |item: Bomb| {
        std::mem::forget(item);
        after(1, Done::<()>::Err("boom"))
    };
    let items = || std::iter::repeat_with(|| Bomb);
    let error = builder()
        .limit(4)
        .for_each(items(), work)
        .await
        .unwrap_err();
    assert_eq!(error.task_error(), Some(&"boom"));
    let results = builder().limit(4).map_stream(stream::iter(items()), work);
    assert!(
        matches!(&results.collect::<Vec<_>>().await[..], [Err(error)] if error.task_error().is_some())
    );
}

#[tokio::test(start_paused = true)]
async fn the_losers_of_a_race_do_not_take_the_win_away() {
    let entrant = |wins: bool| async move {
        let _guard = (!wins).then(|| Bomb);
        after(if wins { 1 } else { 50 }, Ok(wins)).await
    };
    let failures = [Err(Bomb), Err(Bomb), Ok(())].map(ready);
    builder().race(failures).await.unwrap();
    assert!(
        builder()
            .race([false, false, true].map(entrant))
            .await
            .unwrap()
    );
}

#[tokio::test(start_paused = true)]
async fn a_pool_outlives_unwanted_results_and_resolves_abandoned_jobs() {
    let pool = WorkerPool::new(1, 4, |job: Option<Bomb>| async move {
        match job {
            None => Done::Ok(Bomb),
            Some(_held) => pending().await,
        }
    });
    drop(pool.try_submit(None));
    std::mem::forget(pool.submit(None).await.unwrap().await.unwrap());
    let tickets = [(); 3].map(|()| pool.try_submit(Some(Bomb)).unwrap());
    pool.shutdown(ms(5)).await.unwrap_err();
    for ticket in tickets {
        assert!(ticket.await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn a_deserted_load_frees_its_key_and_a_member_counts_as_done() {
    let (flights, members) = (SingleFlight::with_linger(ms(5)), WaitGroup::new());
    flights
        .run_timeout(0, ms(1), || hold::<()>(Bomb))
        .await
        .unwrap_err();
    members.spawn(hold::<()>(Bomb)).unwrap().abort();
    sleep(ms(10)).await;
    assert_eq!((flights.len(), members.len()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_conversion_survives_the_errors_that_it_discards() {
    let group: TaskGroup<(), Option<Bomb>> = builder().on_error(OnError::Continue).build();
    for error in [None, Some(Bomb), Some(Bomb)] {
        group.spawn(ready(Err(error)));
    }
    assert!(matches!(
        group.wait().await.unwrap_err().into_task_error(),
        Some(None)
    ));
}

#[tokio::test(start_paused = true)]
async fn a_state_that_panics_after_its_job_did_fails_only_that_job() {
    let init = || ready(Done::Ok(Bomb));
    let pool: WorkerPool<(), (), _> =
        WorkerPool::with_state(1, 1, init, |_, ()| Box::pin(async { panic!("boom") }));
    let error = pool.submit(()).await.unwrap().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Panicked);
}

#[tokio::test(start_paused = true)]
async fn a_dropped_map_survives_the_values_that_it_had_collected() {
    let map = builder().map([1, 1, 999], |millis| {
        sleep(ms(millis)).map(|()| Done::Ok(Bomb))
    });
    assert!(tokio::time::timeout(ms(10), map).await.is_err());
}
