//! What a task's handle waits for: the end of the task, and of the groups that it dropped.

use std::task::{Context, Poll, Waker};

use crate::ctx::Cancelled;
use crate::shim::Mutex;

/// `V` is where the task leaves its value. Dropping this never drops one: the handle does.
pub(crate) struct Completion<V: ?Sized = dyn Send + Sync> {
    pub(crate) progress: Progress,
    pub(crate) value: V,
}

/// Changed under the group's lock, so that a handle is finished when its group's wait returns.
#[derive(Default)]
pub(crate) struct Progress(Mutex<State>);

#[derive(Default)]
struct State {
    /// Set when the task ends.
    result: Option<Result<(), Cancelled>>,
    dropped_groups: usize,
    handle: Option<Waker>,
}

impl State {
    fn result(&self) -> Option<&Result<(), Cancelled>> {
        self.result.as_ref().filter(|_| self.dropped_groups == 0)
    }

    fn waker_if_finished(&mut self) -> Option<Waker> {
        self.result()?;
        self.handle.take()
    }
}

impl<V> Completion<V> {
    pub(crate) fn new(value: V) -> Self {
        let progress = Progress::default();
        Self { progress, value }
    }
}

/// The changes return the waker that is to be woken once the group's lock is released.
impl Progress {
    pub(super) fn task_ended(&self, result: Result<(), Cancelled>) -> Option<Waker> {
        let mut state = self.0.lock();
        state.result = Some(result);
        state.waker_if_finished()
    }

    pub(super) fn group_dropped(&self) {
        self.0.lock().dropped_groups += 1;
    }

    pub(super) fn dropped_group_ended(&self) -> Option<Waker> {
        let mut state = self.0.lock();
        state.dropped_groups -= 1;
        state.waker_if_finished()
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.0.lock().result().is_some()
    }

    pub(crate) fn poll(&self, cx: &Context<'_>) -> Poll<Result<(), Cancelled>> {
        let mut waker = Some(cx.waker().clone());
        let mut state = self.0.lock();
        if let Some(result) = state.result() {
            return Poll::Ready(result.clone());
        }
        std::mem::swap(&mut state.handle, &mut waker);
        Poll::Pending
    }

    /// A waker must not keep its task in memory once the handle has gone.
    pub(crate) fn forget_waker(&self) {
        let _waker = self.0.lock().handle.take();
    }
}
