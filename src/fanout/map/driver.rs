//! The part of a map that runs in its caller: it pulls the input, and starts workers on demand.
//!
//! The workers are the tasks of a group, which stops them and ranks their items' failures.

use std::mem;
use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use crate::base::{TaskInfo, catch, catch_and_log};
use crate::engine::{Group, OwnedGroup, Reservation, SendBody};
use crate::fanout::workers::{Queue, QueueState, Rules, Runner, spawn_worker};
use crate::group::Builder;
use crate::report::{FanOut, OwnerKind};
use crate::work::{Failure, OnError};

/// The most items pulled in one poll, so that other tasks get their turn.
const BATCH: usize = 128;

/// Who takes a map's results.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Consumer {
    /// A future that only wants to know that every item is done.
    Count,
    /// A future that wants the values at the end.
    Future,
    /// A stream, which wants each result as it comes.
    Stream,
}

/// What the driver needs that depends on the types of the items.
pub(super) trait MapInput {
    /// Adds the next item to the batch, with room for `room` more. `false` is the input's end.
    fn poll_item(&mut self, room: usize, cx: &mut Context<'_>) -> Poll<bool>;

    fn move_batch(&mut self, state: &mut QueueState);

    fn new_worker(&self, runner: Runner) -> SendBody;

    /// Drops the input.
    fn close(&mut self);
}

pub(super) struct MapDriver {
    group: OwnedGroup,
    queue: CloseQueueOnDrop,
    rules: Rules,
    /// Keeps the group open while the input has more to give.
    _open: Option<Reservation>,
    is_stream: bool,
    input_ended: bool,
    input_ran_out: bool,
    limit: usize,
    read_ahead: usize,
    pulled: usize,
    pub(super) finished: usize,
    /// How many pulled items the consumer is done with. At most `limit + read_ahead` are not.
    pub(super) released: usize,
    /// How many finished items still held their worker when the results were last collected.
    ending: usize,
    wakers: Vec<Waker>,
}

/// The group keeps the queue alive, and whoever cancels the group may be the last to let go of it.
/// So users' values must not stay there.
struct CloseQueueOnDrop {
    queue: Arc<Queue>,
    drop_backlog: fn(&Queue),
}

impl Drop for CloseQueueOnDrop {
    fn drop(&mut self) {
        (self.drop_backlog)(&self.queue);
        let _driver = self.queue.lock().driver.take();
        self.queue.close();
    }
}

impl MapDriver {
    pub(super) fn new(
        mut builder: Builder,
        new_queue: &mut dyn FnMut(&Group, usize) -> Arc<Queue>,
        drop_backlog: fn(&Queue),
        consumer: Consumer,
        location: &'static Location<'static>,
    ) -> Self {
        let read_ahead = builder.read_ahead.or(builder.limit).unwrap_or(usize::MAX);
        // These two apply to the items, not to the workers.
        let limit = builder.limit.take().unwrap_or(usize::MAX);
        let rules = Rules {
            job_timeout: builder.settings.task_timeout.take(),
            failures_are_results: consumer == Consumer::Stream
                && builder.settings.on_error == OnError::Continue,
            jobs_have_callers: false,
        };
        let (method, wake_at_backlog) = match consumer {
            Consumer::Count => (FanOut::ForEach, read_ahead / 2),
            Consumer::Future => (FanOut::Map, read_ahead / 2),
            Consumer::Stream => (FanOut::MapStream, usize::MAX),
        };
        let group = builder.build_as(OwnerKind::FanOut(method), location);
        let queue = new_queue(&group, wake_at_backlog);
        Self {
            _open: Reservation::try_new(Arc::clone(&group)),
            is_stream: consumer == Consumer::Stream,
            input_ended: false,
            group,
            queue: CloseQueueOnDrop {
                queue,
                drop_backlog,
            },
            rules,
            input_ran_out: false,
            limit,
            read_ahead,
            pulled: 0,
            finished: 0,
            released: 0,
            ending: 0,
            wakers: Vec::new(),
        }
    }

    pub(super) fn reads_ahead(&self) -> bool {
        self.read_ahead > 0
    }

    /// Lets `take` fetch the results that are in, and has `cx` woken for more. Once the input has
    /// ended, only a stream has a use for them before the end.
    pub(super) fn collect(&mut self, take: &mut dyn FnMut(&mut QueueState), cx: &Context<'_>) {
        let waker = (!self.input_ended || self.is_stream).then(|| cx.waker().clone());
        let mut state = self.queue.queue.lock();
        take(&mut state);
        (self.finished, state.has_new_results) = (state.finished(), false);
        self.ending = state.ending;
        let _previous = mem::replace(&mut state.driver, waker);
        drop(state);
    }

    /// Pulls as much input as there is room for, and passes it to the workers.
    pub(super) fn feed(&mut self, input: &mut dyn MapInput, cx: &mut Context<'_>) {
        let held = self.pulled - self.released + self.ending;
        let room = (self.limit.saturating_add(self.read_ahead)).saturating_sub(held);
        if room == 0 || self.input_ended {
            return;
        }
        self.group.ctx.expire_if_too_late_to_start();
        let (mut batch, mut ended) = (0, false);
        while !ended && batch < room && !self.group.is_cancelled() {
            if batch == BATCH {
                // By way of tokio's yield, which lets the timers run before we do.
                let _ = pin!(tokio::task::yield_now()).poll(cx);
                break;
            }
            match catch(|| input.poll_item(if batch == 0 { room.min(16) } else { 1 }, cx)) {
                Ok(Poll::Pending) => break,
                Ok(Poll::Ready(true)) => batch += 1,
                Ok(Poll::Ready(false)) => (ended, self.input_ran_out) = (true, true),
                Err(panic) => {
                    let (group, index) = (&self.group, self.pulled + batch);
                    let item = Some(TaskInfo::new(index, None, group.location));
                    group.keep((group.settings).input_failure(panic, item, group.existing_node()));
                    ended = true;
                }
            }
        }
        self.pulled += batch;
        if batch > 0 || ended {
            self.supply(input, batch, ended);
        }
        if ended {
            catch_and_log(|| input.close());
            (self.input_ended, self._open) = (true, None);
        }
    }

    /// Queues the batch, and finds each item a worker: an idle one, or else a new one.
    fn supply(&mut self, input: &mut dyn MapInput, batch: usize, is_last: bool) {
        let queue = &self.queue.queue;
        let mut state = queue.lock();
        input.move_batch(&mut state);
        (state.added, state.is_closed) = (self.pulled, is_last);
        let _driver = state.driver.take_if(|_| is_last && !self.is_stream);
        let wanted = if is_last { usize::MAX } else { batch };
        self.wakers
            .extend(std::iter::from_fn(|| state.take_idle_worker()).take(wanted));
        let new = state.add_workers(batch.saturating_sub(self.wakers.len()), self.limit);
        drop(state);
        self.wakers.drain(..).for_each(Waker::wake);
        for number in new {
            spawn_worker(&self.group, queue, number, self.rules, &|runner| {
                input.new_worker(runner)
            });
        }
    }

    /// Ready with the map's verdict once the workers have ended. Results may be left to `collect`.
    pub(super) fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        let (mut ending, _no_values) = ready!(self.group.poll_end(cx));
        let finished = self.queue.queue.lock().finished();
        ending.is_cut_short = !self.input_ran_out || finished < self.pulled;
        Poll::Ready(ending.into_result())
    }
}
