//! The future that tokio runs for every task. A spawn puts the user's future in a box, and from there
//! on no code is generic.

use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use pin_project_lite::pin_project;
use tracing::Span;

use super::admit::{Launch, Launched, NewTask};
use super::blocking::run_blocking;
use super::completion::Completion;
use super::graceful::Graceful;
use super::live_tasks::{TaskKey, TaskKind};
use super::owner::Owner;
use super::polling::PollingTask;
use super::running::{Piece, PieceId};
use super::state::Group;
use crate::base::shim::Handle;
use crate::base::{ConsoleName, TaskId, catch_and_log};
use crate::ctx::Ctx;
use crate::time::Timer;
use crate::work::{Deferred, HoldsValue, Maker, Outcome, Slot, TimeLimit, Values, Work};

pub(crate) type SendBody = Pin<Box<dyn AnyTaskBody + Send>>;
pub(crate) type LocalBody = Pin<Box<dyn AnyTaskBody>>;

/// The work of a task, whose value its group keeps.
pub(crate) trait TaskWork: Work {
    /// This only moves the value, so it may be called under the group's lock.
    fn move_value(self: Pin<&mut Self>, id: TaskId, values: &mut Values);

    /// Takes what the task's handle waits for, if it has one.
    fn completion(self: Pin<&mut Self>) -> Option<Arc<Completion>> {
        None
    }
}

pub(crate) trait AnyTaskBody {
    fn parts(self: Pin<&mut Self>) -> (&mut Header, Pin<&mut dyn Work>);

    /// The same work. Rust 1.85 cannot turn one of the two into the other.
    fn task_work(self: Pin<&mut Self>) -> Pin<&mut (dyn TaskWork + 'static)>;
}

pin_project! {
    /// The header is in here, so that what tokio gets fits its smallest task cell.
    #[derive(Default)]
    pub(crate) struct TaskBody<W> {
        header: Header,
        #[pin]
        work: W,
    }
}

impl<W> TaskBody<W> {
    pub(crate) fn of(work: W) -> Pin<Box<Self>> {
        let header = Header::default();
        Box::pin(Self { header, work })
    }

    /// For work that is filled in afterwards. `Box::pin` would build it on the stack and copy it.
    pub(crate) fn empty() -> Pin<Box<Self>>
    where
        W: Default,
    {
        Box::into_pin(Box::default())
    }

    pub(crate) fn work(self: Pin<&mut Self>) -> Pin<&mut W> {
        self.project().work
    }
}

impl<F: Future<Output = Result<T, E>>, T, E> TaskBody<Slot<F, T>> {
    pub(crate) fn plain(future: F) -> Pin<Box<Self>> {
        Box::pin(Self {
            header: Header::default(),
            work: Slot::Running { future },
        })
    }
}

impl<W: TaskWork + 'static> AnyTaskBody for TaskBody<W> {
    fn parts(self: Pin<&mut Self>) -> (&mut Header, Pin<&mut dyn Work>) {
        let this = self.project();
        (this.header, this.work)
    }

