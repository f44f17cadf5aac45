//! One load, and the callers who wait for it.
//!
//! Invariants:
//! 1. Nobody boards a flight that is closed. Whoever closes it takes its key out of the table,
//!    unless the key has passed to another flight, and does so before the outcome is set.
//! 2. Every flight gets an outcome, even if its task is dropped.

use std::collections::HashMap;
use std::fmt::Debug;
use std::future::poll_fn;
use std::hash::Hash;
use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::sync::SetOnce;
use tokio::time::Instant;
use tracing::Instrument;

use crate::error::{Error, Unseen, catch, quietly};
use crate::group::poll_guarded;
use crate::shim::{self, AtomicWaker, Mutex};
use crate::task::TaskInfo;
use crate::time::{Timer, deadline_after};

/// Keys are shared with their flights, so that none is cloned or dropped under the lock.
type Flights<K, V, E> = HashMap<Arc<K>, Arc<Flight<K, V, E>>>;

pub(super) struct Table<K, V, E> {
    pub(super) flights: Mutex<Flights<K, V, E>>,
    pub(super) linger: Duration,
}

pub(super) struct Flight<K, V, E> {
    key: Arc<K>,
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
pub(super) struct Seat<'a, K: Hash + Eq, V, E> {
    table: &'a Arc<Table<K, V, E>>,
    flight: Arc<Flight<K, V, E>>,
}

impl<K: Hash + Eq, V, E> Table<K, V, E> {
    /// Joins the key's flight, or opens one. `true` means that the caller must start its load.
    pub(super) fn board(self: &Arc<Self>, key: &Arc<K>) -> (Seat<'_, K, V, E>, bool) {
        let mut flights = self.flights.lock();
        if let Some(flight) = flights.get(key) {
            let mut cabin = flight.cabin.lock();
            if !cabin.closed {
                cabin.callers += 1;
                let flight = Arc::clone(flight);
                return (
                    Seat {
                        table: self,
                        flight,
                    },
                    false,
                );
            }
        }
        let flight = Arc::new(Flight {
            key: Arc::clone(key),
            cabin: Mutex::new(Cabin {
                callers: 1,
                desertions: 0,
                closed: false,
            }),
            task: AtomicWaker::new(),
            outcome: SetOnce::new(),
        });
        let _closed = flights.insert(Arc::clone(key), Arc::clone(&flight));
        drop(flights);
        (
            Seat {
                table: self,
                flight,
            },
            true,
        )
    }

    fn remove(&self, flight: &Arc<Flight<K, V, E>>) {
        let mut flights = self.flights.lock();
        let is_ours = flights
            .get(&flight.key)
            .is_some_and(|entry| Arc::ptr_eq(entry, flight));
        let _removed = is_ours.then(|| flights.remove_entry(&flight.key));
        drop(flights);
    }
}

impl<K, V, E> Seat<'_, K, V, E>
where
    K: Hash + Eq + Send + Sync + 'static,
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
            Ok(future) => drop(shim::spawn(pilot.fly(future).in_current_span())),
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

impl<K: Hash + Eq, V, E> Drop for Seat<'_, K, V, E> {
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

/// The load's side of a flight.
struct Pilot<K: Hash + Eq, V, E> {
    table: Arc<Table<K, V, E>>,
    flight: Arc<Flight<K, V, E>>,
    location: &'static Location<'static>,
}

impl<K: Hash + Eq, V, E: Debug> Pilot<K, V, E> {
    async fn fly(self, load: impl Future<Output = Result<V, E>>) {
        let mut slot = pin!(Some(load));
        let mut linger = Linger::default();
        let result = poll_fn(|cx| match poll_guarded(slot.as_mut(), None, cx) {
            Poll::Ready(result) => Poll::Ready(Some(result)),
            Poll::Pending => self.poll_deserted(&mut linger, cx).map(|()| None),
        });
        match result.await {
            Some(result) => self.land(result),
            None => quietly(|| slot.set(None)),
        }
    }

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

impl<K: Hash + Eq, V, E> Pilot<K, V, E> {
    fn close(&self, landing: Landing<V, E>) {
        self.flight.cabin.lock().closed = true;
        self.table.remove(&self.flight);
        let _already_set = self.flight.outcome.set(landing);
    }
}

impl<K: Hash + Eq, V, E> Drop for Pilot<K, V, E> {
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
