//! Parallel maps on reused workers.

mod driver;
mod items;
mod stream;

use std::fmt::Debug;
use std::future::poll_fn;
use std::panic::Location;
use std::task::{Poll, ready};

use futures::Stream;

use crate::base::catch;
use crate::error::Error;
use crate::group::Builder;
use crate::work::{Failure, InInputOrder};
use driver::Consumer;
use items::{Sink, SpawnedMap};
use stream::{Order, map_stream};

impl Builder {
    /// Runs `work` on each item in parallel, and returns the values in the order of the items.
    ///
    /// At most [`limit`](Self::limit) items run at once, on that many worker tasks, which are
    /// reused. With no limit, no item waits for another. [`task_timeout`](Self::task_timeout)
    /// applies to each item.
    ///
    /// Use this for items that compute, or that must go on while the caller awaits something else.
    /// If they mostly wait for I/O, or if they borrow, run them [in place](crate::InPlace).
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::{BoxError, TaskGroup};
    ///
    /// async fn double(n: u32) -> Result<u32, BoxError> { Ok(n * 2) }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// assert_eq!(TaskGroup::builder().limit(2).map(1..=4, double).await?, [2, 4, 6, 8]);
    ///
    /// // An async block that uses `?` has to name its error type.
    /// let odd = |n| async move { Ok::<_, BoxError>(double(n).await? + 1) };
    /// assert_eq!(TaskGroup::builder().map(1..=2, odd).await?, [3, 5]);
    /// # Ok(()) }
    /// ```
    ///
    /// Spawned work cannot borrow. To share state, move an `Arc` into the closure, and clone it for
    /// each item:
    ///
    /// ```
    /// use std::collections::HashMap;
    /// use std::sync::Arc;
    /// use taskgroup::{BoxError, TaskGroup};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let prices = Arc::new(HashMap::from([("tea", 3), ("cake", 5)]));
    /// let bill = TaskGroup::builder().map(["cake", "tea"], move |name| {
    ///     let prices = Arc::clone(&prices);
    ///     async move { prices.get(name).copied().ok_or("not on the menu") }
    /// });
    /// assert_eq!(bill.await?, [5, 3]);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The errors are those of [`TaskGroup::wait`](crate::TaskGroup::wait), so by default the first
    /// failure stops the map. The [`TaskId`](crate::TaskId) in an error is the item's position in
    /// the input. After a deadline, [`Error::unfinished`] lists the items that were running, and
    /// not those that had yet to start.
    ///
    /// The result needs a value for every item, so [`OnError::Log`](crate::OnError::Log) acts as
    /// `Continue` here. Under every policy, it is an error if the map is stopped before its input
    /// has ended, or if the iterator panics.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future cancels the work, and drops the items that were taken from the input and
    /// had not started.
    ///
    /// # How the input is read
    ///
    /// The iterator runs in the caller's task, so it may borrow, although its items and `work` may
    /// not. It is read in batches, so it should not block. Besides the items that are running, the
    /// map holds up to `limit` more that are ready to start. [`read_ahead`](Self::read_ahead)
    /// changes that number.
    #[track_caller]
    #[doc(alias("par_map", "try_join_all"))]
    pub fn map<I, U, E, F, Iter>(
        self,
        items: impl IntoIterator<Item = I, IntoIter = Iter>,
        work: impl Fn(I) -> F + Send + Sync + 'static,
    ) -> impl Future<Output = Result<Vec<U>, Error<E>>>
    where
        Iter: Iterator<Item = I>,
        I: Send + 'static,
        U: Send + 'static,
        E: Debug + Send + 'static,
        F: Future<Output = Result<U, E>> + Send + 'static,
    {
        let location = Location::caller();
        async move {
            let sink = (Consumer::Future, InInputOrder::expecting(32));
            let values = drive(self.keeping_failures(), items, work, sink, location);
            Ok(values.await?.take_all())
        }
    }

