//! Races that run in place.

use std::fmt::Debug;
use std::panic::Location;
use std::pin::Pin;
use std::task::Context;
use std::time::Duration;

use futures::Stream;
use pin_project_lite::pin_project;

use super::call::CallFuture;
use super::handle::InPlace;
use super::incidents::{FailureQueue, TypedFailures};
use super::input::Input;
use super::plan::{Boxes, Plan, PlanOutput, Position};
use super::task::{Start, Taken};
use crate::base::shim::Instant;
use crate::error::Error;
use crate::report::FanOut;
use crate::time::deadline_after;
use crate::work::{HoldsValue, LocalError, OnError, Work, assert_some_attempts};

impl InPlace {
    /// Runs `futures` concurrently, and returns the first success once the others have been
    /// dropped. Otherwise this is like [`Builder::race`](crate::Builder::race).
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::{BoxError, TaskGroup};
    ///
    /// async fn fetch(mirror: &str) -> Result<&str, BoxError> {
    ///     if mirror == "eu" { Err("down".into()) } else { Ok(mirror) }
    /// }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let mirrors = [String::from("eu"), String::from("us")];
    /// let fetches = mirrors.iter().map(|mirror| fetch(mirror));
    /// assert_eq!(TaskGroup::builder().in_place().race(fetches).await?, "us");
    /// # Ok(()) }
    /// ```
    #[track_caller]
    #[doc(alias("select_ok", "first_ok"))]
    pub fn race<F, T, E, Iter>(
        self,
        futures: impl IntoIterator<Item = F, IntoIter = Iter>,
    ) -> impl Future<Output = Result<T, Error<E>>>
    where
        Iter: Iterator<Item = F>,
        F: Future<Output = Result<T, E>>,
        E: Debug + 'static,
    {
        self.first_success(FanOut::Race, Input::iter(futures))
    }

    /// Calls `attempt`, and calls it again each time `delay` passes or an attempt fails, up to
    /// `attempts` times. Otherwise this is like [`Builder::hedge`](crate::Builder::hedge).
    ///
    /// # Examples
    ///
    /// ```
    /// use std::time::Duration;
    /// use taskgroup::{BoxError, TaskGroup};
    ///
    /// async fn query(sql: &str) -> Result<usize, BoxError> { Ok(sql.len()) }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let (sql, delay) = (String::from("select 1"), Duration::from_millis(50));
    /// assert_eq!(TaskGroup::builder().in_place().hedge(delay, 2, || query(&sql)).await?, 8);
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    ///
    /// Panics if `attempts` is 0.
    #[track_caller]
    pub fn hedge<F, T, E>(
        self,
        delay: Duration,
        attempts: usize,
        attempt: impl FnMut() -> F,
    ) -> impl Future<Output = Result<T, Error<E>>>
    where
        F: Future<Output = Result<T, E>>,
        E: Debug + 'static,
    {
        assert_some_attempts(attempts);
        self.first_success(
            FanOut::Hedge,
            Hedge {
                attempt,
                delay,
                attempts,
                made: 0,
                replaced: 0,
                next: Next::Now,
                location: Location::caller(),
            },
        )
    }

    #[track_caller]
    fn first_success<S, F, T, E>(
        self,
        method: FanOut,
        entrants: S,
    ) -> CallFuture<RacePlan<S, F, T, E>, E>
    where
        S: Entrants<F, T, E>,
        F: Future<Output = Result<T, E>>,
        E: Debug + 'static,
    {
        let race = RacePlan {
            entrants,
            futures: Boxes::new(),
            winner: None,
            failures: TypedFailures::new(),
        };
        CallFuture::new(self.0.on_error(OnError::Continue), method, race)
    }
}

trait Entrants<F, T, E> {
    /// Starts the next entrant in one of `futures`, or says what to tell the call instead.
    fn next(
        self: Pin<&mut Self>,
        start: &mut Start<'_>,
        futures: &mut Boxes<F, T>,
        cx: &mut Context<'_>,
    ) -> Taken;

