//! What sets one kind of in-place call apart from the others.
//!
//! No type that a call holds has an associated type in a field: the input, the futures and the
//! values are each a parameter of their own. Otherwise rustc could not prove a call `Send` where a
//! closure takes a reference, and would say that `FnOnce` "is not general enough".

use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project_lite::pin_project;

use super::task::{Start, Step, Taken};
use crate::error::Error;
use crate::task::TaskInfo;
use crate::work::{Ending, Outcome};

/// Supplies a call's futures, stores each in the slot that it is told, and keeps their values.
pub(super) trait Plan<E> {
    type Output;

    /// The first value stops all other work.
    const IS_RACE: bool = false;

    /// Puts the next future in `slot`, which is free. Slots are numbered from 0 without gaps.
    fn take(self: Pin<&mut Self>, slot: usize, start: Start<'_>, cx: &mut Context<'_>) -> Taken;

    /// Whether `take` would say `Ended`, if that costs nothing to tell.
    fn is_known_empty(&self) -> bool {
        false
    }

    /// Passes the future in `slot` to `step`, and keeps its value.
    fn step(self: Pin<&mut Self>, slot: usize, step: Step<'_, '_>) -> Poll<Outcome<(), E>>;

    /// Accepts no more work, and lists the futures that exist but have not been taken. Those are
    /// still taken, only to be dropped.
    fn close(self: Pin<&mut Self>) -> Vec<TaskInfo> {
        Vec::new()
    }

    /// Whether a call that was stopped has left some of its input unread.
    fn has_input_left(&self) -> bool {
        false
    }

    fn finish(self: Pin<&mut Self>, ending: Ending<(), E>) -> Result<Self::Output, Error<E>>;
}

/// Futures up to this size are allocated four at a time.
const SMALL: usize = 512;

/// Futures of one type. Each slot's memory is used again by the next future.
pub(super) struct Boxes<F> {
    small: Vec<Pin<Box<Four<Option<F>>>>>,
    large: Vec<Pin<Box<Option<F>>>>,
}

type Four<T> = Pair<Pair<T>>;

pin_project! {
    /// An element of a pinned array cannot be pinned without `unsafe`.
    #[derive(Default)]
    struct Pair<T> {
        #[pin]
        even: T,
        #[pin]
        odd: T,
    }
}

impl<T> Pair<T> {
    #[inline(always)]
    fn pick(self: Pin<&mut Self>, index: usize) -> Pin<&mut T> {
        let this = self.project();
        if index % 2 == 0 { this.even } else { this.odd }
    }
}

impl<F> Boxes<F> {
    pub(super) fn new() -> Self {
        let (small, large) = (Vec::new(), Vec::new());
        Self { small, large }
    }

    #[inline(always)]
    pub(super) fn get(&mut self, slot: usize) -> Pin<&mut Option<F>> {
        if size_of::<F>() > SMALL {
            if slot == self.large.len() {
                self.large.push(Box::pin(None));
            }
            return self.large[slot].as_mut();
        }
        if slot / 4 == self.small.len() {
            self.add_four();
        }
        self.small[slot / 4].as_mut().pick(slot / 2).pick(slot)
    }

    #[inline(never)]
    fn add_four(&mut self) {
        self.small.push(Box::pin(Four::default()));
    }
}
