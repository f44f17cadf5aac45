//! Who gets a free slot.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::join_all;
use taskgroup::Builder;
use tokio::task::LocalSet;
use tokio::time::sleep;

use crate::support::*;

#[derive(Clone, Default)]
struct Starts(Arc<Mutex<Vec<usize>>>);

impl Starts {
    /// Notes its start, and takes 60 ms.
    fn work(&self, number: usize) -> impl Future<Output = Done<usize>> + use<> {
        let starts = self.clone();
        async move {
            starts.0.lock().unwrap().push(number);
            after(60, Ok(number)).await
        }
    }

    fn order(&self) -> Vec<usize> {
        self.0.lock().unwrap().clone()
    }
}

fn newest_first_after(millis: u64) -> Builder {
    limit(1).newest_first_after(ms(millis))
}

#[tokio::test(start_paused = true)]
async fn tasks_of_every_kind_go_newest_first_and_their_results_keep_their_order() {
    let (group, starts): (Group<usize>, _) = (newest_first_after(100).build(), Starts::default());
    let all = LocalSet::new();
    let all = all.run_until(async {
        group.spawn(starts.work(0));
        group.spawn(starts.work(1));
        group.spawn_local(starts.work(2));
        let (graceful, same) = (starts.work(3), starts.clone());
        group.spawn_graceful(HOUR, |_| graceful);
        group.spawn_blocking(move |_| {
            same.0.lock().unwrap().push(4);
            Ok(4)
        });
        group.named("last").spawn(starts.work(5));
        group.wait().await
    });
    assert_eq!(all.await.unwrap(), [0, 1, 2, 3, 4, 5]);
    assert_eq!(starts.order(), [0, 1, 5, 4, 3, 2]);
}

#[tokio::test(start_paused = true)]
async fn a_wait_of_exactly_the_setting_is_not_too_long() {
    for (wait, order) in [
        (ms(60), [0, 1, 2]),
        (ms(59), [0, 2, 1]),
        (Duration::MAX, [0, 1, 2]),
    ] {
        let (group, starts): (Group<usize>, _) =
            (limit(1).newest_first_after(wait).build(), Starts::default());
        (0..3).for_each(|number| _ = group.spawn(starts.work(number)));
        group.wait().await.unwrap();
        assert_eq!(starts.order(), order, "{wait:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_order_of_arrival_returns_once_the_old_work_has_left() {
    let (group, starts): (Group<usize>, _) = (newest_first_after(50).build(), Starts::default());
    let ids = [0, 1, 2].map(|number| group.spawn(starts.work(number)).unwrap());
    sleep(ms(55)).await;
    (3..5).for_each(|number| _ = group.spawn(starts.work(number)));
    assert!(group.cancel_task(ids[2]) && group.cancel_task(ids[1]));
    group.wait().await.unwrap();
    assert_eq!(starts.order(), [0, 3, 4]);
}

#[tokio::test(start_paused = true)]
async fn tasks_that_are_cancelled_anywhere_in_the_queue_leave_the_rest_in_order() {
    let mut random = fastrand::Rng::with_seed(3);
    for newest_first in [false, true] {
        let settings = if newest_first {
            newest_first_after(0)
        } else {
            limit(1)
        };
        let (group, starts): (Group<usize>, _) = (settings.build(), Starts::default());
        let mut queued = Vec::from_iter(
            (0..3000)
                .map(|it| group.spawn(starts.work(it)).unwrap())
                .skip(1),
        );
        random.shuffle(&mut queued);
        assert!(queued.drain(100..).all(|id| group.cancel_task(id)));
        queued.sort();
        if newest_first {
            queued.reverse();
        }
        assert_eq!(group.wait().await.unwrap().len(), 101);
        assert!(
            starts.order()[1..]
                .iter()
                .copied()
                .eq(queued.iter().map(|id| id.index()))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_pools_jobs_go_newest_first_however_they_were_added() {
    let starts = Starts::default();
    let same = starts.clone();
    let pool = newest_first_after(100).pool(1, 8, move |number| same.work(number));
    let tickets = [0, 1, 2].map(|number| pool.try_submit(number).unwrap());
    let (tickets, runs) = tokio::join!(join_all(tickets), join_all([3, 4].map(|it| pool.run(it))));
    assert_eq!(
        by_kind(tickets.into_iter().chain(runs)),
        [0, 1, 2, 3, 4].map(Ok)
    );
    assert_eq!(starts.order(), [0, 1, 4, 3, 2]);
}

#[tokio::test(start_paused = true)]
async fn maps_and_the_callers_of_reserve_stay_in_order() {
    let starts = Starts::default();
    let same = starts.clone();
    let map = newest_first_after(0)
        .read_ahead(8)
        .map(0..4, move |it| same.work(it));
    map.await.unwrap();
    let group: Group<usize> = newest_first_after(0).build();
    let reserve = async |number| group.reserve().await.unwrap().spawn(starts.work(number));
    join_all((4..8).map(reserve)).await;
    group.wait().await.unwrap();
    assert_eq!(starts.order(), Vec::from_iter(0..8));
}
