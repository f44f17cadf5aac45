//! Telling queued, waiting, polling and stopping work apart.

use std::future::pending;
use std::sync::mpsc;
use std::time::Duration;

use taskgroup::{Retry, Snapshot, Spawner, State};
use tokio::runtime;

use super::trees::*;
use crate::support::*;

/// Blocks its thread until the test lets it go.
struct Block(mpsc::Sender<mpsc::Sender<()>>);

impl Block {
    fn now(&self) -> Done {
        let (release, released) = mpsc::channel();
        self.0.send(release).unwrap();
        _ = released.recv();
        Ok(())
    }
}

/// The snapshots of a group whose only worker is blocked, before and after it is cancelled.
fn while_blocked(spawn: impl FnOnce(&Spawner<(), &'static str>, Block)) -> [Snapshot; 2] {
    let runtime = Flavour::Workers(1).runtime();
    let group: Group = builder().runtime(runtime.handle().clone()).build();
    let (block, blocked) = mpsc::channel();
    spawn(&group.spawner(), Block(block));
    let _release = blocked.recv_timeout(ms(60_000)).unwrap();
    let before = group.snapshot();
    group.cancel();
    [before, group.snapshot()]
}

#[test]
fn the_task_that_blocks_its_worker_is_polling_even_when_it_is_cancelled() {
    let [before, after] = while_blocked(|group, block| {
        let inner = group.clone();
        group.named("hog").spawn(async move {
            inner.named("starved").spawn(pending());
            block.now()
        });
    });
    let states = |it: &Snapshot| [it, find(it, "hog"), find(it, "starved")].map(Snapshot::state);
    assert_eq!(
        states(&before),
        [State::Waiting, State::Polling, State::Waiting]
    );
    assert_eq!(
        states(&after),
        [State::Stopping, State::Polling, State::Stopping]
    );
}

#[test]
fn a_running_blocking_closure_is_polling() {
    for snapshot in while_blocked(|group, block| _ = group.spawn_blocking(move |_| block.now())) {
        assert_eq!(snapshot.children()[0].state(), State::Polling);
    }
}

#[test]
fn the_item_that_blocks_its_worker_is_polling() {
    let [before, after] = while_blocked(|group, block| {
        let item = move |index| {
            let block = Block(block.0.clone());
            async move {
                if index == 1 {
                    block.now()
                } else {
                    pending().await
                }
            }
        };
        group.spawn(async {
            named("map")
                .limit(2)
                .for_each(0..3, item)
                .await
                .or(Err("stopped"))
        });
    });
    for snapshot in [before, after] {
        let items = find(&snapshot, "map").children();
        assert_ne!(items[0].state(), State::Polling);
        assert_eq!(
            [items[1].state(), items[2].state()],
            [State::Polling, State::Queued]
        );
    }
}

#[test]
fn all_the_work_around_blocking_code_is_polling() {
    let [snapshot, _] = while_blocked(|group, block| {
        group.spawn(async move {
            let retry = Retry::new().run(|| async { block.now() });
            _ = builder().in_place().race([retry]).await;
            Ok(())
        });
    });
    let states = Vec::from_iter(nodes(&snapshot)[1..].iter().map(|node| node.state()));
    assert_eq!(states, [State::Polling; 4], "{snapshot}");
}

#[tokio::test(start_paused = true)]
async fn a_task_in_its_grace_is_stopping() {
    let group = Group::new();
    let ids = ["told", "left alone"].map(|name| {
        group
            .named(name)
            .spawn_graceful(Duration::MAX, |_| pending::<Done>())
    });
    settle().await;
    group.cancel_task(ids[0].unwrap());
    let states = Vec::from_iter(group.snapshot().children().iter().map(Snapshot::state));
    assert_eq!(states, [State::Stopping, State::Waiting]);
}

#[test]
fn a_closure_that_waits_for_a_thread_is_queued() {
    let mut runtime = runtime::Builder::new_current_thread();
    let runtime = runtime.max_blocking_threads(1).build().unwrap();
    let group: Group = builder().runtime(runtime.handle().clone()).build();
    let (block, blocked) = mpsc::channel();
    group.spawn_blocking(move |_| Block(block).now());
    group.spawn_blocking(|_| Ok(()));
    let _release = blocked.recv_timeout(ms(60_000)).unwrap();
    let states = Vec::from_iter(group.snapshot().children().iter().map(Snapshot::state));
    assert_eq!(states, [State::Polling, State::Queued]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_queued_task_is_not_shown_as_polling_in_place_of_one_that_has_just_ended() {
    fn relay(spawner: Spawner<(), &'static str>) {
        spawner.clone().spawn(async move {
            relay(spawner);
            Ok(())
        });
    }
    let (group, alive): (Group, _) = (Group::new(), Alive::default());
    let starting = alive.guard();
    group.spawn(async {
        // The walk takes a while to get past this.
        let wide: Group = Group::new();
        (0..1000).for_each(|_| _ = wide.spawn(pending()));
        let relays: Group = named("relays").limit(1).build();
        (0..2).for_each(|_| relay(relays.spawner()));
        drop(starting);
        pending().await
    });
    until(|| alive.count() == 0).await;
    for _ in 0..200 {
        let snapshot = group.snapshot();
        let mut behind_the_first = find(&snapshot, "relays").children().iter().skip(1);
        assert!(
            behind_the_first.all(|task| task.state() == State::Queued),
            "{snapshot}"
        );
    }
}
