//! The first success wins.

use std::fmt::Debug;
use std::future::poll_fn;
use std::panic::Location;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::TryFutureExt;

use crate::base::{Panic, catch};
use crate::engine::{NewTask, OwnedGroup, Reservation, TaskBody};
use crate::error::Error;
use crate::group::Builder;
use crate::report::{FanOut, OwnerKind};
use crate::time::Timer;
use crate::work::{Failure, OnError, Outcome, assert_some_attempts, on_own_runtime_if_outside};

impl Builder {
    /// Runs `futures` in parallel, and returns the value of the first one that succeeds.
    ///
    /// The first success cancels the other futures, and the call returns once they have ended. A
    /// failure does not end the race, whatever [`on_error`](Self::on_error) says. If there is a
    /// winner, the failures of the others are logged.
    ///
    /// With a [limit](Self::limit), a future is taken from the iterator only when there is room for
    /// it. So `limit(1)` tries them one after another.
    ///
    /// Use this for futures that compute, or that must go on while the caller awaits something
    /// else. If they mostly wait for I/O, or if they borrow, race them [in place](crate::InPlace).
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::{BoxError, TaskGroup};
    ///
    /// async fn fetch(mirror: &'static str) -> Result<&'static str, BoxError> {
    ///     if mirror == "eu" { Err("down".into()) } else { Ok(mirror) }
    /// }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// assert_eq!(TaskGroup::builder().race(["eu", "us"].map(fetch)).await?, "us");
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// If no future succeeds, this returns the first failure, with the rest under
    /// [`Error::others`]. It also fails if `futures` is empty, or if a deadline or a cancellation
    /// comes before any success.
    ///
    /// If a losing future cannot be stopped, and is [still running](Error::still_running) past the
    /// deadline, the race fails although it had a winner.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future cancels the tasks.
    #[track_caller]
    #[doc(alias("select_ok", "first_ok"))]
    pub fn race<F, T, E, Iter>(
        self,
        futures: impl IntoIterator<Item = F, IntoIter = Iter>,
    ) -> impl Future<Output = Result<T, Error<E>>>
    where
        Iter: Iterator<Item = F>,
        F: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
        E: Debug + Send + 'static,
    {
        let location = Location::caller();
        async move {
            let race = SpawnedRace::new(self, FanOut::Race, location);
            let mut futures = match catch(|| futures.into_iter()) {
                Ok(futures) => futures,
                Err(panic) => return Err(Error::panicked(panic)),
            };
            loop {
                let Some(slot) = race.next_slot().await else {
                    return race.finish().await;
                };
                let Some(entrant) = catch(|| futures.next()).transpose() else {
                    break;
                };
                let is_last = entrant.is_err();
                race.enter(slot, entrant);
                if is_last {
                    break;
                }
            }
            race.finish().await
        }
    }

    /// Makes an attempt, adds another whenever the answer is slow to come, and returns the first
    /// success.
    ///
    /// `attempt` is called once at the start. It is called again each time `delay` passes or an
    /// attempt fails, up to `attempts` calls in all. Earlier attempts keep running, so use this
    /// only for work that is safe to do twice. The attempts then compete as they do in
    /// [`race`](Self::race), with the same errors.
    ///
    /// `attempt` itself runs in the caller, and so has the caller's [`Ctx::current`](crate::Ctx::current).
    /// The future that it returns has the attempt's.
    ///
    /// Each attempt is spawned, which suits attempts that compute. If they mostly wait for I/O, or
    /// if they borrow, hedge them [in place](crate::InPlace).
    ///
    /// # Examples
    ///
    /// The first attempt would take 10 seconds. The second starts after 50 ms, and wins:
    ///
    /// ```
    /// use taskgroup::{BoxError, TaskGroup};
    /// use tokio::time::{Duration, sleep};
    ///
    /// async fn query(millis: u64) -> Result<u64, BoxError> {
    ///     sleep(Duration::from_millis(millis)).await;
    ///     Ok(millis)
    /// }
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> Result<(), BoxError> {
    /// let mut latencies = vec![20, 10_000];
    /// let attempt = || query(latencies.pop().unwrap());
    /// assert_eq!(TaskGroup::builder().hedge(Duration::from_millis(50), 2, attempt).await?, 20);
    /// # Ok(()) }
    /// ```
    ///
    /// # Cancel safety
    ///
    /// Dropping the future cancels the attempts.
    ///
    /// # Panics
    ///
    /// Panics if `attempts` is 0.
    #[track_caller]
    pub fn hedge<F, T, E>(
        self,
        delay: Duration,
        attempts: usize,
        mut attempt: impl FnMut() -> F,
    ) -> impl Future<Output = Result<T, Error<E>>>
    where
        F: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
        E: Debug + Send + 'static,
    {
        assert_some_attempts(attempts);
        let location = Location::caller();
        async move {
            let race = SpawnedRace::new(self, FanOut::Hedge, location);
            let mut timer = Timer::new();
            let mut replaced = 0;
            for index in 0..attempts {
                if index > 0 {
                    let failure = poll_fn(|cx| race.0.poll_more_ended_than(replaced, cx));
                    let failure = timer.timeout(delay, failure);
                    let failure = on_own_runtime_if_outside(&race.0.settings, failure);
                    replaced += usize::from(failure.await.is_ok());
                }
                let Some(slot) = race.next_slot().await else {
                    break;
                };
                race.enter(slot, catch(&mut attempt));
            }
            race.finish().await
        }
    }
}

struct SpawnedRace(OwnedGroup);

impl SpawnedRace {
    fn new(builder: Builder, method: FanOut, location: &'static Location<'static>) -> Self {
        let builder = builder.on_error(OnError::Continue);
        Self(builder.build_as(OwnerKind::FanOut(method), location))
    }

    /// Waits for room for an entrant. `None` once the race is won or stopped.
    async fn next_slot(&self) -> Option<NewTask> {
        let mut new = NewTask::at(self.0.location);
        let (mut slot, mut link) = (pin!(Reservation::new(Arc::clone(&self.0), None)), None);
        let slot = poll_fn(|cx| {
            let polled = slot.as_mut().poll(cx);
            if polled.is_pending() {
                // A slot passes on only when the groups that its entrant dropped have ended.
                self.0.link_to_waiter(&mut link);
            }
            polled
        });
        new.reservation = slot.await.ok();
        if new.reservation.is_none() {
            // Stands for the entrants that were never made.
            self.0.admit_ended(new, Outcome::Stopped);
            return None;
        }
        Some(new)
    }

    /// Spawns an entrant, or reports the panic of the code that was to make one.
    fn enter<F, T, E>(&self, slot: NewTask, entrant: Result<F, Panic>)
    where
        F: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
        E: Debug + Send + 'static,
    {
        // The winner cancels the rest itself, before its slot can pass to another.
        let ctx = self.0.ctx.clone();
        match entrant {
            Ok(future) => {
                _ = self.0.spawn(
                    slot,
                    TaskBody::plain(future.inspect_ok(move |_| ctx.cancel())),
                )
            }
            Err(panic) => self
                .0
                .admit_ended(slot, Outcome::Failure(Error::panicked(panic))),
        }
    }

    async fn finish<T: 'static, E: 'static>(mut self) -> Result<T, Error<E>> {
        let (ending, mut values) = self.0.end().await;
        ending.into_race_result().map_err(Failure::typed)?;
        Ok(values.pop().expect("a race that is `Ok` has a value"))
    }
}
