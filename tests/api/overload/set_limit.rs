//! A limit that changes while the group runs.

use http::{Request, Response};
use taskgroup::DeadlineLayer;
use tokio::time::sleep;
use tower::{Layer, ServiceExt, service_fn};

use crate::support::*;

fn running_and_queued(group: &Group) -> (u64, u64) {
    (group.counts().running, group.counts().queued)
}

#[tokio::test(start_paused = true)]
async fn a_higher_limit_starts_queued_tasks_and_then_serves_reservers() {
    let group: Group = limit(1).build();
    (0..3).for_each(|_| _ = group.spawn(after(10, Ok(()))));
    let spawner = group.spawner();
    let mut reserve = waiting(spawner.reserve()).await;
    spawner.set_limit(3);
    assert_eq!(running_and_queued(&group), (3, 0));
    assert!(futures::poll!(&mut reserve).is_pending());
    group.set_limit(usize::MAX);
    let (slot, took) = timed(reserve).await;
    assert_eq!((slot.map(drop), took), (Ok(()), ms(0)));
    assert_eq!(timed(group.wait()).await.1, ms(10));
}

#[tokio::test(start_paused = true)]
async fn a_lower_limit_stops_nothing_and_holds_new_tasks_back() {
    for settings in [limit(3), builder()] {
        let group: Group = settings.build();
        let slot = group.try_reserve().unwrap();
        _ = [10, 20].map(|millis| group.spawn(after(millis, Ok(()))));
        group.set_limit(1);
        slot.spawn(after(30, Ok(())));
        (0..2).for_each(|_| _ = group.spawn(after(10, Ok(()))));
        for expected in [(3, 2), (2, 2), (1, 2), (1, 1), (1, 0)] {
            sleep(ms(5)).await;
            assert_eq!(running_and_queued(&group), expected);
            sleep(ms(5)).await;
        }
        assert_eq!(group.wait().await.unwrap().len(), 5);
    }
}

#[tokio::test(start_paused = true)]
async fn a_higher_limit_starts_queued_requests() {
    let group: Group = limit(1).build();
    let layer = DeadlineLayer::new(HOUR).group(&group.spawner(), HOUR);
    let service = layer.layer(service_fn(|_| after(10, Ok(Response::new(())))));
    let calls = (0..4).map(|_| service.clone().oneshot(Request::new(())));
    let all = waiting(futures::future::try_join_all(calls)).await;
    group.set_limit(4);
    assert_eq!(timed(all).await.1, ms(10));
}

#[tokio::test(start_paused = true)]
async fn a_higher_limit_starts_nothing_in_a_group_that_has_stopped() {
    let (group, starts): (Group, _) = (limit(1).build(), Counter::default());
    group.spawn(hold(()));
    let same = starts.clone();
    group.spawn(async move { Ok(_ = same.bump()) });
    let spawner = group.spawner();
    group.cancel();
    spawner.set_limit(2);
    group.wait().await.unwrap_err();
    spawner.set_limit(3);
    assert_eq!((starts.get(), spawner.counts().stopped), (0, 2));
}

#[test]
fn the_limit_can_be_raised_from_a_thread_outside_tokio() {
    on_the_real_clock(async || {
        let mut group: Group<u8> = limit(1).build();
        group.spawn(hold(()));
        group.spawn(async { Ok(2) });
        let spawner = group.spawner();
        std::thread::spawn(move || spawner.set_limit(2));
        assert_eq!(group.join_next().await.unwrap().unwrap(), 2);
    });
}
