//! What a task's handle waits for: the end of the task, and of the groups that it dropped.

use std::task::{Context, Poll, Waker};

use crate::ctx::Cancelled;
use crate::shim::Mutex;

/// `V` is where the task leaves its value. Dropping this never drops one: the handle does.
pub(crate) struct Completion<V: ?Sized = dyn Send + Sync> {
    pub(crate) progress: TaskResult,
    pub(crate) value: V,
}

/// Changed under the group's lock, so that a handle is finished when its group's wait returns.
#[derive(Default)]
pub(crate) struct TaskResult(Mutex<CompletionState>);

#[derive(Default)]
struct CompletionState {
    result: Option<Result<(), Cancelled>>,
    handle: Option<Waker>,
}

impl<V> Completion<V> {
    pub(crate) fn new(value: V) -> Self {
        let progress = TaskResult::default();
        Self { progress, value }
    }
}

impl TaskResult {
    /// Returns the waker that is to be woken once the group's lock is released.
    pub(super) fn finish(&self, result: Result<(), Cancelled>) -> Option<Waker> {
        let mut state = self.0.lock();
        state.result = Some(result);
        state.handle.take()
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.0.lock().result.is_some()
    }

    pub(crate) fn poll(&self, cx: &Context<'_>) -> Poll<Result<(), Cancelled>> {
        let mut waker = Some(cx.waker().clone());
        let mut state = self.0.lock();
        if let Some(result) = &state.result {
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
