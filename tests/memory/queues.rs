//! Queues and records of waits hold memory only for live work.

use std::collections::VecDeque;

use taskgroup::{Semaphore, WaitGroup};
use tokio::task::yield_now;

use crate::support::*;
use crate::{KIB, until_released};

/// Work comes and leaves between two pieces that stay, so that neither end of the queue moves.
#[tokio::test(start_paused = true)]
async fn work_that_leaves_from_the_middle_of_a_queue_gives_its_memory_back() {
    let settings = || limit(1).newest_first_after(ms(100));
    let (group, pool): (Group, _) = (
        settings().build(),
        settings().pool(1, 0, |_: [u8; 200]| hold::<()>(())),
    );
    let add = async || {
        (
            group.with_handle().spawn(hold::<()>(())),
            waiting(pool.run([0; 200])).await,
        )
    };
    let _oldest = [add().await, add().await];
    let before = heap::bytes();
    let mut burst = VecDeque::new();
    for _ in 0..20_000 {
        burst.push_back(add().await);
    }
    let _newest = add().await;
    for (handle, _run) in burst {
        handle.cancel();
    }
    settle().await;
    assert_eq!((group.counts().queued, pool.counts().queued), (2, 2));
    let with_both = heap::bytes();
    // The group's table of tasks keeps its size while a task at its far end is live.
    assert!(
        with_both - before < 1500 * KIB,
        "kept {}",
        with_both - before
    );
    for _ in 0..50_000 {
        add().await.0.cancel();
        yield_now().await;
    }
    assert!(heap::bytes() - with_both < 16 * KIB);
}

#[tokio::test(start_paused = true)]
async fn a_warm_loop_whose_waits_are_recorded_allocates_nothing() {
    async fn park_twice(gate: &Semaphore, members: &WaitGroup) -> Done<usize> {
        drop(until_released(gate.acquire().await, gate.acquire()).await);
        until_released(members.add(), members.wait()).await;
        Ok(heap::allocations())
    }
    let group: Group = Group::new();
    group.spawn(async {
        let (gate, members) = (Semaphore::new(1), WaitGroup::new());
        let warm = park_twice(&gate, &members).await?;
        for _ in 0..1000 {
            assert_eq!(park_twice(&gate, &members).await?, warm);
        }
        let items = limit(1)
            .in_place()
            .map(0..1000, |_| park_twice(&gate, &members));
        let counts = items.await.unwrap();
        assert_eq!(counts[10], counts[999]);
        Ok(())
    });
    group.wait().await.unwrap();
}
