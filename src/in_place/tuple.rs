//! A tuple of futures as a linked list of types, in which each can be pinned without `unsafe`.
//!
//! Users cannot name anything here, which keeps `Tuple` sealed.

use std::fmt::Debug;
use std::pin::Pin;

use pin_project_lite::pin_project;

use crate::base::drop_each;
use crate::work::{HoldsValue, LocalError, Slot, Work};

#[diagnostic::on_unimplemented(
    message = "`try_join` takes a tuple of 2 to 12 futures that give `Result`s with one error type",
    note = "for a list, use `map`"
)]
pub trait Tuple<E> {
    type Values;
    type List;

    fn into_list(self) -> Self::List;

    /// Every future must have left its value.
    fn take_values(list: Pin<&mut Self::List>) -> Self::Values;
}

pub trait List<E> {
    const LEN: usize;

    fn get(self: Pin<&mut Self>, index: usize) -> Element<'_>;
}

/// Keeps the crate's `Work` out of the signature of a trait that has to be `pub`.
#[expect(missing_debug_implementations, reason = "users cannot name it")]
pub struct Element<'a>(pub(super) Pin<&'a mut dyn Work<LocalError>>);

#[derive(Debug)]
pub struct EndOfList;

pin_project! {
    pub struct Link<F, T, Rest> {
        #[pin]
        slot: Slot<F, T>,
        #[pin]
        rest: Rest,
    }

    impl<F, T, Rest> PinnedDrop for Link<F, T, Rest> {
        fn drop(this: Pin<&mut Self>) {
            drop_each(this.project().slot.take_value());
        }
    }
}

impl<F, T, Rest> Link<F, T, Rest> {
    fn split(self: Pin<&mut Self>) -> (T, Pin<&mut Rest>) {
        let this = self.project();
        let value = this.slot.take_value();
        (
            value.expect("a join that is `Ok` has every value"),
            this.rest,
        )
    }
}

impl<E> List<E> for EndOfList {
    const LEN: usize = 0;

    fn get(self: Pin<&mut Self>, _: usize) -> Element<'_> {
        unreachable!("a join has no task past its last future")
    }
}

impl<F, T, E, Rest> List<E> for Link<F, T, Rest>
where
    F: Future<Output = Result<T, E>>,
    E: Debug + 'static,
    Rest: List<E>,
{
    const LEN: usize = 1 + Rest::LEN;

    fn get(self: Pin<&mut Self>, index: usize) -> Element<'_> {
        let this = self.project();
        match index {
            0 => Element(this.slot),
            _ => this.rest.get(index - 1),
        }
    }
}

macro_rules! list_type {
    () => { EndOfList };
    ($future:ident $value:ident $($rest:ident)*) => { Link<$future, $value, list_type!($($rest)*)> };
}

macro_rules! list {
    () => { EndOfList };
    ($future:ident $($rest:ident)*) => {
        Link { slot: Slot::Running { future: $future }, rest: list!($($rest)*) }
    };
}

macro_rules! tuple {
    ($($future:ident $value:ident $binding:ident),+) => {
        impl<E, $($future, $value),+> Tuple<E> for ($($future,)+)
        where
            $($future: Future<Output = Result<$value, E>>,)+
        {
            type Values = ($($value,)+);
            type List = list_type!($($future $value)+);

            fn into_list(self) -> Self::List {
                let ($($binding,)+) = self;
                list!($($binding)+)
            }

            fn take_values(_rest: Pin<&mut Self::List>) -> Self::Values {
                $(let ($binding, _rest) = _rest.split();)+
                ($($binding,)+)
            }
        }
    };
}

crate::work::for_each_tuple!(tuple);
