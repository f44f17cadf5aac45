//! The waker of a group's owner panics, with a payload whose destructor calls the group.

use std::panic::resume_unwind;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::task::Context;

use futures::FutureExt;
use futures::future::BoxFuture;
use taskgroup::CancellationToken;
use tokio::task::yield_now;

use crate::support::*;

type Wait = fn(Group) -> BoxFuture<'static, ()>;

const WAITS: [Wait; 4] = [
    |group| group.wait().map(drop).boxed(),
    |group| group.wait_all().map(drop).boxed(),
    |group| group.wait_timeout(ms(600_000)).map(drop).boxed(),
    |mut group| async move { while group.join_next().await.is_some() {} }.boxed(),
];

async fn end_with_a_panicking_waker(tasks: usize, last: Done, wait: Wait) {
    let (group, alive, go) = (Group::new(), Alive::default(), CancellationToken::new());
    for task in 1..=tasks {
        let (guard, result) = (alive.guard(), if task == tasks { last } else { Ok(()) });
        let ends = go.clone().cancelled_owned();
        group.spawn(ends.map(move |()| (drop(guard), result).1));
    }
    let (spawner, guard) = (group.spawner(), alive.guard());
    let has_spawned = Arc::new(AtomicBool::new(false));
    let noted = has_spawned.clone();
    let payload = Mutex::new(Some(on_drop(move || {
        spawner.spawn(yield_now().map(move |()| {
            drop(guard);
            Ok(())
        }));
        noted.store(true, SeqCst);
    })));
    let panicking = waker(move || {
        let payload = payload.lock().unwrap().take();
        if let Some(payload) = payload {
            resume_unwind(Box::new(payload));
        }
    });

    let mut wait = wait(group);
    let first_poll = wait.poll_unpin(&mut Context::from_waker(&panicking));
    assert!(first_poll.is_pending());
    go.cancel();
    until(|| has_spawned.load(SeqCst)).await;
    wait.await;
    assert_eq!(alive.count(), 0);
}

#[test]
fn a_group_ends_although_its_owners_waker_panics_with_a_payload_that_spawns() {
    // A deadlock would stop a timeout on the same runtime too.
    let (end, ended) = mpsc::channel();
    std::thread::spawn(move || {
        on_both_flavours(async || {
            for tasks in [1, 3, 41, 300] {
                for (wait, last) in WAITS
                    .iter()
                    .flat_map(|&it| [(it, Ok(())), (it, Err("boom"))])
                {
                    end_with_a_panicking_waker(tasks, last, wait).await;
                }
            }
        });
        end.send(()).unwrap();
    });
    ended
        .recv_timeout(ms(60_000))
        .expect("every group has ended");
}