    fn task_work(self: Pin<&mut Self>) -> Pin<&mut (dyn TaskWork + 'static)> {
        self.project().work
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
pub(crate) struct FromCtx<M>(pub(crate) Option<M>);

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

/// Calls its group's `finish` once, when it ends or is dropped.
pub(super) struct Task<B: AnyTaskBody + ?Sized = dyn AnyTaskBody + Send> {
    /// `None` once the task has finished, and while it is the running piece's owner.
    group: Option<Arc<Group>>,
    body: Pin<Box<B>>,
}

/// What a task keeps beside its future.
#[derive(Default)]
pub(crate) struct Header {
    key: TaskKey,
    kind: TaskKind,
    has_started: bool,
    span: Option<Arc<Span>>,
    /// A plain task needs none, unless it has a timeout, asks for its context or makes an owner.
    state: Option<Box<RunState>>,
}

#[derive(Default)]
struct RunState {
    piece: Piece,
    dropped_at: DroppedAt,
    timer: Timer,
}

/// What makes a task drop its own future.
enum DroppedAt {
    Timeout(Option<TimeLimit>),
    EndOfGrace(Graceful),
}

impl Default for DroppedAt {
    fn default() -> Self {
        Self::Timeout(None)
    }
}

impl Group {
    #[track_caller]
    pub(crate) fn spawn(
        self: &Arc<Self>,
        new: NewTask,
        body: SendBody,
    ) -> Option<(TaskKey, TaskId)> {
        self.admit(new, TaskKind::Plain, Task::assembler(self, body))
    }

    #[track_caller]
    pub(crate) fn spawn_graceful(
        self: &Arc<Self>,
        new: NewTask,
        grace: Duration,
        mut body: SendBody,
    ) -> Option<(TaskKey, TaskId)> {
        body.as_mut().parts().0.state = Some(Box::new(RunState {
            dropped_at: DroppedAt::EndOfGrace(Graceful::new(grace)),
            ..RunState::default()
        }));
        let new = NewTask { grace, ..new };
        self.admit(new, TaskKind::Graceful, Task::assembler(self, body))
    }

    /// Spawns a worker, in the current span or in none.
    pub(crate) fn spawn_worker(self: &Arc<Self>, is_in_span: bool, body: SendBody) {
        let span = is_in_span.then(|| self.first_span.or_current()).flatten();
        let assemble = Task::assembler_in(span, self, body);
        self.admit(NewTask::at(self.location), TaskKind::Worker, assemble);
    }
}

impl<B: AnyTaskBody + ?Sized> Task<B> {
    /// Does all that it can before the group's lock is taken, and returns the rest.
    pub(super) fn assembler(
        group: &Arc<Group>,
        body: Pin<Box<B>>,
    ) -> impl FnOnce(TaskKey, TaskKind) -> Self + use<B> {
        Self::assembler_in(group.first_span.or_current(), group, body)
    }

    fn assembler_in(
        span: Option<Arc<Span>>,
        group: &Arc<Group>,
        mut body: Pin<Box<B>>,
    ) -> impl FnOnce(TaskKey, TaskKind) -> Self + use<B> {
        let group = Some(Arc::clone(group));
        move |key, kind| {
            let (header, _) = body.as_mut().parts();
            (header.key, header.kind, header.span) = (key, kind, span);
            Self { group, body }
        }
    }

    /// Polls the task, or drops its future if there is no `cx`.
    fn step(&mut self, cx: Option<&mut Context<'_>>) -> Poll<()> {
        let (header, work) = self.body.as_mut().parts();
        let span = header.span.take();
        let entered = span.as_ref().map(|span| span.enter());
        let Poll::Ready(outcome) = header.step(&mut self.group, work, cx) else {
            drop(entered);
            header.span = span;
            return Poll::Pending;
        };
        // A stop signal may start a timer as it is dropped, or run wakers.
        if let Some(state) = header.state.take() {
            catch_and_log(|| drop(state));
        }
        let (key, kind) = (header.key, header.kind);
        let group = self.group.take().expect("a task ends once");
        if kind != TaskKind::Worker {
            // While the task is still live, so that it is among those that missed the deadline.
            group.ctx.expire_if_overdue();
        }
        group.finish(key, outcome, Some(self.body.as_mut().task_work()));
        Poll::Ready(())
    }
}

impl Header {
    fn step(
        &mut self,
        group: &mut Option<Arc<Group>>,
        work: Pin<&mut dyn Work>,
        mut cx: Option<&mut Context<'_>>,
    ) -> Poll<Outcome> {
        let own = group.as_ref().expect("polled after its end");
        if cx.is_some() && !std::mem::replace(&mut self.has_started, true) && !self.start(own) {
            cx = None;
        }
        if cx.is_none() && own.leaves_dropping_to_the_caller() {
            // The group has ended, so the task's context has been cancelled.
            return Poll::Ready(Outcome::Stopped.after_cleanup(|| work.clear()));
        }
        let _polling = PollingTask::begin(own, self.key);
        let mut owner = group.take().map(Owner::Group).unwrap_or_default();
        let polled = self.step_as_piece(&mut owner, work, cx);
        *group = owner.into_group();
        polled
    }

    /// Begins to keep the task's time. Returns `false` if it is too late to start.
    fn start(&mut self, group: &Group) -> bool {
        if self.kind != TaskKind::Worker && group.ctx.expire_if_too_late_to_start() {
            return false;
        }
        if let (TaskKind::Plain, Some(timeout)) = (self.kind, group.settings.task_timeout) {
            let state = self.state.insert(Box::default());
            let limit = TimeLimit::start(timeout);
            state.dropped_at = DroppedAt::Timeout(limit);
            state.piece.deadline = limit.map(|limit| limit.deadline);
        }
        true
    }

    fn step_as_piece(
        &mut self,
        owner: &mut Owner,
        work: Pin<&mut dyn Work>,
        cx: Option<&mut Context<'_>>,
    ) -> Poll<Outcome> {
        let id = PieceId::task(self.key);
        if let Some(state) = self.state.as_deref_mut() {
            let (piece, timer) = (&mut state.piece, &mut state.timer);
            piece.id = id;
            return match (cx, &mut state.dropped_at) {
                (None, _) => Poll::Ready(owner.stop(piece, work)),
                (Some(cx), DroppedAt::Timeout(limit)) => {
                    owner.poll_timed(piece, work, *limit, timer, cx)
                }
                (Some(cx), DroppedAt::EndOfGrace(task)) => task.poll(owner, piece, work, timer, cx),
            };
        }
        let mut piece = Piece::new(id);
        let polled = match cx {
            None => Poll::Ready(owner.stop(&mut piece, work)),
            Some(cx) if self.kind == TaskKind::Blocking => {
                owner.poll(&mut piece, work, |work| run_blocking(work, cx))
            }
            Some(cx) => owner.poll(&mut piece, work, |work| work.poll(cx)),
        };
        if let (ctx @ Some(_), node) | (ctx, node @ Some(_)) = (piece.ctx, piece.node) {
            let kept = &mut self.state.insert(Box::default()).piece;
            (kept.ctx, kept.node) = (ctx, node);
        }
        polled
    }
}

impl<B: AnyTaskBody + ?Sized> Future for Task<B> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.step(Some(cx))
    }
}

impl<B: AnyTaskBody + ?Sized> Drop for Task<B> {
    fn drop(&mut self) {
        if self.group.is_some() {
            _ = self.step(None);
        }
    }
}

impl Launch for Task {
    #[inline(always)]
    fn launch(mut self, runtime: Option<&Handle>) -> Launched {
        Launched::Task(self.console_name().spawn(runtime, self))
    }
}

impl Task {
    pub(super) fn console_name(&mut self) -> ConsoleName {
        ConsoleName::new(|| {
            let group = self.group.as_ref().expect("it has not started");
            group.name_for_console(self.body.as_mut().parts().0.key)
        })
    }
}
