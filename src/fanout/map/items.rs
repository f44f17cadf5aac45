//! The parts of a map that know the types of its items.

use std::any::Any;
use std::collections::VecDeque;
use std::fmt::Debug;
use std::mem;
use std::ops::Range;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::Stream;
use pin_project_lite::pin_project;

use super::driver::{Consumer, MapDriver, MapInput};
use crate::base::{TaskInfo, drop_each};
use crate::engine::{Group, SendBody};
use crate::error::LogOnDrop;
use crate::fanout::workers::{Backlog, JobMaker, Jobs, Queue, QueueState, Runner, TakenJob};
use crate::group::Builder;
use crate::work::{Deferred, Failure, HoldsValue, Work};

/// An item's index and its result. `None` is a failure that the group has dealt with.
pub(super) type Finished<U, E> = (usize, Option<Result<U, LogOnDrop<E>>>);

struct ItemsAndResults<I, U, E> {
    items: VecDeque<I>,
    /// `None` if nobody wants them, or nobody does any more.
    results: Option<Vec<Finished<U, E>>>,
    location: &'static Location<'static>,
}

impl<I: Send + 'static, U: Send + 'static, E: Send + 'static> Backlog for ItemsAndResults<I, U, E> {
    fn as_any(&mut self) -> &mut dyn Any {
        self
    }

    fn list(&self, taken: usize) -> Box<dyn Iterator<Item = TaskInfo>> {
        numbered(taken..taken + self.items.len(), self.location)
    }
}

fn numbered(
    indices: Range<usize>,
    location: &'static Location<'static>,
) -> Box<dyn Iterator<Item = TaskInfo>> {
    Box::new(indices.map(move |index| TaskInfo::new(index, None, location)))
}

/// A map that is running.
///
/// The input and the item are parameters of their own. As associated types, they would keep rustc
/// from proving the caller `Send` if the input has a closure that takes a reference.
pub(super) struct SpawnedMap<S, I, U, E, W> {
    pub(super) driver: MapDriver,
    source: Source<S, I, U, E, W>,
}

struct Source<S, I, U, E, W> {
    /// `None` once it has ended.
    input: Option<Pin<Box<S>>>,
    batch: VecDeque<I>,
    /// Results for the consumer to take.
    results: Vec<Finished<U, E>>,
    work: Arc<W>,
}

impl<S, I, U, E, W, F> SpawnedMap<S, I, U, E, W>
where
    S: Stream<Item = I>,
    I: Send + 'static,
    U: Send + 'static,
    E: Debug + Send + 'static,
    W: Fn(I) -> F + Send + Sync + 'static,
    F: Future<Output = Result<U, E>> + Send + 'static,
{
    pub(super) fn new(
        builder: Builder,
        input: S,
        work: W,
        consumer: Consumer,
        location: &'static Location<'static>,
    ) -> Self {
        let new_queue = |group: &Group, has_results: bool, wake_at_backlog| {
            let (items, results) = (VecDeque::new(), has_results.then(Vec::new));
            let location = group.location;
            Queue::of(
                group,
                ItemsAndResults::<I, U, E> {
                    items,
                    results,
                    location,
                },
                wake_at_backlog,
            )
        };
        Self {
            driver: MapDriver::new(builder, new_queue, Self::drop_backlog, consumer, location),
            source: Source {
                input: Some(Box::pin(input)),
                batch: VecDeque::new(),
                results: Vec::new(),
                work: Arc::new(work),
            },
        }
    }

    /// Takes the results that are in, and has `cx` woken for more.
    pub(super) fn collect(&mut self, cx: &Context<'_>) -> impl Iterator<Item = Finished<U, E>> {
        let results = &mut self.source.results;
        let mut swap = |state: &mut QueueState| {
            let theirs = state.backlog::<ItemsAndResults<I, U, E>>().results.as_mut();
            if let Some(theirs) = theirs.filter(|it| !it.is_empty()) {
                mem::swap(theirs, results);
            }
        };
        self.driver.collect(&mut swap, cx);
        results.drain(..)
    }

    pub(super) fn feed(&mut self, cx: &mut Context<'_>) {
        self.driver.feed(&mut self.source, cx);
    }

    fn drop_backlog(queue: &Queue) {
        let mut state = queue.lock();
        state.taken = state.added;
        let backlog = state.backlog::<ItemsAndResults<I, U, E>>();
        let (items, results) = (mem::take(&mut backlog.items), backlog.results.take());
        drop(state);
        drop_each(items);
        drop_each(results.unwrap_or_default());
    }
}

impl<S, I, U, E, W, F> MapInput for Source<S, I, U, E, W>
where
    S: Stream<Item = I>,
    I: Send + 'static,
    U: Send + 'static,
    E: Debug + Send + 'static,
    W: Fn(I) -> F + Send + Sync + 'static,
    F: Future<Output = Result<U, E>> + Send + 'static,
{
    fn poll_item(&mut self, room: usize, cx: &mut Context<'_>) -> Poll<bool> {
        let input = self.input.as_mut().expect("polled after its end");
        let Some(item) = ready!(input.as_mut().poll_next(cx)) else {
            return Poll::Ready(false);
        };
        self.batch.reserve(room);
        self.batch.push_back(item);
        Poll::Ready(true)
    }

    fn move_batch(&mut self, state: &mut QueueState) {
        let items = &mut state.backlog::<ItemsAndResults<I, U, E>>().items;
        if items.is_empty() {
            mem::swap(items, &mut self.batch);
        } else {
            items.append(&mut self.batch);
        }
    }

    fn new_worker(&self, runner: Runner) -> SendBody {
        let work = Arc::clone(&self.work);
        let (handle, input) = (move |item: I| work(item), None);
        runner.with(|| Items {
            item: Deferred::<_, F, U>::new(JobMaker { handle, input }),
            failure: None,
        })
    }

    fn close(&mut self) {
        self.input = None;
    }
}

pin_project! {
    struct Items<I, U, E, W, F> {
        failure: Option<LogOnDrop<E>>,
        #[pin]
        item: Deferred<JobMaker<W, I>, F, U>,
    }
}

impl<I, U, E, W, F> Jobs for Items<I, U, E, W, F>
where
    I: Send + 'static,
    U: Send + 'static,
    E: Debug + Send + 'static,
    W: Fn(I) -> F + Send,
    F: Future<Output = Result<U, E>> + Send + 'static,
{
    fn take(self: Pin<&mut Self>, state: &mut QueueState) -> TakenJob {
        let index = state.taken;
        let backlog = state.backlog::<ItemsAndResults<I, U, E>>();
        self.project().item.maker().input = backlog.items.pop_front();
        (index, backlog.location)
    }

    fn work(self: Pin<&mut Self>) -> Pin<&mut dyn Work> {
        self.project().item
    }

    fn fail(self: Pin<&mut Self>, error: Failure) {
        *self.project().failure = Some(LogOnDrop::new(error.typed()));
    }

    fn hand_in(self: Pin<&mut Self>, index: usize, state: &mut QueueState) {
        let this = self.project();
        if let Some(results) = &mut state.backlog::<ItemsAndResults<I, U, E>>().results {
            if results.capacity() == 0 {
                results.reserve(16);
            }
            let value = this.item.slot().take_value().map(Ok);
            results.push((index, value.or_else(|| this.failure.take().map(Err))));
        }
    }

    /// Drops a result that nobody wanted.
    fn deliver(self: Pin<&mut Self>) {
        let this = self.project();
        *this.failure = None;
        this.item.slot().empty();
    }
}
