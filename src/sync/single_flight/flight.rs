//! One load, and the callers who wait for it.
//!
//! Invariants:
//! 1. Nobody boards a flight that is closed. Whoever closes it takes its key out of the table,
//!    unless the key has passed to another flight, and does so before the outcome is set.
//! 2. Every flight gets an outcome, even if its task is dropped.

use std::fmt::Debug;
use std::hash::{BuildHasher, Hash, RandomState};
use std::mem;
use std::panic::Location;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use pin_project_lite::pin_project;
use tokio::sync::SetOnce;
use tokio::time::Instant;
use tracing::Instrument;

use crate::capacity::ShrinkIfEmpty;
use crate::error::{Error, Unseen, catch, drop_each, quietly};
use crate::group::poll_guarded;
use crate::shim::{self, AtomicWaker, Mutex};
use crate::task::TaskInfo;
use crate::time::{Timer, deadline_after};

/// A flight owns its key, which is hashed once, outside the lock.
pub(super) struct Table<K, V, E> {
    flights: Mutex<HashTable<Arc<Flight<K, V, E>>>>,
    hasher: RandomState,
    pub(super) linger: Duration,
}

struct Flight<K, V, E> {
    key: K,
    hash: u64,
    cabin: Mutex<Cabin>,
    /// The load's task, woken when the last caller leaves.
    task: AtomicWaker,
    outcome: SetOnce<Landing<V, E>>,
}

struct Cabin {
    callers: usize,
    /// How often `callers` has fallen to zero. Each time starts the linger afresh.
    desertions: u64,
    closed: bool,
}

enum Landing<V, E> {
    Value(V),
    /// A copy to copy from, and the original, which is logged unless some caller takes it.
    Failure(Error<Arc<E>>, Mutex<Option<Unseen<Arc<E>>>>),
    /// The load was dropped: by its callers leaving, or with its runtime.
    Dropped,
}

/// A caller's place on a flight.
pub(super) struct Seat<'a, K, V, E> {
    table: &'a Arc<Table<K, V, E>>,
    flight: Arc<Flight<K, V, E>>,
}

impl<K, V, E> Table<K, V, E> {
    pub(super) fn new(linger: Duration) -> Self {
        Self {
            flights: Mutex::default(),
            hasher: RandomState::new(),
            linger,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.flights.lock().len()
    }

    /// Takes out the flight that `is_it` picks, and drops it after the lock.
    fn remove_where(&self, hash: u64, is_it: impl Fn(&Arc<Flight<K, V, E>>) -> bool) {
        let mut flights = self.flights.lock();
        let _removed = flights
            .find_entry(hash, is_it)
            .ok()
            .map(|entry| entry.remove().0);
        flights.shrink_if_empty();
        drop(flights);
    }

    fn remove(&self, flight: &Arc<Flight<K, V, E>>) {
        self.remove_where(flight.hash, |entry| Arc::ptr_eq(entry, flight));
    }
}

impl<K: Hash + Eq, V, E> Table<K, V, E> {
    /// Joins the key's flight. Or else opens one, which takes the key, and whose load the caller
    /// must start.
    pub(super) fn board(self: &Arc<Self>, slot: &mut Option<K>) -> Seat<'_, K, V, E> {
        let key = slot
            .as_ref()
            .expect("a caller that has opened a flight boards no other");
        let seat = |flight| Seat {
            table: self,
            flight,
        };
        let hash = self.hasher.hash_one(key);
        let mut flights = self.flights.lock();
        let entry = flights.entry(hash, |flight| flight.key == *key, |flight| flight.hash);
        if let Entry::Occupied(entry) = &entry {
            let mut cabin = entry.get().cabin.lock();
            if !cabin.closed {
                cabin.callers += 1;
                return seat(Arc::clone(entry.get()));
            }
        }
        let flight = Arc::new(Flight {
            key: slot.take().expect("it was there above"),
            hash,
            cabin: Mutex::new(Cabin {
                callers: 1,
                desertions: 0,
                closed: false,
            }),
            task: AtomicWaker::new(),
            outcome: SetOnce::new(),
        });
        let closed = match entry {
            Entry::Occupied(entry) => Some(mem::replace(entry.into_mut(), Arc::clone(&flight))),
            Entry::Vacant(entry) => {
                entry.insert(Arc::clone(&flight));
                None
            }
        };
        drop(flights);
        // A panic here would leave the new flight with no load.
        drop_each(closed);
        seat(flight)
    }

    pub(super) fn forget(&self, key: &K) {
        self.remove_where(self.hasher.hash_one(key), |flight| flight.key == *key);
    }
}

