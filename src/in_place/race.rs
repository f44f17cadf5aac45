//! Races that run in place.

use std::fmt::Debug;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::Stream;
use pin_project_lite::pin_project;

use super::call::Call;
use super::handle::InPlace;
use super::input::Input;
use super::plan::{Boxes, Plan};
use super::task::{Start, Step, Taken};
use crate::error::{Error, catch, drop_each};
use crate::shim::Instant;
use crate::time::deadline_after;
use crate::work::{Ending, OnError, Outcome, assert_some_attempts};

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
        self.first_success(Input::iter(futures))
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
        self.first_success(Hedge {
            attempt,
            delay,
            attempts,
            made: 0,
            replaced: 0,
            next: Next::Now,
            location: Location::caller(),
        })
    }

    fn first_success<S, F, T, E>(self, entrants: S) -> Call<Race<S, F, T>, E>
    where
        S: Entrants<F>,
        F: Future<Output = Result<T, E>>,
        E: Debug + 'static,
    {
        let race = Race {
            entrants,
            futures: Boxes::new(),
            winner: None,
        };
        Call::new(self.0.on_error(OnError::Continue), race)
    }
}

trait Entrants<F> {
    /// The next entrant, or what to tell the call instead.
    fn next(self: Pin<&mut Self>, start: &mut Start<'_>, cx: &mut Context<'_>) -> Result<F, Taken>;
}

impl<S: Stream> Entrants<S::Item> for Input<S> {
    fn next(
        self: Pin<&mut Self>,
        start: &mut Start<'_>,
        cx: &mut Context<'_>,
    ) -> Result<S::Item, Taken> {
        Self::next(self, start, cx)
    }
}

pin_project! {
    struct Hedge<A> {
        attempt: A,
        delay: Duration,
        attempts: usize,
        made: usize,
        // The number of failures that have each let one more attempt start.
        replaced: usize,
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

impl<A: FnMut() -> F, F> Entrants<F> for Hedge<A> {
    fn next(self: Pin<&mut Self>, start: &mut Start<'_>, _: &mut Context<'_>) -> Result<F, Taken> {
        let (this, failures) = (self.project(), start.ended);
        match *this.next {
            _ if this.made == this.attempts => return Err(Taken::Ended),
            Next::Now => {}
            Next::At(at) if at <= Instant::now() => {}
            _ if failures > *this.replaced => *this.replaced += 1,
            Next::At(at) => return Err(Taken::NotBefore(at)),
            Next::Never => return Err(Taken::Pending),
        }
        *this.next = if failures > *this.replaced {
            *this.replaced += 1;
            Next::Now
        } else {
            deadline_after(Instant::now(), *this.delay).map_or(Next::Never, Next::At)
        };
        start.identify(*this.made, this.location);
        *this.made += 1;
        catch(this.attempt).map_err(Taken::Panicked)
    }
}

pin_project! {
    struct Race<S, F, T> {
        #[pin]
        entrants: S,
        futures: Boxes<F>,
        winner: Option<T>,
    }
}

impl<S, F, T, E> Plan<E> for Race<S, F, T>
where
    S: Entrants<F>,
    F: Future<Output = Result<T, E>>,
    E: Debug + 'static,
{
    type Output = T;

    const IS_RACE: bool = true;

    fn take(
        self: Pin<&mut Self>,
        slot: usize,
        mut start: Start<'_>,
        cx: &mut Context<'_>,
    ) -> Taken {
        let this = self.project();
        match this.entrants.next(&mut start, cx) {
            Ok(future) => {
                this.futures.get(slot).set(Some(future));
                start.begin()
            }
            Err(instead) => instead,
        }
    }

    fn step(self: Pin<&mut Self>, slot: usize, step: Step<'_, '_>) -> Poll<Outcome<(), E>> {
        let this = self.project();
        step.run(this.futures.get(slot), |value| *this.winner = Some(value))
    }

    fn has_input_left(&self) -> bool {
        true
    }

    fn finish(self: Pin<&mut Self>, ending: Ending<(), E>) -> Result<T, Error<E>> {
        let winner = self.project().winner.take();
        match ending.into_first_value() {
            Ok(()) => Ok(winner.expect("the call notes a value when it is kept here")),
            Err(error) => {
                drop_each(winner);
                Err(error)
            }
        }
    }
}
