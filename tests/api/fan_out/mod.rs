//! The behaviour of `try_join`, the maps, races and pools.

mod map;
mod pool;
mod race;
mod read_ahead;
mod stream;
mod try_join;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::support::{Done, after, all_of, builder, ms};
use taskgroup::{Builder, Ctx, Error, OnError, TaskInfo};
use tokio::time::sleep;

const POLICIES: [OnError; 3] = [OnError::Cancel, OnError::Continue, OnError::Log];
const HOUR: u64 = 3_600_000;

/// What a piece of work does, and after how many milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Step {
    /// Its value is the time it took.
    Take(u64),
    Fail(u64),
    Panic(u64),
}

async fn act(step: Step) -> Done<u64> {
    match step {
        Step::Take(millis) => after(millis, Ok(millis)).await,
        Step::Fail(millis) => after(millis, Err("broken")).await,
        Step::Panic(millis) => {
            sleep(ms(millis)).await;
            panic!("bang")
        }
    }
}

/// Like `act`, and owns `guard` even before its first poll.
async fn act_holding(step: Step, _guard: impl Send) -> Done<u64> {
    act(step).await
}

fn limit(tasks: usize) -> Builder {
    builder().limit(tasks)
}

fn cancelled_after(millis: u64) -> Ctx {
    let ctx = Ctx::new();
    let canceller = ctx.clone();
    tokio::spawn(async move {
        sleep(ms(millis)).await;
        canceller.cancel();
    });
    ctx
}

/// Drops `future`, which must still be waiting, after `millis`. Then lets its tasks end.
async fn drop_after(millis: u64, future: impl Future) {
    assert!(tokio::time::timeout(ms(millis), future).await.is_err());
    sleep(ms(1)).await;
}

fn indices(tasks: &[TaskInfo]) -> Vec<usize> {
    tasks.iter().map(|task| task.id().index()).collect()
}

/// The indices of the tasks that an error and its others blame.
fn blamed<E>(error: &Error<E>) -> Vec<usize> {
    let tasks = all_of(error).filter_map(Error::task);
    tasks.map(|task| task.id().index()).collect()
}

#[derive(Clone, Default)]
struct Counter(Arc<AtomicUsize>);

impl Counter {
    /// Returns the count before.
    fn bump(&self) -> usize {
        self.0.fetch_add(1, SeqCst)
    }

    fn get(&self) -> usize {
        self.0.load(SeqCst)
    }
}
