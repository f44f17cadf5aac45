mod callers;
mod end;
mod loader;
mod table;

use std::fmt::{self, Debug};
use std::hash::Hash;
use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use crate::ctx::Cancelled;
use crate::engine::{Shown, Wait};
use crate::error::{BoxError, Error, Reason};
use crate::time::{Expiry, within_a_last_turn};
use table::Table;

/// Lets callers that want the same key at the same time share one load.
///
/// The first caller for a key starts a *load*: a future that fetches or computes the value.
/// Callers that ask for the key while the load is running wait for it, and each gets a clone of
/// its value. Clones of a `SingleFlight` share the same loads.
///
/// The load runs as a task of its own, so a caller that times out or is dropped does not affect
/// the others. The load is dropped when its last caller leaves, or [some time after
/// that](Self::with_linger).
///
/// Nothing is cached. Once a load has ended, the next call starts a new one. For a cache that also
/// shares its loads, use the `moka` crate.
///
/// Two loads of one key do not overlap: a new one starts when the last one's future, and the tasks
/// of any group that it dropped, have ended. A load that hangs holds its key for as long as callers
/// keep coming, so give the load a timeout of its own. A blocking closure that it has left behind
/// holds the key until it returns, or until you call [`forget`](Self::forget).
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
///
/// # Rare cases
///
/// - **Several runtimes.** A load runs on the runtime of the caller that started it, and makes
///   progress only while that runtime is running. If that is a current-thread runtime, a caller
///   elsewhere does not wait for an abandoned load to be dropped, since it may never run again.
/// - **A key's `Eq`** runs under a lock, so it must not call back into the `SingleFlight`.
/// - **Loads that wait for each other.** A load may ask for other keys. If it asks for its own
///   key, or two loads ask for each other's keys, they wait until a timeout ends the wait. Once
///   all other callers have left, such loads are dropped and their keys are freed. This needs the
///   load itself to make the call: a task that the load spawns counts as an ordinary caller.
#[doc(alias("singleflight", "coalesce", "dedup"))]
pub struct SingleFlight<K, V, E = BoxError>(Arc<Table<K, V, E>>);

impl<K, V, E> SingleFlight<K, V, E> {
    /// Makes a `SingleFlight` that drops a load as soon as its last caller leaves. You can call
    /// this outside a runtime.
    pub fn new() -> Self {
        Self::with_linger(Duration::ZERO)
    }

    /// Makes a `SingleFlight` that keeps a load running for up to `linger` after its last caller
    /// has left.
    ///
    /// This lets a slow load finish and fill your cache although its callers have timed out. A
    /// new caller can join the load during that time.
    pub fn with_linger(linger: Duration) -> Self {
        Self(Arc::new(Table::new(linger)))
    }

    /// Returns the number of keys that are being loaded.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Returns whether no key is being loaded.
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
    /// Returns the value for `key`. It waits for the key's running load if there is one, and
    /// otherwise calls `load` to start one.
    ///
    /// If it joins another caller's load, and that load's runtime shuts down, it starts its own.
    ///
    /// # Errors
    ///
    /// If the load fails or panics, every caller gets that error. If no caller is left, the error
    /// is logged. The callers share the load's error through an `Arc`, so you cannot take it out
    /// with [`flatten`](Error::flatten). You can borrow it with [`task_error`](Error::task_error),
    /// or pass it on with `?` as a `BoxError` or an `anyhow::Error`. An enum that uses
    /// [`impl_from!`](crate::impl_from) needs a variant for the `Arc`:
    ///
    /// ```
    /// use std::{io, sync::Arc};
    /// use taskgroup::SingleFlight;
    ///
    /// #[derive(Debug, thiserror::Error)]
    /// enum AppError {
    ///     #[error(transparent)]
    ///     Load(#[from] Arc<io::Error>),
    ///     #[error(transparent)]
    ///     Interrupted(taskgroup::Interrupted),
    /// }
    /// taskgroup::impl_from!(AppError::Interrupted);
    ///
    /// async fn motd(loads: &SingleFlight<(), Vec<u8>, io::Error>) -> Result<Vec<u8>, AppError> {
    ///     Ok(loads.run((), || tokio::fs::read("motd")).await?)
    /// }
    /// ```
    ///
    /// # Cancel safety
    ///
    /// This method is cancel safe. If you drop its future, the load goes on for the other callers.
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
        let run = async move {
            let caller = loop {
                let caller = match self.0.join(&mut key) {
                    Ok(caller) => caller,
                    Err(last_load) => {
                        last_load.wait().await;
                        continue;
                    }
                };
                if key.is_none() {
                    break caller;
                }
                if let Some(outcome) = caller.outcome().await {
                    return outcome;
                }
            };
            loader::start(&self.0, &caller, load, location);
            let outcome = caller.outcome().await;
            outcome.unwrap_or_else(|| Err(Error::stopped(Cancelled::RUNTIME_GONE)))
        };
        Shown::new(run, move || Wait::At("a single flight", location, None))
    }

    /// Does the same as [`run`](Self::run), but waits for at most `duration`.
    ///
    /// # Errors
    ///
    /// Fails as [`TimedOut`](crate::ErrorKind::TimedOut) if the time runs out. The load goes on
    /// for the other callers. The other errors are those of `run`.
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

    /// Makes the next call for `key` start a new load. A load that is already running goes on,
    /// and its present callers still get its result. Callers that wait for an earlier load to end
    /// stop waiting.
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
