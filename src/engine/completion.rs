//! Where a task leaves its value and its result for its `TaskHandle`.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use pin_project_lite::pin_project;

use super::task::{TaskBody, TaskWork};
use crate::base::TaskId;
use crate::base::shim::{Mutex, MutexGuard};
use crate::ctx::Cancelled;
use crate::work::{HoldsValue, Outcome, Slot, Values, Work};

/// `V` is the room for the value. Dropping this never drops a value: the handle does.
pub(crate) struct Completion<V: ?Sized = dyn Send>(Mutex<CompletionState<V>>);

pub(crate) struct CompletionState<V: ?Sized> {
    /// Set under the group's lock, so that a handle is finished when its group's wait returns.
    pub(crate) result: Option<Result<(), Cancelled>>,
    pub(crate) handle: Option<Waker>,
    pub(crate) has_handle: bool,
    pub(crate) value: V,
}

impl<U> Completion<Option<U>> {
    /// Drops the value, after the lock, if the handle has gone.
    fn leave_value(&self, mut value: Option<U>) {
        let mut state = self.lock();
        if state.has_handle {
            std::mem::swap(&mut state.value, &mut value);
        }
    }
}

impl<V: ?Sized> Completion<V> {
    pub(crate) fn lock(&self) -> MutexGuard<'_, CompletionState<V>> {
        self.0.lock()
    }

    /// Returns the waker that is to be woken once the group's lock is released.
    pub(super) fn finish(&self, result: Result<(), Cancelled>) -> Option<Waker> {
        let mut state = self.lock();
        state.result = Some(result);
        state.handle.take()
    }
}

pin_project! {
    /// Work whose value goes to a handle, or is dropped inside the task if the handle has gone. To
    /// its group it has returned `()`.
    pub(crate) struct ToHandle<W, U> {
        // `None` once the task has ended.
        completion: Option<Arc<Completion<Option<U>>>>,
        #[pin]
        work: W,
    }
}

impl<W: Default, U> Default for ToHandle<W, U> {
    fn default() -> Self {
        let (completion, work) = (None, W::default());
        Self { completion, work }
    }
}

impl<F, U> ToHandle<Slot<F, U>, U> {
    pub(crate) fn plain(future: F) -> Pin<Box<TaskBody<Self>>> {
        let mut body = TaskBody::<Self>::empty();
        body.as_mut().work().project().work.fill(|| future);
        body
    }
}

impl<W, U> ToHandle<W, U> {
    pub(crate) fn body(work: W) -> Pin<Box<TaskBody<Self>>> {
        let completion = None;
        TaskBody::of(Self { completion, work })
    }

    pub(crate) fn add_completion(self: Pin<&mut Self>) -> Arc<Completion<Option<U>>> {
        let completion = Arc::new(Completion(Mutex::new(CompletionState {
            result: None,
            handle: None,
            has_handle: true,
            value: None,
        })));
        Arc::clone(self.project().completion.insert(completion))
    }
}

impl<W: Work + HoldsValue<U>, U> Work for ToHandle<W, U> {
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome> {
        let mut this = self.project();
        let outcome = ready!(this.work.as_mut().poll(cx));
        if let Some(completion) = this.completion {
            completion.leave_value(this.work.take_value());
        }
        Poll::Ready(outcome)
    }

    fn clear(self: Pin<&mut Self>) {
        self.project().work.clear();
    }
}

impl<W: Work + HoldsValue<U>, U: Send + 'static> TaskWork for ToHandle<W, U> {
    fn move_value(self: Pin<&mut Self>, id: TaskId, values: &mut Values) {
        values.push(id, ());
    }

    fn completion(self: Pin<&mut Self>) -> Option<Arc<Completion>> {
        Some(self.project().completion.take()?)
    }
}
