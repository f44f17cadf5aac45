//! A tuple of futures as a linked list of types, in which each can be pinned without `unsafe`.
//!
//! Users cannot name anything here, which keeps `Tuple` sealed.

use std::pin::Pin;

use pin_project_lite::pin_project;

use crate::error::drop_each;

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

    fn visit<V: Visitor<E>>(self: Pin<&mut Self>, index: usize, visitor: V) -> V::Output;
}

pub trait Visitor<E> {
    type Output;

    fn visit<F, T>(self, future: Pin<&mut Option<F>>, value: &mut Option<T>) -> Self::Output
    where
        F: Future<Output = Result<T, E>>;
}

#[derive(Debug)]
pub struct End;

pin_project! {
    pub struct Link<F, T, Rest> {
        #[pin]
        future: Option<F>,
        value: Option<T>,
        #[pin]
        rest: Rest,
    }

    impl<F, T, Rest> PinnedDrop for Link<F, T, Rest> {
        fn drop(this: Pin<&mut Self>) {
            drop_each(this.project().value.take());
        }
    }
}

impl<F, T, Rest> Link<F, T, Rest> {
    #[inline]
    fn split(self: Pin<&mut Self>) -> (T, Pin<&mut Rest>) {
        let this = self.project();
        let value = this.value.take();
        (
            value.expect("a join that is `Ok` has every value"),
            this.rest,
        )
    }
}

impl<E> List<E> for End {
    const LEN: usize = 0;

    fn visit<V: Visitor<E>>(self: Pin<&mut Self>, _: usize, _: V) -> V::Output {
        unreachable!("a join has no task past its last future")
    }
}

impl<F: Future<Output = Result<T, E>>, T, E, Rest: List<E>> List<E> for Link<F, T, Rest> {
    const LEN: usize = 1 + Rest::LEN;

    #[inline]
    fn visit<V: Visitor<E>>(self: Pin<&mut Self>, index: usize, visitor: V) -> V::Output {
        let this = self.project();
        match index {
            0 => visitor.visit(this.future, this.value),
            _ => this.rest.visit(index - 1, visitor),
        }
    }
}

macro_rules! list_type {
    () => { End };
    ($future:ident $value:ident $($rest:ident)*) => { Link<$future, $value, list_type!($($rest)*)> };
}

macro_rules! list {
    () => { End };
    ($future:ident $($rest:ident)*) => {
        Link { future: Some($future), value: None, rest: list!($($rest)*) }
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

            #[inline]
            fn into_list(self) -> Self::List {
                let ($($binding,)+) = self;
                list!($($binding)+)
            }

            #[inline]
            fn take_values(_rest: Pin<&mut Self::List>) -> Self::Values {
                $(let ($binding, _rest) = _rest.split();)+
                ($($binding,)+)
            }
        }
    };
}

crate::work::for_each_tuple!(tuple);
