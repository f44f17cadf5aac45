//! The box that a spawn puts its future in. From here on, no code is generic.

use std::fmt::Debug;
use std::pin::Pin;

use pin_project_lite::pin_project;

use super::task::Header;
use crate::ctx::Ctx;
use crate::task::TaskId;
use crate::work::{Deferred, Maker, Slot, Values, Work};

pub(crate) type SendBody = Pin<Box<dyn AnyTaskBody + Send>>;
pub(crate) type LocalBody = Pin<Box<dyn AnyTaskBody>>;

/// The work of a task, whose value its group keeps.
pub(crate) trait TaskWork: Work {
    /// This only moves the value, so it may be called under the group's lock.
    fn move_value(self: Pin<&mut Self>, id: TaskId, values: &mut Values);
}

pub(crate) trait AnyTaskBody {
    fn parts(self: Pin<&mut Self>) -> (&mut Header, Pin<&mut dyn Work>);

    fn move_value(self: Pin<&mut Self>, id: TaskId, values: &mut Values);
}

pin_project! {
    /// The header is in here, so that what tokio gets fits its smallest task cell.
    pub(crate) struct TaskBody<W> {
        header: Header,
        #[pin]
        work: W,
    }
}

impl<W> TaskBody<W> {
    pub(crate) fn of(work: W) -> Pin<Box<Self>> {
        let header = Header::NEW;
        Box::pin(Self { header, work })
    }
}

impl<F: Future<Output = Result<T, E>>, T, E> TaskBody<Slot<F, T>> {
    pub(crate) fn plain(future: F) -> Pin<Box<Self>> {
        Box::pin(Self {
            header: Header::NEW,
            work: Slot::Running { future },
        })
    }
}

impl<W: TaskWork> AnyTaskBody for TaskBody<W> {
    fn parts(self: Pin<&mut Self>) -> (&mut Header, Pin<&mut dyn Work>) {
        let this = self.project();
        (this.header, this.work)
    }

    fn move_value(self: Pin<&mut Self>, id: TaskId, values: &mut Values) {
        self.project().work.move_value(id, values);
    }
}

impl<F, T, E> TaskWork for Slot<F, T>
where
    F: Future<Output = Result<T, E>>,
    T: Send + 'static,
    E: Debug + Send + 'static,
{
    fn move_value(self: Pin<&mut Self>, id: TaskId, values: &mut Values) {
        if let Some(value) = self.take_value() {
            values.push(id, value);
        }
    }
}

/// The closure of a graceful or blocking task, which is given the task's context.
pub(crate) struct FromCtx<M>(Option<M>);

impl<M: FnOnce(Ctx) -> F, F> Maker for FromCtx<M> {
    type Future = F;

    fn make(&mut self) -> Option<F> {
        Some(self.0.take()?(Ctx::current()))
    }

    fn clear(&mut self) {
        self.0 = None;
    }
}

impl<M: FnOnce(Ctx) -> F, F: Future<Output = Result<T, E>>, T, E>
    TaskBody<Deferred<FromCtx<M>, F, T>>
{
    pub(crate) fn from_ctx(make: M) -> Pin<Box<Self>> {
        Self::of(Deferred::new(FromCtx(Some(make))))
    }
}

impl<M: Maker<Future = F>, F, T> TaskWork for Deferred<M, F, T>
where
    Slot<F, T>: TaskWork,
{
    fn move_value(self: Pin<&mut Self>, id: TaskId, values: &mut Values) {
        self.slot().move_value(id, values);
    }
}
