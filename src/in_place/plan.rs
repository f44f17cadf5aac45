//! What sets one kind of in-place call apart from the others, and all of it that knows the types of
//! the futures and their values.
//!
//! No type that a call holds has an associated type in a field: the input, the futures and the
//! values are each a parameter of their own. Otherwise rustc could not prove a call `Send` where a
//! closure takes a reference, and would say that `FnOnce` "is not general enough".

use std::pin::Pin;
use std::task::Context;

use super::incidents::FailureQueue;
use super::task::{Start, Taken};
use crate::base::TaskInfo;
use crate::work::{LocalError, Slot, Work};

/// A task's slot, and its place in the input.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub(super) slot: usize,
    pub(super) index: usize,
}

impl Position {
    /// The index of a scope's body, which is not from the input.
    pub(super) const BODY: usize = usize::MAX;

    pub(super) fn is_body(self) -> bool {
        self.index == Self::BODY
    }
}

/// Supplies a call's futures, stores each in the slot that it is told, and keeps their values.
pub(super) trait Plan {
    /// Puts the next future in `start.slot`, which is free, and has `start` run it. Slots are numbered from 0 without gaps.
    fn take(self: Pin<&mut Self>, start: &mut Start<'_>, cx: &mut Context<'_>) -> Taken;

    fn work(self: Pin<&mut Self>, task: Position) -> Pin<&mut dyn Work<LocalError>>;

    fn failures(self: Pin<&mut Self>) -> &mut dyn FailureQueue;

    /// Moves a task's value out of its slot.
    fn keep_value(self: Pin<&mut Self>, _task: Position) {}

    /// Moves the futures in `slots`, which ascend, to the first slots, and frees the rest.
    fn compact(self: Pin<&mut Self>, _slots: &[usize]) {}

    /// How many futures exist and have not been taken.
    fn queued(&self) -> usize {
        0
    }

    /// Drops those of these tasks that are still queued, and takes them off the list.
    fn drop_queued(self: Pin<&mut Self>, _indices: &mut Vec<usize>) {}

    /// Accepts no more work, and lists the futures that exist but have not been taken. Those are
    /// still taken, only to be dropped.
    fn close(self: Pin<&mut Self>) -> Vec<TaskInfo> {
        Vec::new()
    }

    /// Whether a call that was stopped has left some of its input unread.
    fn has_input_left(&self) -> bool {
        false
    }

    fn drop_input(self: Pin<&mut Self>) {}
}

pub(super) trait PlanOutput {
    type Output;

    /// For a call that has succeeded.
    fn take_values(self: Pin<&mut Self>) -> Self::Output;
}

/// Futures of one type. Each slot's memory is used again by the next future.
pub(super) struct Boxes<F, T>(Vec<Pin<Box<Slot<F, T>>>>);

impl<F, T> Boxes<F, T> {
    pub(super) fn new() -> Self {
        Self(Vec::new())
    }

    /// Slots are added as they are first asked for.
    pub(super) fn get(&mut self, slot: usize) -> Pin<&mut Slot<F, T>> {
        if slot == self.0.len() {
            self.add();
        }
        self.0[slot].as_mut()
    }

    #[cold]
    fn add(&mut self) {
        self.0.reserve(if self.0.is_empty() { 8 } else { 1 });
        self.0.push(Box::pin(Slot::new()));
    }

    pub(super) fn compact(&mut self, slots: &[usize]) {
        compact(&mut self.0, slots);
    }
}

/// Keeps only the elements at `slots`, which ascend.
pub(super) fn compact<T>(all: &mut Vec<T>, slots: &[usize]) {
    for (new, &old) in slots.iter().enumerate() {
        all.swap(new, old);
    }
    all.truncate(slots.len());
    all.shrink_to_fit();
}