    /// Drops the entrants that have not been taken.
    fn close(self: Pin<&mut Self>) {}
}

impl<S, F, T, E> Entrants<F, T, E> for Input<S>
where
    S: Stream<Item = F>,
    F: Future<Output = Result<T, E>>,
    E: Debug + 'static,
{
    fn next(
        self: Pin<&mut Self>,
        start: &mut Start<'_>,
        futures: &mut Boxes<F, T>,
        cx: &mut Context<'_>,
    ) -> Taken {
        match Self::next(self, cx) {
            Ok((task, entrant)) => start.make(task, futures.get(start.slot), || entrant),
            Err(instead) => instead,
        }
    }

    fn close(self: Pin<&mut Self>) {
        Self::close(self);
    }
}

pin_project! {
    struct Hedge<A> {
        attempt: A,
        delay: Duration,
        attempts: usize,
        made: usize,
        // The number of failures that have each let one more attempt start.
        replaced: u64,
        next: Next,
        location: &'static Location<'static>,
    }
}

/// When the next attempt starts, unless a failure comes first.
#[derive(Clone, Copy)]
enum Next {
    Now,
    At(Instant),
    Never,
}

impl<A, F, T, E> Entrants<F, T, E> for Hedge<A>
where
    A: FnMut() -> F,
    F: Future<Output = Result<T, E>>,
    E: Debug + 'static,
{
    fn next(
        self: Pin<&mut Self>,
        start: &mut Start<'_>,
        futures: &mut Boxes<F, T>,
        _: &mut Context<'_>,
    ) -> Taken {
        let (this, failures) = (self.project(), start.driver.failures());
        match *this.next {
            _ if this.made == this.attempts => return Taken::Ended,
            Next::Now => {}
            Next::At(at) if at <= Instant::now() => {}
            _ if failures > *this.replaced => *this.replaced += 1,
            Next::At(at) => return Taken::NotBefore(at),
            Next::Never => return Taken::Pending,
        }
        *this.next = if failures > *this.replaced {
            *this.replaced += 1;
            Next::Now
        } else {
            deadline_after(Instant::now(), *this.delay).map_or(Next::Never, Next::At)
        };
        let task = Some((*this.made, *this.location));
        *this.made += 1;
        start.make(task, futures.get(start.slot), this.attempt)
    }
}

pin_project! {
    struct RacePlan<S, F, T, E> {
        #[pin]
        entrants: S,
        futures: Boxes<F, T>,
        winner: Option<T>,
        failures: TypedFailures<E>,
    }
}

impl<S, F, T, E> Plan for RacePlan<S, F, T, E>
where
    S: Entrants<F, T, E>,
    F: Future<Output = Result<T, E>>,
    E: Debug + 'static,
{
    fn take(self: Pin<&mut Self>, start: &mut Start<'_>, cx: &mut Context<'_>) -> Taken {
        let this = self.project();
        this.entrants.next(start, this.futures, cx)
    }

    fn failures(self: Pin<&mut Self>) -> &mut dyn FailureQueue {
        self.project().failures
    }

    fn work(self: Pin<&mut Self>, task: Position) -> Pin<&mut dyn Work<LocalError>> {
        self.project().futures.get(task.slot)
    }

    fn keep_value(self: Pin<&mut Self>, task: Position) {
        let this = self.project();
        *this.winner = this.futures.get(task.slot).take_value();
    }

    fn compact(self: Pin<&mut Self>, slots: &[usize]) {
        self.project().futures.compact(slots);
    }

    fn has_input_left(&self) -> bool {
        true
    }

    fn drop_input(self: Pin<&mut Self>) {
        self.project().entrants.close();
    }
}

impl<S, F, T, E> PlanOutput for RacePlan<S, F, T, E> {
    type Output = T;

    fn take_values(self: Pin<&mut Self>) -> T {
        let winner = self.project().winner.take();
        winner.expect("a race that is `Ok` has a winner")
    }
}
