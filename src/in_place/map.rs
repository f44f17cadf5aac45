//! Maps that run in place.

use std::fmt::Debug;
use std::pin::Pin;
use std::task::Context;

use futures::Stream;
use pin_project_lite::pin_project;

use super::call::CallFuture;
use super::handle::InPlace;
use super::incidents::{FailureQueue, TypedFailures};
use super::input::Input;
use super::plan::{Boxes, Plan, PlanOutput, Position};
use super::task::{Start, Taken};
use crate::error::Error;
use crate::report::FanOut;
use crate::work::{HoldsValue, InInputOrder, LocalError, Work};

impl InPlace {
    /// Runs `work` on each item concurrently, and returns the values in input order.
    ///
    /// At most [`limit`](crate::Builder::limit) items run at once, and an item is taken from the
    /// input only when it can start. Otherwise this is like [`Builder::map`](crate::Builder::map).
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::{BoxError, TaskGroup};
    ///
    /// async fn measure(word: &str) -> Result<usize, BoxError> { Ok(word.len()) }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let words = [String::from("one"), String::from("three")];
    /// let lengths = TaskGroup::builder().limit(8).in_place().map(&words, |word| measure(word));
    /// assert_eq!(lengths.await?, [3, 5]);
    /// # Ok(()) }
    /// ```
    #[track_caller]
    #[doc(alias("buffered", "try_join_all"))]
    pub fn map<I, U, E, F, Iter>(
        self,
        items: impl IntoIterator<Item = I, IntoIter = Iter>,
        work: impl FnMut(I) -> F,
    ) -> impl Future<Output = Result<Vec<U>, Error<E>>>
    where
        Iter: Iterator<Item = I>,
        F: Future<Output = Result<U, E>>,
        E: Debug + 'static,
    {
        let input = Input::iter(items);
        let values = InInputOrder::expecting(input.size_hint().0);
        CallFuture::new(
            self.0.keeping_failures(),
            FanOut::Map,
            MapPlan::new(input, work, values),
        )
    }

    /// Does the same as [`map`](Self::map), for work that returns no value.
    ///
    /// It holds only the items that are running, so with a [limit](crate::Builder::limit), the
    /// input may be endless. All three [`on_error`](crate::Builder::on_error) policies apply.
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::{BoxError, TaskGroup};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let mut prices = [10, 20];
    /// let raise = async |price: &mut u32| {
    ///     *price += 1;
    ///     Ok::<_, BoxError>(())
    /// };
    /// TaskGroup::builder().in_place().for_each(prices.iter_mut(), raise).await?;
    /// assert_eq!(prices, [11, 21]);
    /// # Ok(()) }
    /// ```
    #[track_caller]
    #[doc(alias = "for_each_concurrent")]
    pub fn for_each<I, E, F, Iter>(
        self,
        items: impl IntoIterator<Item = I, IntoIter = Iter>,
        work: impl FnMut(I) -> F,
    ) -> impl Future<Output = Result<(), Error<E>>>
    where
        Iter: Iterator<Item = I>,
        F: Future<Output = Result<(), E>>,
        E: Debug + 'static,
    {
        CallFuture::new(
            self.0,
            FanOut::ForEach,
            MapPlan::new(Input::iter(items), work, NoValues),
        )
    }

    /// Like [`for_each`](Self::for_each), over a stream. The stream is polled only while there is
    /// room for another item, and the items that are running go on while it waits.
    ///
    /// # Examples
    ///
    /// ```
    /// use std::cell::Cell;
    /// use taskgroup::{BoxError, TaskGroup};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let (messages, total) = (futures::stream::iter([1, 2, 3]), Cell::new(0));
    /// let add = async |n| Ok::<_, BoxError>(total.set(total.get() + n));
    /// TaskGroup::builder().limit(2).in_place().for_each_stream(messages, add).await?;
    /// assert_eq!(total.get(), 6);
    /// # Ok(()) }
    /// ```
    #[track_caller]
    #[doc(alias = "try_for_each_concurrent")]
    pub fn for_each_stream<I, E, F>(
        self,
        items: impl Stream<Item = I>,
        work: impl FnMut(I) -> F,
    ) -> impl Future<Output = Result<(), Error<E>>>
    where
        F: Future<Output = Result<(), E>>,
        E: Debug + 'static,
    {
        CallFuture::new(
            self.0,
            FanOut::ForEach,
            MapPlan::new(Input::new(Ok(items)), work, NoValues),
        )
    }
}

/// Where a map's values go.
trait Sink<U> {
    type Output;

    fn insert(&mut self, index: usize, value: U);

    fn finish(&mut self) -> Self::Output;
}

struct NoValues;

impl Sink<()> for NoValues {
    type Output = ();

    fn insert(&mut self, _: usize, (): ()) {}

    fn finish(&mut self) {}
}

impl<U> Sink<U> for InInputOrder<U> {
    type Output = Vec<U>;

    fn insert(&mut self, index: usize, value: U) {
        Self::insert(self, index, value);
    }

    fn finish(&mut self) -> Vec<U> {
        self.take_all()
    }
}

pin_project! {
    struct MapPlan<S, W, F, U, E, V> {
        #[pin]
        input: Input<S>,
        work: W,
        futures: Boxes<F, U>,
        values: V,
        failures: TypedFailures<E>,
    }
}

impl<S, W, F, U, E, V> MapPlan<S, W, F, U, E, V> {
    fn new(input: Input<S>, work: W, values: V) -> Self {
        Self {
            input,
            work,
            futures: Boxes::new(),
            values,
            failures: TypedFailures::new(),
        }
    }
}

impl<S, W, F, V, U, E> Plan for MapPlan<S, W, F, U, E, V>
where
    S: Stream,
    W: FnMut(S::Item) -> F,
    F: Future<Output = Result<U, E>>,
    V: Sink<U>,
    E: Debug + 'static,
{
    fn take(self: Pin<&mut Self>, start: &mut Start<'_>, cx: &mut Context<'_>) -> Taken {
        let this = self.project();
        match this.input.next(cx) {
            Ok((task, item)) => {
                start.make(task, this.futures.get(start.slot), || (this.work)(item))
            }
            Err(instead) => instead,
        }
    }

    fn failures(self: Pin<&mut Self>) -> &mut dyn FailureQueue {
        self.project().failures
    }

    fn work(self: Pin<&mut Self>, task: Position) -> Pin<&mut dyn Work<LocalError>> {
        self.project().futures.get(task.slot)
    }

    fn keep_value(self: Pin<&mut Self>, task: Position) {
        let this = self.project();
        if let Some(value) = this.futures.get(task.slot).take_value() {
            this.values.insert(task.index, value);
        }
    }

    fn compact(self: Pin<&mut Self>, slots: &[usize]) {
        self.project().futures.compact(slots);
    }

    fn has_input_left(&self) -> bool {
        self.input.may_have_more()
    }

    fn drop_input(self: Pin<&mut Self>) {
        self.project().input.close();
    }
}

impl<S, W, F, U, E, V: Sink<U>> PlanOutput for MapPlan<S, W, F, U, E, V> {
    type Output = V::Output;

    fn take_values(self: Pin<&mut Self>) -> V::Output {
        self.project().values.finish()
    }
}
