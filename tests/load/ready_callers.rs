//! A caller that is ready runs if a thread is free, whatever a worker goes on to do.
//!
//! Each test blocks a worker until the caller has run, and gives up after a long time.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Instant;

use futures::{FutureExt, StreamExt, stream};
use taskgroup::{OnError, WorkerPool};

use crate::support::*;

const ROUNDS: usize = 10;

/// Holds the thread, and fails if the condition does not come.
fn block_until(holds: impl Fn() -> bool) -> Done {
    let start = Instant::now();
    while !holds() {
        if start.elapsed() > ms(5000) {
            return Err("the caller did not run");
        }
        std::thread::sleep(ms(1));
    }
    Ok(())
}

/// The first piece ends once its caller has parked, with `first`. The second waits for the caller.
fn two_pieces(
    first: Done,
) -> (
    Arc<AtomicBool>,
    impl Fn(usize) -> std::future::Ready<Done> + Clone,
) {
    let has_run = Arc::new(AtomicBool::new(false));
    let same = has_run.clone();
    (has_run, move |index| {
        std::future::ready(match index {
            0 => {
                std::thread::sleep(ms(5));
                first
            }
            _ => block_until(|| same.load(SeqCst)),
        })
    })
}

/// Only a caller that is a task can be left in a worker's LIFO slot.
fn in_a_task<F: Future<Output = ()> + Send + 'static>(caller: impl Fn() -> F) {
    let runtime = Flavour::Workers(8).runtime();
    for _ in 0..ROUNDS {
        runtime.block_on(runtime.spawn(caller())).unwrap();
    }
}

#[test]
fn a_stream_gives_a_result_while_its_worker_computes_the_next() {
    for (is_ordered, first) in [(true, Ok(())), (false, Ok(())), (true, Err("boom"))] {
        in_a_task(move || async move {
            let ((has_run, work), items) = (two_pieces(first), stream::iter(0..2));
            let settings = builder().limit(1).on_error(OnError::Continue);
            let mut results = match is_ordered {
                true => settings.map_stream(items, work).boxed(),
                false => settings.map_stream_unordered(items, work).boxed(),
            };
            assert_eq!(results.next().await.unwrap().is_ok(), first.is_ok());
            has_run.store(true, SeqCst);
            results.next().await.unwrap().unwrap();
        });
    }
}

#[test]
fn a_map_feeds_its_other_workers_while_one_computes() {
    const ITEMS: usize = 40;
    for slow in 0..16 {
        in_a_task(move || async move {
            let others = Arc::new(AtomicUsize::new(0));
            let work = move |index| {
                std::future::ready(match index == slow {
                    true => block_until(|| others.load(SeqCst) == ITEMS - 1),
                    false => {
                        std::thread::sleep(std::time::Duration::from_micros(200));
                        others.fetch_add(1, SeqCst);
                        Ok(())
                    }
                })
            };
            match slow % 2 {
                0 => drop(builder().limit(4).map(0..ITEMS, work).await.unwrap()),
                _ => builder().limit(4).for_each(0..ITEMS, work).await.unwrap(),
            }
        });
    }
}

#[test]
fn a_ticket_resolves_while_its_worker_computes_the_next_job() {
    for has_state in [false, true] {
        in_a_task(move || async move {
            let (has_run, work) = two_pieces(Ok(()));
            let pool = match has_state {
                true => {
                    WorkerPool::with_state(1, 1, async || Ok(()), move |(), job| work(job).boxed())
                }
                false => WorkerPool::new(1, 1, work),
            };
            let [first, second] = [0, 1].map(|job| pool.try_submit(job).unwrap());
            first.await.unwrap();
            has_run.store(true, SeqCst);
            second.await.unwrap();
        });
    }
}

#[test]
fn a_submitter_gets_its_room_while_the_worker_computes_the_next_job() {
    in_a_task(async || {
        let (has_run, work) = two_pieces(Ok(()));
        let pool = WorkerPool::new(1, 1, work);
        let [_, second] = [0, 1].map(|job| pool.try_submit(job).unwrap());
        pool.submit(2).await.unwrap();
        has_run.store(true, SeqCst);
        second.await.unwrap();
    });
}

#[test]
fn a_group_gives_a_result_while_its_next_task_computes() {
    in_a_task(async || {
        let ((has_run, work), mut group) = (two_pieces(Ok(())), builder().limit(1).build());
        for (index, work) in [work.clone(), work].into_iter().enumerate() {
            group.spawn(async move { work(index).await });
        }
        group.join_next().await.unwrap().unwrap();
        has_run.store(true, SeqCst);
        group.wait().await.unwrap();
    });
}
