//! Joins that run in place. Their futures lie inside the call's own, with no allocation.

use std::fmt::Debug;
use std::panic::Location;
use std::pin::Pin;
use std::task::Context;

use pin_project_lite::pin_project;

use super::call::CallFuture;
use super::handle::InPlace;
use super::incidents::{FailureQueue, TypedFailures};
use super::plan::{self, Plan, Position};
use super::task::{Start, Taken};
use super::tuple::{List, Tuple};
use crate::base::TaskInfo;
use crate::error::Error;
use crate::report::FanOut;
use crate::work::{LocalError, Work};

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
        let join = JoinPlan {
            list: futures.into_list(),
            take_values: F::take_values,
            taken: 0,
            failures: TypedFailures::<E>::new(),
            location: Location::caller(),
        };
        CallFuture::new(self.0.keeping_failures(), FanOut::TryJoin, join)
    }
}

pin_project! {
    struct JoinPlan<L, Values, E> {
        #[pin]
        list: L,
        take_values: fn(Pin<&mut L>) -> Values,
        taken: usize,
        failures: TypedFailures<E>,
        location: &'static Location<'static>,
    }
}

impl<L: List<E>, Values, E: Debug + 'static> Plan for JoinPlan<L, Values, E> {
    fn take(self: Pin<&mut Self>, start: &mut Start<'_>, _: &mut Context<'_>) -> Taken {
        let this = self.project();
        start.run(
            Some((*this.taken, this.location)),
            this.list.get(*this.taken).0,
        );
        *this.taken += 1;
        if *this.taken == L::LEN {
            Taken::LastTask
        } else {
            Taken::Task
        }
    }

    fn failures(self: Pin<&mut Self>) -> &mut dyn FailureQueue {
        self.project().failures
    }

    fn work(self: Pin<&mut Self>, task: Position) -> Pin<&mut dyn Work<LocalError>> {
        self.project().list.get(task.index).0
    }

    fn queued(&self) -> usize {
        L::LEN - self.taken
    }

    fn close(self: Pin<&mut Self>) -> Vec<TaskInfo> {
        list(self.taken..L::LEN, self.location)
    }
}

fn list(indices: std::ops::Range<usize>, location: &'static Location<'static>) -> Vec<TaskInfo> {
    Vec::from_iter(indices.map(|index| TaskInfo::new(index, None, location)))
}

impl<L, Values, E> plan::PlanOutput for JoinPlan<L, Values, E> {
    type Output = Values;

    fn take_values(self: Pin<&mut Self>) -> Values {
        let this = self.project();
        (this.take_values)(this.list)
    }
}
