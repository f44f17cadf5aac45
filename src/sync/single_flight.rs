mod flight;

use std::fmt::{self, Debug};
use std::hash::Hash;
use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use crate::ctx::Cancelled;
use crate::error::{BoxError, Error, Reason};
use crate::time::{Expiry, within_a_last_turn};
use flight::Table;

/// Lets concurrent callers of one key share one load.
///
/// The load runs as a task of its own, so no caller's timeout or drop harms the others. It is
/// dropped when its last caller leaves, or [a while after](Self::with_linger). Nothing is cached:
/// once a load has ended, the next call loads afresh. For a cache that also shares its loads, use
/// the `moka` crate.
///
/// A load runs on the runtime of the caller that starts it, and needs that runtime to be driven.
/// A key's `Eq` runs under a lock, so it must not call back into the `SingleFlight`.
///
/// # Examples
///
/// ```
/// use taskgroup::SingleFlight;
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// let users: SingleFlight<u32, String> = SingleFlight::new();
/// let (first, second) = tokio::join!(
///     users.run(7, || async { Ok("Ada".to_owned()) }),
///     users.run(7, || async { unreachable!("shares the first load") }),
/// );
/// assert_eq!(first.unwrap(), second.unwrap());
/// # }
/// ```
#[doc(alias("singleflight", "coalesce", "dedup"))]
pub struct SingleFlight<K, V, E = BoxError>(Arc<Table<K, V, E>>);

impl<K, V, E> SingleFlight<K, V, E> {
    /// Makes one whose loads are dropped with their last caller. This needs no runtime.
    pub fn new() -> Self {
        Self::with_linger(Duration::ZERO)
    }

    /// Makes one whose loads outlive their last caller by up to `linger`, so that a slow load
    /// can still fill a cache. A new caller can join a lingering load.
    pub fn with_linger(linger: Duration) -> Self {
        Self(Arc::new(Table::new(linger)))
    }

    /// The number of keys in flight.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether no key is in flight.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<K, V, E> SingleFlight<K, V, E>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Debug + Send + Sync + 'static,
{
    /// Returns the value of the load that is in flight for `key`, or else calls `load` to start
    /// one. If another caller's load dies with its runtime, this caller starts its own.
    ///
    /// # Errors
    ///
    /// Every caller gets the load's error, or its panic. If no caller is left, it is logged.
    /// The error is shared, so it has no [`flatten`](Error::flatten): use `?`, or
    /// [`task_error`](Error::task_error).
    ///
    /// # Cancel safety
    ///
    /// Cancel safe: the load goes on for the other callers.
    #[track_caller]
    #[doc(alias = "Do")]
    pub fn run<F>(
        &self,
        key: K,
        load: impl FnOnce() -> F,
    ) -> impl Future<Output = Result<V, Error<Arc<E>>>>
    where
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        let location = Location::caller();
        let mut key = Some(key);
        async move {
            let seat = loop {
                let seat = self.0.board(&mut key);
                if key.is_none() {
                    break seat;
                }
                if let Some(outcome) = seat.outcome().await {
                    return outcome;
                }
            };
            seat.launch(load, location);
            let outcome = seat.outcome().await;
            outcome.unwrap_or_else(|| Err(Error::stopped(Cancelled::RUNTIME_GONE)))
        }
    }

    /// Like [`run`](Self::run), but this caller waits for at most `duration`, and then fails as
    /// [`TimedOut`](crate::ErrorKind::TimedOut).
    #[track_caller]
    pub fn run_timeout<F>(
        &self,
        key: K,
        duration: Duration,
        load: impl FnOnce() -> F,
    ) -> impl Future<Output = Result<V, Error<Arc<E>>>>
    where
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        let run = self.run(key, load);
        async move {
            let result =
                within_a_last_turn(Expiry::After(duration), pin!(run), || self.len()).await;
            result.unwrap_or_else(|_| Err(Error::new(Reason::TimedOut(duration))))
        }
    }

    /// Makes the next call for `key` load afresh. A load in flight still serves its own callers.
    pub fn forget(&self, key: &K) {
        self.0.forget(key);
    }
}

impl<K, V, E> Clone for SingleFlight<K, V, E> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<K, V, E> Default for SingleFlight<K, V, E> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V, E> Debug for SingleFlight<K, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SingleFlight")
            .field("len", &self.len())
            .field("linger", &self.0.linger)
            .finish()
    }
}
