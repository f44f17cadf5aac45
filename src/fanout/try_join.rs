use std::any::Any;
use std::fmt::Debug;
use std::panic::Location;

use futures::TryFutureExt;
use sealed::{AnyValue, Sealed};

use crate::engine::{NewTask, TaskBody};
use crate::error::Error;
use crate::group::{Builder, TaskGroup};
use crate::report::{FanOut, OwnerKind};

impl Builder {
    /// Runs a tuple of 2 to 12 futures in parallel, each as a task, and returns a tuple of their
    /// values.
    ///
    /// The futures may have different value types, and must have the same error type.
    ///
    /// Use this for futures that compute, or that must go on while the caller awaits something
    /// else. If they mostly wait for I/O, or if they borrow, join them [in place](crate::InPlace).
    ///
    /// # Examples
    ///
    /// ```
    /// use taskgroup::{BoxError, TaskGroup};
    ///
    /// async fn user() -> Result<&'static str, BoxError> { Ok("Ada") }
    /// async fn posts() -> Result<Vec<u32>, BoxError> { Ok(vec![1, 2]) }
    ///
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// let (user, posts) = TaskGroup::builder().try_join((user(), posts())).await?;
    /// assert_eq!((user, posts.len()), ("Ada", 2));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The errors are those of [`TaskGroup::wait`], so by default the first failure cancels the
    /// other futures. The [`TaskId`](crate::TaskId) in an error is the future's position in the
    /// tuple. The result needs every value, so [`OnError::Log`](crate::OnError::Log) acts as
    /// `Continue` here.
    ///
    /// # Cancel safety
    ///
    /// Dropping the future cancels the tasks.
    #[track_caller]
    pub fn try_join<F: FutureTuple<E>, E: Debug + Send + 'static>(
        self,
        futures: F,
    ) -> impl Future<Output = Result<F::Values, Error<E>>> + Send {
        let location = Location::caller();
        async move {
            let kind = OwnerKind::FanOut(FanOut::TryJoin);
            let group = TaskGroup::owning(self.keeping_failures().build_as(kind, location));
            futures.spawn_each(&group, location);
            group.wait().await.map(F::unbox)
        }
    }
}

/// A tuple of 2 to 12 futures that each give a `Result<_, E>`, as [`Builder::try_join`] takes.
///
/// This trait is sealed, so you cannot implement it for other types.
#[diagnostic::on_unimplemented(
    message = "`try_join` takes a tuple of 2 to 12 futures that give `Result`s with one error type",
    note = "each future and each value must be `Send + 'static`; for a list, use `map`"
)]
pub trait FutureTuple<E>: Sealed + Send {
    /// The tuple of the futures' values.
    type Values;

    #[doc(hidden)]
    fn spawn_each(self, group: &TaskGroup<AnyValue, E>, location: &'static Location<'static>);

    #[doc(hidden)]
    fn unbox(values: Vec<AnyValue>) -> Self::Values;
}

/// Types that users cannot name, which keeps the hidden methods out of their reach.
mod sealed {
    pub trait Sealed {}

    /// A task's value. One group holds them all, whatever their types.
    #[derive(Debug)]
    pub struct AnyValue(pub(super) Box<dyn std::any::Any + Send>);
}

fn next_value<T: Any>(values: &mut impl Iterator<Item = AnyValue>) -> T {
    let value = values.next().and_then(|value| value.0.downcast().ok());
    *value.expect("an `Ok` wait has each task's value, in spawn order")
}

macro_rules! future_tuple {
    ($($future:ident $value:ident $binding:ident),+) => {
        impl<$($future),+> Sealed for ($($future,)+) {}

        impl<E, $($future, $value),+> FutureTuple<E> for ($($future,)+)
        where
            E: Debug + Send + 'static,
            $($future: Future<Output = Result<$value, E>> + Send + 'static, $value: Send + 'static,)+
        {
            type Values = ($($value,)+);

            fn spawn_each(self, group: &TaskGroup<AnyValue, E>, location: &'static Location<'static>) {
                let ($($binding,)+) = self;
                $(
                    let boxed = $binding.map_ok(|value| AnyValue(Box::new(value)));
                    group.group.spawn(NewTask::at(location), TaskBody::plain(boxed));
                )+
            }

            fn unbox(values: Vec<AnyValue>) -> Self::Values {
                let mut values = values.into_iter();
                ($(next_value::<$value>(&mut values),)+)
            }
        }
    };
}

crate::work::for_each_tuple!(future_tuple);
