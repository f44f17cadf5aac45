//! The queue, and reserved slots.

use std::pin::pin;
use std::sync::{Arc, Mutex};

use futures::poll;
use taskgroup::Semaphore;
use tokio::time::{Instant, sleep};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_limit_holds_and_every_task_runs() {
    let (group, running): (Group, _) = (builder().limit(10).build(), Semaphore::new(10));
    for _ in 0..1025 {
        let running = running.clone();
        group.spawn(async move {
            let _permit = running.try_acquire().unwrap();
            after(1, Ok(())).await
        });
    }
    assert_eq!(group.wait().await.unwrap().len(), 1025);
}

#[tokio::test(start_paused = true)]
async fn a_slot_comes_free_when_a_task_ends_and_a_dropped_reserver_loses_none() {
    let mut group: Group = builder().limit(42).build();
    for task in 1..=42 {
        group.spawn(after(10 * task, Ok(())));
    }
    assert!(group.try_reserve().is_none());
    assert!(taskgroup::timeout(ms(1), group.reserve()).await.is_err());
    group.join_next().await.unwrap().unwrap();
    assert!(group.try_reserve().is_some());
    assert_eq!(group.wait().await.unwrap().len(), 41);
}

#[tokio::test(start_paused = true)]
async fn tasks_can_spawn_under_a_limit_of_one() {
    let group: Group<u8> = builder().limit(1).build();
    let spawner = group.spawner();
    group.spawn(async move {
        spawner.clone().spawn(async move {
            spawner.spawn(async { Ok(3) });
            Ok(2)
        });
        Ok(1)
    });
    assert_eq!(group.wait().await.unwrap(), [1, 2, 3]);
}

#[tokio::test(start_paused = true)]
async fn queued_tasks_of_every_kind_start_in_order() {
    let (group, order): (Group, _) = (builder().limit(1).build(), Arc::new(Mutex::new(vec![])));
    for index in 0..9 {
        let order = order.clone();
        let run = move || {
            order.lock().unwrap().push(index);
            Ok(())
        };
        match index % 3 {
            0 => group.spawn(async move { run() }),
            1 => group.spawn_graceful(ms(1), |_| async move { run() }),
            _ => group.spawn_blocking(move |_| run()),
        };
    }
    group.wait().await.unwrap();
    assert_eq!(*order.lock().unwrap(), Vec::from_iter(0..9));
}

#[tokio::test(start_paused = true)]
async fn reservers_are_served_in_order_after_the_queue() {
    let (group, start): (Group, _) = (builder().limit(1).build(), Instant::now());
    group.spawn(after(10, Ok(())));
    let turn = async || {
        group.reserve().await.unwrap().spawn(after(10, Ok(())));
        start.elapsed()
    };
    let queue_one = async { group.spawn(after(10, Ok(()))) };
    let (first, second, _) = tokio::join!(biased; turn(), turn(), queue_one);
    assert_eq!((first, second), (ms(20), ms(30)));
}

#[tokio::test(start_paused = true)]
async fn a_reserver_dropped_as_it_is_served_passes_the_slot_on() {
    let group: Group = builder().limit(1).build();
    let held = group.try_reserve().unwrap();
    let (mut first, mut second) = (Box::pin(group.reserve()), pin!(group.reserve()));
    assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
    drop(held);
    assert!(poll!(&mut second).is_pending());
    drop(first);
    assert!(poll!(&mut second).is_ready());
}

#[tokio::test(start_paused = true)]
async fn a_reserved_slot_holds_the_wait_until_it_is_used_or_dropped() {
    for (settings, uses) in [(builder(), true), (builder().limit(1), false)] {
        let (group, start): (Group<u8>, _) = (settings.build(), Instant::now());
        let slot = group.reserve().await.unwrap();
        tokio::spawn(async move {
            sleep(ms(10)).await;
            if uses {
                slot.spawn(after(5, Ok(1)));
            }
        });
        let values = group.wait().await.unwrap();
        let expected = if uses {
            (vec![1], ms(15))
        } else {
            (vec![], ms(10))
        };
        assert_eq!((values, start.elapsed()), expected);
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_spawner_does_not_hold_the_wait() {
    let group: Group = Group::new();
    let spawner = group.spawner();
    assert_eq!(group.wait().await.unwrap(), []);
    assert_eq!(spawner.spawn(async { Ok(()) }), None);
}

#[tokio::test(start_paused = true)]
async fn a_producer_that_always_finds_a_slot_lets_its_tasks_run() {
    let group: Group = Group::new();
    group.spawn(async { Err("boom") });
    let mut produced = 0;
    while produced < 1000 && group.reserve().await.is_ok() {
        produced += 1;
    }
    assert!(produced <= 128);
}
