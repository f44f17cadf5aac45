//! The parts of a map that know the types of its items.

use std::any::Any;
use std::collections::VecDeque;
use std::fmt::Debug;
use std::marker::PhantomData;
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
use crate::work::{Deferred, Failure, HoldsValue, InInputOrder, Work};

/// An item's index and its result. `None` is a failure that the group has dealt with.
pub(super) type Finished<U, E> = (usize, Option<Result<U, LogOnDrop<E>>>);

/// Where the workers leave the items' results. This is called under the queue's lock.
pub(super) trait Sink<U, E>: Send + 'static {
    /// `take` gives the item's result. One that is not taken is dropped by the worker.
    fn add(&mut self, index: usize, take: impl FnOnce() -> Option<Result<U, LogOnDrop<E>>>);

    /// Drops the results one at a time, outside the lock.
    fn discard(self)
    where
        Self: Sized,
    {
    }
}

/// For a map that only wants to know that every item is done.
impl<U, E> Sink<U, E> for () {
    fn add(&mut self, _: usize, _: impl FnOnce() -> Option<Result<U, LogOnDrop<E>>>) {}
}

/// For a map that wants the values at its end. Its failures all go to its group.
impl<U: Send + 'static, E> Sink<U, E> for InInputOrder<U> {
    fn add(&mut self, index: usize, take: impl FnOnce() -> Option<Result<U, LogOnDrop<E>>>) {
        if let Some(Ok(value)) = take() {
            self.insert(index, value);
        }
    }
}

/// For a stream, which wants each result as it comes.
impl<U: Send + 'static, E: Send + 'static> Sink<U, E> for Vec<Finished<U, E>> {
    fn add(&mut self, index: usize, take: impl FnOnce() -> Option<Result<U, LogOnDrop<E>>>) {
        self.push((index, take()));
    }

    fn discard(self) {
        drop_each(self);
    }
}

struct ItemsAndResults<I, R> {
    items: VecDeque<I>,
    /// `None` once nobody wants them.
    results: Option<R>,
    location: &'static Location<'static>,
}

impl<I: Send + 'static, R: Send + 'static> Backlog for ItemsAndResults<I, R> {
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
pub(super) struct SpawnedMap<S, I, R, W> {
    pub(super) driver: MapDriver,
    source: Source<S, I, R, W>,
}

struct Source<S, I, R, W> {
    /// `None` once it has ended.
    input: Option<Pin<Box<S>>>,
    batch: VecDeque<I>,
    work: Arc<W>,
    sink: PhantomData<fn() -> R>,
}

impl<S, I, U, E, R, W, F> SpawnedMap<S, I, R, W>
where
    S: Stream<Item = I>,
    I: Send + 'static,
    U: Send + 'static,
    E: Debug + Send + 'static,
    R: Sink<U, E>,
    W: Fn(I) -> F + Send + Sync + 'static,
    F: Future<Output = Result<U, E>> + Send + 'static,
{
    pub(super) fn new(
        builder: Builder,
        input: S,
        work: W,
        (consumer, sink): (Consumer, R),
        location: &'static Location<'static>,
    ) -> Self {
        let mut results = Some(sink);
        let mut new_queue = |group: &Group, wake_at_backlog| {
            let (items, results) = (VecDeque::<I>::new(), results.take());
            Queue::of(
                group,
                ItemsAndResults {
                    items,
                    results,
                    location,
                },
                wake_at_backlog,
            )
        };
        Self {
            driver: MapDriver::new(
                builder,
                &mut new_queue,
                Self::drop_backlog,
                consumer,
                location,
            ),
            source: Source {
                input: Some(Box::pin(input)),
                batch: VecDeque::new(),
                work: Arc::new(work),
                sink: PhantomData,
            },
        }
    }

    /// Lets `take` move results out of the sink, under the lock, and has `cx` woken for more.
    pub(super) fn collect(&mut self, mut take: impl FnMut(&mut R), cx: &Context<'_>) {
        let mut take = |state: &mut QueueState| {
            state
                .backlog::<ItemsAndResults<I, R>>()
                .results
                .iter_mut()
                .for_each(&mut take);
        };
        self.driver.collect(&mut take, cx);
    }

    pub(super) fn feed(&mut self, cx: &mut Context<'_>) {
        self.driver.feed(&mut self.source, cx);
    }

    fn drop_backlog(queue: &Queue) {
        let mut state = queue.lock();
        state.taken = state.added;
        let backlog = state.backlog::<ItemsAndResults<I, R>>();
        let (items, results) = (mem::take(&mut backlog.items), backlog.results.take());
        drop(state);
        drop_each(items);
        results.into_iter().for_each(R::discard);
    }
}

impl<S, I, U, E, R, W, F> MapInput for Source<S, I, R, W>
where
    S: Stream<Item = I>,
    I: Send + 'static,
    U: Send + 'static,
    E: Debug + Send + 'static,
    R: Sink<U, E>,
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
        let items = &mut state.backlog::<ItemsAndResults<I, R>>().items;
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
            sink: PhantomData::<fn() -> R>,
        })
    }

    fn close(&mut self) {
        self.input = None;
    }
}

pin_project! {
    struct Items<I, U, E, R, W, F> {
        failure: Option<LogOnDrop<E>>,
        sink: PhantomData<fn() -> R>,
        #[pin]
        item: Deferred<JobMaker<W, I>, F, U>,
    }
}

impl<I, U, E, R, W, F> Jobs for Items<I, U, E, R, W, F>
where
    I: Send + 'static,
    U: Send + 'static,
    E: Debug + Send + 'static,
    R: Sink<U, E>,
    W: Fn(I) -> F + Send,
    F: Future<Output = Result<U, E>> + Send + 'static,
{
    fn take(self: Pin<&mut Self>, state: &mut QueueState) -> TakenJob {
        let index = state.taken;
        let backlog = state.backlog::<ItemsAndResults<I, R>>();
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
        if let Some(results) = &mut state.backlog::<ItemsAndResults<I, R>>().results {
            let (value, failure) = (this.item, this.failure);
            results.add(index, || {
                value
                    .take_value()
                    .map(Ok)
                    .or_else(|| failure.take().map(Err))
            });
        }
    }

    /// Drops a result that nobody wanted.
    fn deliver(self: Pin<&mut Self>) {
        let this = self.project();
        *this.failure = None;
        this.item.slot().empty();
    }
}
