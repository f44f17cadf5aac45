//! Joins that run in place. Their futures lie inside the call's own, with no allocation.

use std::fmt::Debug;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;

use super::call::Call;
use super::handle::InPlace;
use super::plan::Plan;
use super::task::{Start, Step, Taken};
use super::tuple::{List, Tuple, Visitor};
use crate::error::Error;
use crate::task::TaskInfo;
use crate::work::{Ending, Outcome};

impl InPlace {
    /// Runs a tuple of 2 to 12 futures concurrently, and returns a tuple of their values.
    ///
    /// The futures may have different value types, and must have the same error type. Otherwise
    /// this is like [`Builder::try_join`](crate::Builder::try_join).
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::{BoxError, TaskGroup};
    ///
    /// async fn user(name: &str) -> Result<&str, BoxError> { Ok(name) }
    /// async fn posts(name: &str) -> Result<Vec<usize>, BoxError> { Ok(vec![name.len()]) }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let name = String::from("Ada");
    /// let both = TaskGroup::builder().in_place().try_join((user(&name), posts(&name)));
    /// assert_eq!(both.await?, ("Ada", vec![3]));
    /// # Ok(()) }
    /// ```
    #[inline]
    #[track_caller]
    pub fn try_join<F, Values, E, L>(
        self,
        futures: F,
    ) -> impl Future<Output = Result<Values, Error<E>>>
    where
        F: Tuple<E, Values = Values, List = L>,
        L: List<E>,
        E: Debug + 'static,
    {
        let join = Join {
            list: futures.into_list(),
            take_values: F::take_values,
            taken: 0,
            location: Location::caller(),
        };
        Call::new(self.0.keeping_failures(), join)
    }
}

pin_project! {
    struct Join<L, Values> {
        #[pin]
        list: L,
        take_values: fn(Pin<&mut L>) -> Values,
        taken: usize,
        location: &'static Location<'static>,
    }
}

impl<E: Debug + 'static> Visitor<E> for Step<'_, '_> {
    type Output = Poll<Outcome<(), E>>;

    #[inline]
    fn visit<F, T>(self, future: Pin<&mut Option<F>>, value: &mut Option<T>) -> Self::Output
    where
        F: Future<Output = Result<T, E>>,
    {
        self.run(future, |kept| *value = Some(kept))
    }
}

impl<L: List<E>, Values, E: Debug + 'static> Plan<E> for Join<L, Values> {
    type Output = Values;

    #[inline]
    fn take(self: Pin<&mut Self>, _: usize, mut start: Start<'_>, _: &mut Context<'_>) -> Taken {
        let this = self.project();
        if *this.taken == L::LEN {
            return Taken::Ended;
        }
        start.identify(*this.taken, this.location);
        *this.taken += 1;
        start.begin()
    }

    #[inline]
    fn is_known_empty(&self) -> bool {
        self.taken == L::LEN
    }

    #[inline]
    fn step(self: Pin<&mut Self>, _: usize, step: Step<'_, '_>) -> Poll<Outcome<(), E>> {
        self.project().list.visit(step.index(), step)
    }

    fn close(self: Pin<&mut Self>) -> Vec<TaskInfo> {
        Vec::from_iter((self.taken..L::LEN).map(|index| TaskInfo::new(index, None, self.location)))
    }

    #[inline]
    fn finish(self: Pin<&mut Self>, ending: Ending<(), E>) -> Result<Values, Error<E>> {
        ending.into_verdict()?;
        let this = self.project();
        Ok((this.take_values)(this.list))
    }
}
