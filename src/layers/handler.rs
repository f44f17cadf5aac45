//! Running one request's handler: under its context, within its deadline, and in its group.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http::{Method, Request, Uri};
use pin_project_lite::pin_project;

use super::refusal::Refusal;
use crate::ctx::{Ctx, with_ctx};
use crate::error::quietly;
use crate::group::{ExternalSpawner, ExternalTask};
use crate::shim::Instant;
use crate::task::Name;
use crate::time::Timer;
use crate::work::TimeLimit;

/// A request as a task of a group.
pub(super) struct Membership {
    task: ExternalTask,
    method: Method,
    uri: Uri,
}

impl Membership {
    pub(super) fn new<B>(group: &ExternalSpawner, request: &Request<B>) -> Option<Box<Self>> {
        let (method, uri) = (request.method().clone(), request.uri().clone());
        // Not the query, which often holds secrets.
        let task = group.admit(Name::new([method.as_str(), uri.path()].join(" ")))?;
        Some(Box::new(Self { task, method, uri }))
    }
}

/// What the handler's code runs in. Dropping it cancels a handler that has not ended.
struct Surroundings {
    /// `None` while it is current, and once the handler has ended.
    ctx: Option<Ctx>,
    membership: Option<Box<Membership>>,
}

impl Surroundings {
    fn enter<R>(&mut self, code: impl FnOnce() -> R) -> R {
        let code = || with_ctx(&mut self.ctx, code);
        match &self.membership {
            Some(membership) => membership.task.run(code),
            None => code(),
        }
    }

    fn ctx(&self) -> &Ctx {
        self.ctx.as_ref().expect("polled after its end")
    }

    /// Waits for a slot in the group.
    fn poll_start(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Refusal>> {
        if let Some(membership) = &mut self.membership {
            if !ready!(membership.task.poll_turn(cx)) {
                return Poll::Ready(Err(Refusal::Stopping));
            }
        }
        Poll::Ready(match self.ctx().has_missed_deadline() {
            true => Err(Refusal::TimedOut),
            false => Ok(()),
        })
    }

    fn cancel(&self) {
        if let Some(ctx) = &self.ctx {
            quietly(|| ctx.cancel_with("the request was dropped"));
        }
    }

    fn log_overrun(&self) {
        if let Some(Membership { method, uri, .. }) = self.membership.as_deref() {
            let (method, path) = (method.as_str(), uri.path());
            quietly(|| tracing::warn!(method, path, "request overran its grace"));
        }
    }
}

impl Drop for Surroundings {
    fn drop(&mut self) {
        self.cancel();
    }
}

pin_project! {
    pub(super) struct Handler<F> {
        // `None` once it has ended.
        #[pin]
        future: Option<F>,
        surroundings: Surroundings,
        limit: Option<TimeLimit>,
        // Not the context's timer, since a handler that cancels its context still has a deadline.
        timer: Timer,
        has_started: bool,
    }

    impl<F> PinnedDrop for Handler<F> {
        fn drop(this: Pin<&mut Self>) {
            if this.future.is_some() {
                this.surroundings.cancel();
                this.end();
            }
        }
    }
}

impl<F> Handler<F> {
    /// `call` makes the handler's future from its context.
    pub(super) fn new(
        now: Instant,
        deadline: Option<Instant>,
        membership: Option<Box<Membership>>,
        call: impl FnOnce(Ctx) -> F,
    ) -> Self {
        // Not a child of the group's context, because it has to stay intact during the grace.
        let ctx = Ctx::until(None, deadline, now);
        let mut surroundings = Surroundings {
            ctx: Some(ctx.clone()),
            membership,
        };
        let limit = deadline.map(|deadline| TimeLimit {
            duration: deadline - now,
            deadline,
        });
        Self {
            future: Some(surroundings.enter(|| call(ctx))),
            surroundings,
            limit,
            timer: Timer::new(),
            has_started: false,
        }
    }

    /// Drops the future, and then leaves the group.
    fn end(self: Pin<&mut Self>) {
        let mut this = self.project();
        let surroundings = this.surroundings;
        surroundings.enter(|| quietly(|| this.future.set(None)));
        surroundings.ctx = None;
        surroundings.membership = None;
    }
}

impl<F: Future> Handler<F> {
    /// An output that comes after the deadline, and that `may_be_echo` of it, counts as a timeout.
    pub(super) fn poll(
        mut self: Pin<&mut Self>,
        may_be_echo: impl FnOnce(&F::Output) -> bool,
        cx: &mut Context<'_>,
    ) -> Poll<Result<F::Output, Refusal>> {
        let this = self.as_mut().project();
        let (surroundings, own_limit) = (this.surroundings, *this.limit);
        let future = this.future.as_pin_mut().expect("polled after its end");
        let grace = (surroundings.membership.as_mut())
            .and_then(|membership| membership.task.poll_grace(cx))
            .filter(|grace| own_limit.is_none_or(|own| grace.deadline < own.deadline));
        let is_overdue = || own_limit.is_some_and(|own| own.deadline <= Instant::now());

        let work = |cx: &mut Context<'_>| {
            if !*this.has_started {
                ready!(surroundings.poll_start(cx))?;
                *this.has_started = true;
            }
            surroundings.enter(|| match ready!(future.poll(cx)) {
                output if may_be_echo(&output) && is_overdue() => {
                    Poll::Ready(Err(Refusal::TimedOut))
                }
                output => Poll::Ready(Ok(output)),
            })
        };
        let polled = TimeLimit::poll_within(grace.or(own_limit), this.timer, cx, work);
        let result = match ready!(polled) {
            Some(result) => result,
            None if grace.is_none() => Err(Refusal::TimedOut),
            None => {
                surroundings.log_overrun();
                Err(Refusal::Stopping)
            }
        };
        match result {
            Ok(_) => {}
            Err(Refusal::TimedOut) => surroundings.ctx().expire(),
            Err(_) => surroundings.ctx().cancel_with("the server is stopping"),
        }
        self.end();
        Poll::Ready(result)
    }
}
