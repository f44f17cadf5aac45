//! The part of a pool's worker that knows the types of its jobs.

use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Context;

use futures::future::BoxFuture;
use pin_project_lite::pin_project;
use tokio::sync::{Mutex, SemaphorePermit, oneshot};
use tracing::Span;

use super::intake::{Intake, QueuedJobs};
use super::ticket::{Dropping, Reply};
use crate::engine::SendBody;
use crate::error::LogOnDrop;
use crate::fanout::workers::{JobMaker, Jobs, QueueState, Runner, TakenJob};
use crate::work::{Deferred, Failure, HoldsValue, Work};

/// Makes the worker of a pool whose workers have no state.
pub(super) fn stateless<J, T, E, F>(
    handler: impl Fn(J) -> F + Send + Sync + 'static,
) -> impl Fn(&Arc<Intake>, Runner) -> SendBody
where
    J: Send + 'static,
    T: Send + 'static,
    E: Debug + Send + 'static,
    F: Future<Output = Result<T, E>> + Send + 'static,
{
    let handler = Arc::new(handler);
    move |intake, runner| {
        let handler = Arc::clone(&handler);
        PoolJobs::worker(intake, runner, move |job| handler(job), || {})
    }
}

/// Makes a worker that calls `init` whenever a job finds it without a state.
pub(super) fn stateful<J, T, E, S, F>(
    init: impl Fn() -> F + Send + Sync + 'static,
    handler: impl for<'a> Fn(&'a mut S, J) -> BoxFuture<'a, Result<T, E>> + Send + Sync + 'static,
) -> impl Fn(&Arc<Intake>, Runner) -> SendBody
where
    J: Send + 'static,
    T: Send + 'static,
    E: Debug + Send + 'static,
    S: Send + 'static,
    F: Future<Output = Result<S, E>> + Send + 'static,
{
    const IS_FREE: &str = "a worker has one job at a time";
    let closures = Arc::new((init, handler));
    move |intake, runner| {
        // The lock only lends the state to a job's future, which must not own it: the state has to
        // outlive a job that panics, since its own destructor may panic too.
        let (closures, state) = (Arc::clone(&closures), Arc::new(Mutex::new(None)));
        let same_state = Arc::clone(&state);
        let reset = move || *same_state.try_lock().expect(IS_FREE) = None;
        let handle = move |job| {
            let closures = Arc::clone(&closures);
            let mut kept = Arc::clone(&state).try_lock_owned().expect(IS_FREE);
            async move {
                let (init, handler) = &*closures;
                if kept.is_none() {
                    *kept = Some(init().await?);
                }
                handler(kept.as_mut().expect("it has just been made"), job).await
            }
        };
        PoolJobs::worker(intake, runner, handle, reset)
    }
}

pin_project! {
    struct PoolJobs<J, T, E, H, R, F> {
        #[pin]
        job: Deferred<JobMaker<H, J>, F, T>,
        failure: Option<LogOnDrop<E>>,
        span: Option<Span>,
        ticket: Unanswered<T, E>,
        belongs_to_caller: bool,
        has_room: bool,
        reset: R,
    }
}

/// Tells a ticket why, if its job is dropped before its end.
struct Unanswered<T, E> {
    reply: Option<oneshot::Sender<Reply<T, E>>>,
    intake: Arc<Intake>,
}

impl<T, E> Drop for Unanswered<T, E> {
    fn drop(&mut self) {
        if let Some(reply) = self.reply.take() {
            _ = reply.send(Reply::Stopped(self.intake.cause(), Dropping::default()));
        }
    }
}

impl<J, T, E, H: Fn(J) -> F, R, F> PoolJobs<J, T, E, H, R, F>
where
    Self: Jobs + 'static,
{
    fn worker(intake: &Arc<Intake>, runner: Runner, handle: H, reset: R) -> SendBody
    where
        F: Future<Output = Result<T, E>>,
    {
        let (input, reply, intake) = (None, None, Arc::clone(intake));
        runner.with(|| Self {
            job: Deferred::new(JobMaker { handle, input }),
            failure: None,
            span: None,
            ticket: Unanswered { reply, intake },
            belongs_to_caller: false,
            has_room: false,
            reset,
        })
    }
}

impl<J, T, E, H, R, F> Jobs for PoolJobs<J, T, E, H, R, F>
where
    J: Send + 'static,
    T: Send + 'static,
    E: Debug + Send + 'static,
    H: Fn(J) -> F + Send,
    R: Fn() + Send,
    F: Future<Output = Result<T, E>> + Send + 'static,
{
    fn take(self: Pin<&mut Self>, state: &mut QueueState) -> TakenJob {
        let next = state.backlog::<QueuedJobs<J, T, E>>().pop();
        let (this, (id, job)) = (self.project(), next.expect("the queue has counted it"));
        (this.job.maker().input, this.ticket.reply) = (Some(job.input), Some(job.reply));
        (*this.span, *this.belongs_to_caller) = (Some(job.span), job.belongs_to_caller);
        let take_room = || {
            this.ticket
                .intake
                .room
                .try_acquire()
                .map(SemaphorePermit::forget)
        };
        *this.has_room = !job.belongs_to_caller || take_room().is_ok();
        (id, job.location)
    }

    fn is_withdrawn(self: Pin<&mut Self>, cx: &mut Context<'_>) -> bool {
        let this = self.project();
        let reply = this
            .ticket
            .reply
            .as_mut()
            .filter(|_| *this.belongs_to_caller);
        // With the budget spent, `poll_closed` only asks for another turn.
        reply.is_some_and(|reply| reply.is_closed() || reply.poll_closed(cx).is_ready())
    }

    fn take_span(self: Pin<&mut Self>) -> Option<Span> {
        self.project().span.take()
    }

    fn work(self: Pin<&mut Self>) -> Pin<&mut dyn Work> {
        self.project().job
    }

    fn reset(self: Pin<&mut Self>) {
        (self.reset)();
    }

    fn fail(self: Pin<&mut Self>, error: Failure) {
        *self.project().failure = Some(LogOnDrop::new(error.typed()));
    }

    fn make_room(self: Pin<&mut Self>) {
        self.ticket
            .intake
            .room
            .add_permits(usize::from(self.has_room));
    }

    fn deliver(self: Pin<&mut Self>) {
        let this = self.project();
        let value = this.job.slot().take_value().map(Reply::Value);
        let answer = value.or_else(|| this.failure.take().map(Reply::Failure));
        if let Some((reply, answer)) = this.ticket.reply.take().zip(answer) {
            _ = reply.send(answer);
        }
    }
}
