use crate::group::Builder;

/// Runs many futures inside the caller's task, so that they may borrow. [`Builder::in_place`]
/// makes one.
///
/// The futures take turns on one thread: they are concurrent, but not parallel. Each method gives
/// the result that the [`Builder`] method of the same name would, with the same limit, deadline,
/// timeouts and error policy. Panics are caught, and [`Ctx::current`](crate::Ctx::current) is set
/// for each item. That context has the caller's deadline only if you pass the caller's context to
/// [`Builder::parent`].
///
/// To add borrowing tasks as the work goes, use [`scope`](Self::scope). The futures that you pass
/// to [`Scope::spawn`](crate::Scope::spawn) must be `Send`. Those of the other methods need not be.
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use taskgroup::{BoxError, TaskGroup};
///
/// struct Store {
///     host: String,
/// }
///
/// impl Store {
///     async fn fetch(&self, id: &u32) -> Result<String, BoxError> {
///         Ok(format!("{}/{id}", self.host))
///     }
///
///     async fn fetch_all(&self, ids: &[u32]) -> Result<Vec<String>, taskgroup::Error> {
///         TaskGroup::builder()
///             .limit(8)
///             .timeout(Duration::from_secs(5))
///             .in_place()
///             .map(ids, |id| self.fetch(id))
///             .await
///     }
/// }
///
/// # #[tokio::main] async fn main() {
/// let store = Store { host: "db".to_owned() };
/// assert_eq!(store.fetch_all(&[1, 2]).await.unwrap(), ["db/1", "db/2"]);
/// # }
/// ```
///
/// # In place or spawned?
///
/// Run work in place when it mostly waits for I/O, and above all when it borrows. That is also the
/// faster way for short calls. Spawn work that computes, or that must go on by itself.
///
/// | | In place | Spawned |
/// |---|---|---|
/// | May borrow | yes | no |
/// | May hold an `Rc` | yes, except in a scope's tasks | no |
/// | Sees the caller's task-locals | yes | no |
/// | Runs on several threads at once | no | yes |
/// | Goes on while the caller awaits something else | no | yes |
/// | When the call's future is dropped | the work is dropped at once | it is cancelled, and ends a moment later |
///
/// There is no `map_stream` here, because its items would stand still while your code handles a
/// result, which is how `buffer_unordered` can deadlock. [`Scope`](crate::Scope) shows a safe way.
///
/// # Cancel safety
///
/// Dropping the future of any of these methods drops all its work at once. Failures that it had
/// collected are logged.
///
/// # Other differences
///
/// The future of each method is `Send` if its input, its closure, its work and its values are.
/// [`Builder::runtime`], [`Builder::read_ahead`] and [`Builder::newest_first_after`] have no effect.
/// Tasks that become ready in the same timer tick may run in another order than spawned ones would.
///
/// - A value that is due in the deadline's timer tick may win.
/// - The closure of a `hedge` runs inside its attempt, whereas a spawned `hedge` calls it in the
///   caller.
/// - If the input's iterator blocks until after the deadline, the item that it yields is still
///   polled once. The call is `TimedOut`.
///
/// # If rustc says that `FnOnce` "is not general enough"
///
/// rustc cannot prove that an async block is `Send` while it holds certain adapters, such as
/// `peekable`, `flatten` or `buffer_unordered`, over a closure that takes a reference. Collect such
/// an input into a `Vec` first, or call [`boxed`](futures::FutureExt::boxed) on the future that
/// holds it.
#[derive(Clone, Debug)]
#[must_use = "nothing runs until one of its methods is awaited"]
pub struct InPlace(pub(super) Builder);

impl Builder {
    /// Makes the fan-out that follows run inside the caller's task, so that its work may borrow.
    /// Call this after the settings. [`InPlace`] says when to choose it.
    pub fn in_place(self) -> InPlace {
        InPlace(self)
    }
}