impl<K, V, E> Seat<'_, K, V, E>
where
    K: Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    E: Debug + Send + Sync + 'static,
{
    /// Starts the load of a flight that this caller opened.
    pub(super) fn launch<F>(&self, load: impl FnOnce() -> F, location: &'static Location<'static>)
    where
        F: Future<Output = Result<V, E>> + Send + 'static,
    {
        let pilot = Pilot {
            table: Arc::clone(self.table),
            flight: Arc::clone(&self.flight),
            location,
        };
        match catch(load) {
            Ok(future) => {
                let journey = Journey {
                    load: Some(future),
                    linger: Linger::default(),
                    pilot,
                };
                drop(shim::spawn(journey.in_current_span()));
            }
            Err(panic) => pilot.land(Err(Error::panicked(panic))),
        }
    }

    /// The outcome, or `None` if the load was dropped with its runtime.
    pub(super) async fn outcome(&self) -> Option<Result<V, Error<Arc<E>>>> {
        match self.flight.outcome.wait().await {
            Landing::Value(value) => Some(Ok(value.clone())),
            Landing::Failure(error, unseen) => {
                let first = unseen.lock().take();
                Some(Err(first.map_or_else(|| error.duplicate(), Unseen::deliver)))
            }
            Landing::Dropped => None,
        }
    }
}

impl<K, V, E> Drop for Seat<'_, K, V, E> {
    fn drop(&mut self) {
        let mut cabin = self.flight.cabin.lock();
        cabin.callers -= 1;
        if cabin.callers > 0 || cabin.closed {
            return;
        }
        cabin.desertions += 1;
        cabin.closed = self.table.linger.is_zero();
        drop(cabin);
        if self.table.linger.is_zero() {
            self.table.remove(&self.flight);
        }
        self.flight.task.wake();
    }
}

pin_project! {
    /// A load's task. Not an `async fn`, which would hold the load twice.
    struct Journey<F, K, V, E> {
        // Before `pilot`, so that it has been dropped by the time that the callers hear of it.
        #[pin]
        load: Option<F>,
        linger: Linger,
        pilot: Pilot<K, V, E>,
    }
}

impl<F: Future<Output = Result<V, E>>, K, V, E: Debug + 'static> Future for Journey<F, K, V, E> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let mut this = self.project();
        if let Poll::Ready(result) = poll_guarded(this.load.as_mut(), None, cx) {
            this.pilot.land(result);
        } else {
            ready!(this.pilot.poll_deserted(this.linger, cx));
            quietly(|| this.load.set(None));
        }
        Poll::Ready(())
    }
}

/// The load's side of a flight.
struct Pilot<K, V, E> {
    table: Arc<Table<K, V, E>>,
    flight: Arc<Flight<K, V, E>>,
    location: &'static Location<'static>,
}

impl<K, V, E: Debug> Pilot<K, V, E> {
    /// Ready, with the flight closed, once it has had no caller for the whole linger.
    fn poll_deserted(&self, linger: &mut Linger, cx: &mut Context<'_>) -> Poll<()> {
        self.flight.task.register(cx.waker());
        let mut expired = false;
        loop {
            let mut cabin = self.flight.cabin.lock();
            if cabin.callers > 0 {
                return Poll::Pending;
            }
            if cabin.desertions != linger.desertions {
                linger.desertions = cabin.desertions;
                linger.ends = deadline_after(Instant::now(), self.table.linger);
                expired = false;
            }
            cabin.closed |= expired;
            if cabin.closed {
                return Poll::Ready(());
            }
            drop(cabin);
            let Some(ends) = linger.ends else {
                return Poll::Pending;
            };
            ready!(linger.timer.poll_until(ends, cx));
            expired = true;
        }
    }

    fn land(&self, result: Result<V, Error<E>>) {
        self.close(match result {
            Ok(value) => Landing::Value(value),
            Err(error) => {
                let error = error
                    .in_task(TaskInfo::new(0, None, self.location))
                    .map(&Arc::new);
                error.log_occurred();
                Landing::Failure(error.duplicate(), Mutex::new(Some(Unseen::new(error))))
            }
        });
    }
}

impl<K, V, E> Pilot<K, V, E> {
    fn close(&self, landing: Landing<V, E>) {
        self.flight.cabin.lock().closed = true;
        self.table.remove(&self.flight);
        let _already_set = self.flight.outcome.set(landing);
    }
}

impl<K, V, E> Drop for Pilot<K, V, E> {
    fn drop(&mut self) {
        if !self.flight.outcome.initialized() {
            self.close(Landing::Dropped);
        }
    }
}

#[derive(Default)]
struct Linger {
    /// The desertion that `ends` counts from.
    desertions: u64,
    ends: Option<Instant>,
    timer: Timer,
}
