//! The waker of a group's owner panics, with a payload whose destructor calls the group.

use std::panic::resume_unwind;
use std::sync::{Arc, Mutex, mpsc};
use std::task::Context;

use futures::FutureExt;
use taskgroup::CancellationToken;
use tokio::task::yield_now;

use crate::support::*;

#[derive(Clone, Copy)]
enum Wait {
    ForAll,
    ForEachOutcome,
    WithTimeout,
    /// The only one that is woken while tasks are left.
    ForNext,
}

impl Wait {
    async fn on(self, mut group: Group) {
        match self {
            Self::ForAll => _ = group.wait().await,
            Self::ForEachOutcome => _ = group.wait_all().await,
            Self::WithTimeout => _ = group.wait_timeout(ms(600_000)).await,
            Self::ForNext => while group.join_next().await.is_some() {},
        }
    }
}

async fn end_with_a_panicking_waker(tasks: usize, first_result: Done, wait: Wait) {
    let (group, alive): (Group, _) = (Group::new(), Alive::default());
    let (spawner, guard) = (group.spawner(), alive.guard());
    let spawn = |go: &CancellationToken, result: Done| {
        let (ends, guard) = (go.clone().cancelled_owned(), alive.guard());
        spawner.spawn(ends.map(move |()| result).inspect(|_| drop(guard)));
    };
    let rest = CancellationToken::new();
    let first = rest.child_token();
    spawn(&first, first_result);
    (1..tasks).for_each(|_| spawn(&rest, Ok(())));

    let its_spawner = group.spawner();
    let payload = Arc::new(Mutex::new(Some(on_drop(move || {
        its_spawner.spawn(yield_now().map(Ok).inspect(|_| drop(guard)));
    }))));
    let its_payload = payload.clone();
    let panicking = waker(move || {
        let payload = its_payload.lock().unwrap().take();
        if let Some(payload) = payload {
            resume_unwind(Box::new(payload));
        }
    });
    let mut waiting = wait.on(group).boxed();
    let first_poll = waiting.poll_unpin(&mut Context::from_waker(&panicking));
    assert!(first_poll.is_pending());
    match wait {
        Wait::ForNext => first.cancel(),
        _ => rest.cancel(),
    }
    until(|| payload.lock().unwrap().is_none()).await;

    // tokio keeps the payload with the task that panicked, so give the group cause to free that.
    (0..300).for_each(|_| spawn(&rest, Ok(())));
    rest.cancel();
    until(|| alive.count() == 0).await;
    waiting.await;
}

#[test]
fn a_group_ends_although_its_owners_waker_panics_with_a_payload_that_spawns() {
    // A deadlock would stop a timeout on the same runtime too.
    let (end, ended) = mpsc::channel();
    std::thread::spawn(move || {
        on_both_flavours(async || {
            for tasks in [1, 3, 41, 300] {
                for wait in [
                    Wait::ForAll,
                    Wait::ForEachOutcome,
                    Wait::WithTimeout,
                    Wait::ForNext,
                ] {
                    end_with_a_panicking_waker(tasks, Ok(()), wait).await;
                    end_with_a_panicking_waker(tasks, Err("boom"), wait).await;
                }
            }
        });
        end.send(()).unwrap();
    });
    ended
        .recv_timeout(ms(60_000))
        .expect("every group has ended");
}
