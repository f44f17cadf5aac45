//! The part of a map that runs in its caller: it pulls the input, and starts workers on demand.
//!
//! The workers are the tasks of a group, which stops them and ranks their items' failures.

use std::fmt::Debug;
use std::panic::Location;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::Stream;

use super::queue::{Finished, WorkQueue};
use super::worker::{Consumer, Worker, Workers};
use crate::error::{Error, catch, drop_each};
use crate::group::{Builder, Reservation, TaskGroup};
use crate::work::{Ending, OnError};

/// The most items pulled in one poll, so that other tasks get their turn.
const BATCH: usize = 128;

pub(super) struct Driver<S, I, U, E, F> {
    group: TaskGroup<(), E>,
    workers: CloseOnDrop<I, U, E, F>,
    /// The input while it has more to give, with a hold that keeps the group open meanwhile.
    input: Option<(Pin<Box<S>>, Option<Reservation>)>,
    input_ran_out: bool,
    limit: usize,
    read_ahead: usize,
    pulled: usize,
    pub(super) finished: usize,
    /// How many pulled items the consumer is done with. At most `limit + read_ahead` are not.
    pub(super) released: usize,
    /// Results for the consumer to take.
    pub(super) results: Vec<Finished<U, E>>,
    batch: Vec<I>,
    wakers: Vec<Waker>,
}

struct CloseOnDrop<I, U, E, F>(Arc<Workers<I, U, E, F>>);

impl<I, U, E, F> Drop for CloseOnDrop<I, U, E, F> {
    fn drop(&mut self) {
        self.0.queue.close();
    }
}

impl<S, I, U, E, F, Fut> Driver<S, I, U, E, F>
where
    S: Stream<Item = I>,
    I: Send + 'static,
    U: Send + 'static,
    E: Debug + Send + 'static,
    F: Fn(I) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<U, E>> + Send + 'static,
{
    pub(super) fn new(
        mut builder: Builder,
        input: S,
        work: F,
        consumer: Consumer,
        location: &'static Location<'static>,
    ) -> Self {
        // These two apply to the items, not to the workers.
        let limit = builder.limit.take().unwrap_or(usize::MAX);
        let task_timeout = builder.settings.task_timeout.take();
        let read_ahead = builder.read_ahead.unwrap_or(limit);
        let is_stream = consumer == Consumer::Stream;
        let yields_failures = is_stream && builder.settings.on_error == OnError::Continue;
        let wake_at_backlog = if is_stream {
            usize::MAX
        } else {
            read_ahead / 2
        };
        let queue = Arc::new(WorkQueue::new(wake_at_backlog, location));
        let group = builder.build();
        group.name_tasks_by(queue.clone());
        let workers = Workers {
            queue,
            work,
            group: group.spawner(),
            ctx: group.ctx().clone(),
            task_timeout,
            yields_failures,
            consumer,
        };
        Self {
            input: Some((Box::pin(input), group.hold_until_cancelled())),
            group,
            workers: CloseOnDrop(Arc::new(workers)),
            input_ran_out: false,
            limit,
            read_ahead,
            pulled: 0,
            finished: 0,
            released: 0,
            results: Vec::new(),
            batch: Vec::new(),
            wakers: Vec::new(),
        }
    }

    pub(super) fn reads_ahead(&self) -> bool {
        self.read_ahead > 0
    }

    /// Fetches the results that are in, once `results` is empty, and has `cx` woken for more.
    pub(super) fn collect(&mut self, cx: &Context<'_>) {
        let queue = &self.workers.0.queue;
        queue.driver.register(cx.waker());
        self.finished = queue.collect(&mut self.results);
    }

    /// Pulls as much input as there is room for, and passes it to the workers.
    pub(super) fn feed(&mut self, cx: &mut Context<'_>) {
        let (workers, ctx) = (&self.workers.0, self.group.ctx());
        let room = self.limit.saturating_add(self.read_ahead) - (self.pulled - self.released);
        let Some((input, _)) = self.input.as_mut().filter(|_| room > 0) else {
            return;
        };
        ctx.is_too_late_to_start();
        let mut ended = false;
        while !ended && self.batch.len() < room && ctx.marked().is_none() {
            if self.batch.len() == BATCH {
                // By way of tokio's yield, which lets the timers run before we do.
                let _ = pin!(tokio::task::yield_now()).poll(cx);
                break;
            }
            match catch(|| input.as_mut().poll_next(cx)) {
                Ok(Poll::Pending) => break,
                Ok(Poll::Ready(Some(item))) => {
                    if self.batch.capacity() == 0 {
                        self.batch.reserve(room.min(16));
                    }
                    self.batch.push(item);
                    self.pulled += 1;
                }
                Ok(Poll::Ready(None)) => (ended, self.input_ran_out) = (true, true),
                Err(panic) => {
                    // Kept under every policy: the rest of the input is missing.
                    let error = Error::panicked(panic).in_task(workers.queue.item(self.pulled));
                    error.log_occurred();
                    workers.group.keep(error);
                    ended = true;
                }
            }
        }
        if self.batch.is_empty() && !ended {
            return;
        }
        let queue = &workers.queue;
        for number in queue.supply(&mut self.batch, ended, self.limit, &mut self.wakers) {
            let worker = Worker::new(Arc::clone(workers), number);
            self.group.spawn_worker(queue.location, true, worker);
        }
        if ended {
            drop_each(self.input.take());
        }
    }

    /// Ready once the workers have ended. Results may still be left to `collect`.
    pub(super) fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<Ending<(), E>> {
        self.group.poll_end(cx)
    }

    /// The map's verdict, once the last results have been collected.
    pub(super) fn conclude(self, mut ending: Ending<(), E>) -> Result<(), Error<E>> {
        ending.is_cut_short = !self.input_ran_out || self.finished < self.pulled;
        ending.into_verdict()
    }
}