    /// Runs `work` on each item in parallel, for work that returns no value.
    ///
    /// It holds only the items that are running or were [read ahead](Self::read_ahead). So with a
    /// [limit](Self::limit), the input may be endless. All three [`on_error`](Self::on_error)
    /// policies apply. In all else this is the same as [`map`](Self::map).
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::TaskGroup;
    ///
    /// # #[tokio::main] async fn main() {
    /// let pages = TaskGroup::builder().limit(8).for_each(0.., |page| async move {
    ///     if page == 100 { Err("no such page") } else { Ok(()) }
    /// });
    /// assert_eq!(pages.await.unwrap_err().task().unwrap().id().index(), 100);
    /// # }
    /// ```
    #[track_caller]
    #[doc(alias = "for_each_concurrent")]
    pub fn for_each<I, E, F, Iter>(
        self,
        items: impl IntoIterator<Item = I, IntoIter = Iter>,
        work: impl Fn(I) -> F + Send + Sync + 'static,
    ) -> impl Future<Output = Result<(), Error<E>>>
    where
        Iter: Iterator<Item = I>,
        I: Send + 'static,
        E: Debug + Send + 'static,
        F: Future<Output = Result<(), E>> + Send + 'static,
    {
        drive(self, items, work, (Consumer::Count, ()), Location::caller())
    }

    /// Runs `work` on each item of a stream in parallel, and returns a stream of the results, in
    /// the order of the items.
    ///
    /// The settings apply as they do in [`map`](Self::map). Items that have started go on while the
    /// *consumer*, the code that reads the results, is busy. The map gets ahead of the consumer by
    /// at most the limit plus [`read_ahead`](Self::read_ahead), which by default is twice the
    /// limit.
    ///
    /// The input is read only while the consumer polls for a result. That [can
    /// deadlock](#when-the-input-and-the-consumer-share-a-lock) if the two share a lock.
    ///
    /// Only the results are in order. The workers call `work`, and may do so in another order. So
    /// number the items in the input, and not in the closure. With no limit, the map keeps the idle
    /// workers of its largest burst until its input ends.
    ///
    /// # Examples
    ///
    /// A pipeline stage that reads from a channel:
    ///
    /// ```
    /// use futures::{TryStreamExt, stream};
    /// use taskgroup::{BoxError, TaskGroup};
    ///
    /// async fn measure(word: &'static str) -> Result<usize, BoxError> { Ok(word.len()) }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let (sender, mut receiver) = tokio::sync::mpsc::channel(8);
    /// sender.send("one").await?;
    /// sender.send("three").await?;
    /// drop(sender);
    ///
    /// let words = stream::poll_fn(move |cx| receiver.poll_recv(cx));
    /// let lengths = TaskGroup::builder().limit(4).map_stream(words, measure);
    /// assert_eq!(lengths.try_collect::<Vec<_>>().await?, [3, 5]);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// | [`on_error`](Self::on_error) | When an item fails |
    /// |---|---|
    /// | `Cancel`, the default | The map stops. |
    /// | `Continue` | The stream yields an `Err` in that item's place, and goes on. |
    /// | `Log` | The failure is logged, and the item is left out. |
    ///
    /// When a failure, a cancellation or a deadline stops the map, the stream still yields values
    /// until it reaches the first item that has none. It then waits until its workers have ended,
    /// yields one `Err` with the first cause of the stop, and ends.
    ///
    /// So a failure also drops the earlier items that have not ended. To get every value before the
    /// failed item, set `OnError::Continue`, and stop reading at the first `Err`.
    ///
    /// # Cancel safety
    ///
    /// Dropping the stream cancels the work.
    ///
    /// # When the input and the consumer share a lock
    ///
    /// The input stands still while the consumer is busy. Suppose that the input has taken a lock,
    /// a permit or a pooled connection to make its next item. If the consumer now waits for the
    /// same one, both wait for ever.
    ///
    /// With a limit of 1, `read_ahead(0)` prevents that. With any limit, you can read the input in
    /// a task of its own, which goes on by itself:
    ///
    /// ```
    /// use futures::{TryStreamExt, stream};
    /// use taskgroup::{BoxError, Semaphore, TaskGroup};
    ///
    /// async fn parse(page: u32) -> Result<u32, BoxError> { Ok(page * 10) }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let connection = Semaphore::new(1);
    /// let (sender, mut receiver) = tokio::sync::mpsc::channel(4);
    ///
    /// let reader: TaskGroup = TaskGroup::new();
    /// let readers_connection = connection.clone();
    /// reader.spawn(async move {
    ///     for page in 0..20 {
    ///         let permit = readers_connection.acquire().await?;
    ///         // Read the page here, and give the connection back before you send it.
    ///         drop(permit);
    ///         sender.send(page).await?;
    ///     }
    ///     Ok(())
    /// });
    ///
    /// let pages = stream::poll_fn(move |cx| receiver.poll_recv(cx));
    /// let mut rows = TaskGroup::builder().limit(4).map_stream(pages, parse);
    /// while let Some(row) = rows.try_next().await? {
    ///     let _permit = connection.acquire().await?;
    ///     println!("storing {row}");
    /// }
    /// reader.wait().await?;
    /// # Ok(()) }
    /// ```
    #[track_caller]
    #[doc(alias = "buffered")]
    pub fn map_stream<I, U, E, F>(
        self,
        items: impl Stream<Item = I>,
        work: impl Fn(I) -> F + Send + Sync + 'static,
    ) -> impl Stream<Item = Result<U, Error<E>>> + Unpin
    where
        I: Send + 'static,
        U: Send + 'static,
        E: Debug + Send + 'static,
        F: Future<Output = Result<U, E>> + Send + 'static,
    {
        map_stream(self, items, work, Order::Input, Location::caller())
    }

