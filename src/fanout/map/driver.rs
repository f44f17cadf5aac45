//! The part of a map that runs in its caller: it pulls the input, and starts workers on demand.
//!
//! The workers are the tasks of a group, which stops them and ranks their items' failures.

use std::fmt::Debug;
use std::future::poll_fn;
use std::panic::Location;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use futures::Stream;
use tokio::task::coop;

use super::exchange::{Exchange, Finished};
use crate::error::{Error, Unseen, catch, drop_each};
use crate::group::{
    Builder, Ending, OnError, Reservation, Spawner, TaskGroup, TimeLimit, poll_guarded,
};
use crate::task::{Name, TaskInfo};

/// The most items pulled in one poll, so that other tasks get their turn.
const BATCH: usize = 128;

/// Who takes a map's results.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Consumer {
    /// A future that only wants to know that every item is done.
    Tally,
    /// A future that wants the values at the end.
    Future,
    /// A stream, which wants each result as it comes.
    Stream,
}

/// What the driver and its workers share.
struct Crew<I, U, E, F> {
    exchange: Exchange<I, U, E>,
    work: F,
    group: Spawner<(), E>,
    task_timeout: Option<Duration>,
    /// Failures go to the consumer one by one, instead of to the group.
    yields_failures: bool,
    consumer: Consumer,
    location: &'static Location<'static>,
}

pub(super) struct Driver<S, I, U, E, F> {
    group: TaskGroup<(), E>,
    crew: Arc<Crew<I, U, E, F>>,
    /// The input while it has more to give, with a hold that keeps the group open meanwhile.
    input: Option<(Pin<Box<S>>, Option<Reservation>)>,
    input_ran_out: bool,
    /// Tells our workers, which errors replace with their items, from those of an inner map.
    worker_name: Name,
    limit: usize,
    pulled: usize,
    pub(super) finished: usize,
    /// How many pulled items the consumer is done with. At most twice the limit are not.
    pub(super) released: usize,
    /// Results for the consumer to take.
    pub(super) results: Vec<Finished<U, E>>,
    batch: Vec<I>,
    wakers: Vec<Waker>,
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
        let is_stream = consumer == Consumer::Stream;
        let yields_failures = is_stream && builder.settings.on_error == OnError::Continue;
        let group = builder.build();
        let crew = Crew {
            exchange: Exchange::new(if is_stream { usize::MAX } else { limit / 2 }),
            work,
            group: group.spawner(),
            task_timeout,
            yields_failures,
            consumer,
            location,
        };
        Self {
            input: Some((Box::pin(input), group.hold_open())),
            group,
            crew: Arc::new(crew),
            input_ran_out: false,
            worker_name: Name::new("map worker"),
            limit,
            pulled: 0,
            finished: 0,
            released: 0,
            results: Vec::new(),
            batch: Vec::new(),
            wakers: Vec::new(),
        }
    }

    /// Fetches the results that are in, once `results` is empty, and has `cx` woken for more.
    pub(super) fn collect(&mut self, cx: &Context<'_>) {
        self.crew.exchange.driver.register(cx.waker());
        self.finished = self.crew.exchange.collect(&mut self.results);
    }

    /// Pulls as much input as there is room for, and passes it to the workers.
    pub(super) fn feed(&mut self, cx: &mut Context<'_>) {
        let Some((input, _)) = &mut self.input else {
            return;
        };
        let mut ended = false;
        while !ended
            && self.pulled - self.released < self.limit.saturating_mul(2)
            && self.group.ctx().marked().is_none()
        {
            if self.batch.len() == BATCH {
                // By way of tokio's yield, which lets the timers run before we do.
                let _ = pin!(tokio::task::yield_now()).poll(cx);
                break;
            }
            match catch(|| input.as_mut().poll_next(cx)) {
                Ok(Poll::Pending) => break,
                Ok(Poll::Ready(Some(item))) => {
                    self.batch.push(item);
                    self.pulled += 1;
                }
                Ok(Poll::Ready(None)) => (ended, self.input_ran_out) = (true, true),
                Err(panic) => {
                    // Kept under every policy: the rest of the input is missing.
                    let error = Error::panicked(panic).in_task(self.crew.item(self.pulled));
                    error.log_occurred();
                    self.crew.group.keep(error);
                    ended = true;
                }
            }
        }
        if self.batch.is_empty() && !ended {
            return;
        }
        let exchange = &self.crew.exchange;
        for worker in exchange.supply(&mut self.batch, ended, self.limit, &mut self.wakers) {
            let run = Arc::clone(&self.crew).work_as(worker);
            let worker = self.group.task().sharing_name(&self.worker_name);
            worker.spawn_at(self.crew.location, run);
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
    pub(super) fn conclude(self, ending: Ending<(), E>) -> Result<(), Error<E>> {
        let is_complete = self.input_ran_out && self.finished == self.pulled;
        ending
            .into_workers_result(is_complete)
            .map_err(|mut error| {
                error.translate_tasks(&|task| {
                    if !task.shares_name(&self.worker_name) {
                        return Some(task.clone());
                    }
                    let index = self.crew.exchange.item_of(task.id().index())?;
                    Some(self.crew.item(index))
                });
                error
            })
    }
}

impl<I, U, E, F, Fut> Crew<I, U, E, F>
where
    E: Debug + Send + 'static,
    F: Fn(I) -> Fut,
    Fut: Future<Output = Result<U, E>>,
{
    fn item(&self, index: usize) -> TaskInfo {
        TaskInfo::new(index, None, self.location)
    }

    async fn work_as(self: Arc<Self>, worker: usize) -> Result<(), E> {
        let mut limit = self.task_timeout.map(TimeLimit::new);
        let mut slot = pin!(None);
        // An abort only takes effect at a yield, which always-ready items never come to.
        let ctx = self.group.ctx().clone();
        let (mut index, mut next) = (0, None);
        // One poll loop, since a yielding item would have to descend through each level of await.
        poll_fn(|cx| {
            loop {
                let mut started = Ok(());
                if slot.is_none() {
                    if next.is_none() && ctx.marked().is_none() {
                        next = ready!(self.exchange.poll_item(worker, cx));
                    }
                    let item;
                    (index, item) = match next.take() {
                        Some(next) => next,
                        None => return Poll::Ready(Ok(())),
                    };
                    started = catch(|| slot.set(Some((self.work)(item))));
                }
                let result = match started {
                    Ok(()) => ready!(poll_guarded(slot.as_mut(), limit.as_mut(), cx)),
                    Err(panic) => Err(Error::panicked(panic)),
                };
                let result = match result {
                    Ok(value) => Some(Ok(value)),
                    Err(error) => self.fail(index, error).map(Err),
                };
                let result = (self.consumer != Consumer::Tally).then_some((index, result));
                // A worker that is about to yield leaves the next item to one that is not.
                let budget = coop::poll_proceed(cx).map(|budget| budget.made_progress());
                let wants_more = budget.is_ready() && ctx.marked().is_none();
                next = self.exchange.hand_in(worker, result, wants_more);
                ready!(budget);
            }
        })
        .await
    }

    /// Applies the group's policy. Returns the failure if it is the consumer's to see.
    fn fail(&self, index: usize, error: Error<E>) -> Option<Unseen<E>> {
        let error = self.group.triage(error.in_task(self.item(index)))?;
        if self.yields_failures {
            return Some(Unseen::new(error));
        }
        self.group.keep(error);
        None
    }
}
