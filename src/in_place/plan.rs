//! What sets one kind of in-place call apart from the others.
//!
//! No type that a call holds has an associated type in a field: the input, the futures and the
//! values are each a parameter of their own. Otherwise rustc could not prove a call `Send` where a
//! closure takes a reference, and would say that `FnOnce` "is not general enough".

use std::pin::Pin;
use std::task::{Context, Poll};

use super::task::{Start, Step, Task};
use crate::error::{Error, Panic};
use crate::shim::Instant;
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

pub(super) enum Taken {
    Task(Task),
    /// The closure that was to make the task's future panicked.
    Panicked(Option<TaskInfo>, Panic),
    /// The input panicked, and has ended.
    InputPanicked(TaskInfo, Panic),
    /// Nothing until then, or until a task ends.
    NotBefore(Instant),
    Pending,
    Ended,
}

/// Futures of one type. Each slot's allocation is used again by the next future.
pub(super) struct Boxes<F>(Vec<Pin<Box<Option<F>>>>);

impl<F> Boxes<F> {
    pub(super) fn new() -> Self {
        Self(Vec::new())
    }

    #[inline]
    pub(super) fn get(&mut self, slot: usize) -> Pin<&mut Option<F>> {
        if slot == self.0.len() {
            self.0.push(Box::pin(None));
        }
        self.0[slot].as_mut()
    }
}