    /// Does the same as [`map_stream`](Self::map_stream), but yields each result as soon as its
    /// item finishes.
    ///
    /// If the map is stopped, it first yields the value of every item that finished, and then the
    /// error.
    ///
    /// If taking an item claims it, as from a job queue, set [`read_ahead`](Self::read_ahead) to 0.
    /// Otherwise a map that is stopped drops items that it has claimed and not started.
    #[track_caller]
    #[doc(alias = "buffer_unordered")]
    pub fn map_stream_unordered<I, U, E, F>(
        self,
        items: impl Stream<Item = I>,
        work: impl Fn(I) -> F + Send + Sync + 'static,
    ) -> impl Stream<Item = Result<U, Error<E>>> + Unpin
    where
        I: Send + 'static,
        U: Send + 'static,
        E: Debug + Send + 'static,
        F: Future<Output = Result<U, E>> + Send + 'static,
    {
        map_stream(self, items, work, Order::Completion, Location::caller())
    }
}

/// Runs a map to its end, and returns what is in its sink.
async fn drive<I, U, E, R: Sink<U, E> + Default, F, Iter: Iterator<Item = I>>(
    builder: Builder,
    items: impl IntoIterator<Item = I, IntoIter = Iter>,
    work: impl Fn(I) -> F + Send + Sync + 'static,
    sink: (Consumer, R),
    location: &'static Location<'static>,
) -> Result<R, Error<E>>
where
    I: Send + 'static,
    U: Send + 'static,
    E: Debug + Send + 'static,
    F: Future<Output = Result<U, E>> + Send + 'static,
{
    let items = catch(|| items.into_iter()).map_err(Error::panicked)?;
    let input = futures::stream::iter(items);
    let mut map = SpawnedMap::new(builder, input, work, sink, location);
    poll_fn(|cx| {
        map.driver.collect(&mut |_| {}, cx);
        map.driver.released = map.driver.finished;
        map.feed(cx);
        ready!(map.driver.poll_end(cx)).map_err(Failure::typed)?;
        let mut results = R::default();
        map.collect(|sink| std::mem::swap(sink, &mut results), cx);
        Poll::Ready(Ok(results))
    })
    .await
}
