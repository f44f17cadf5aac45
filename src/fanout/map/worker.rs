//! A map's worker task, which runs one item after another.

use std::fmt::Debug;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use pin_project_lite::pin_project;
use tokio::task::coop;

use super::queue::WorkQueue;
use crate::ctx::Ctx;
use crate::error::{Error, Stop, Unseen};
use crate::group::Spawner;
use crate::work::{Outcome, Runner};

/// Who takes a map's results.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Consumer {
    /// A future that only wants to know that every item is done.
    Count,
    /// A future that wants the values at the end.
    Future,
    /// A stream, which wants each result as it comes.
    Stream,
}

/// What the driver and all its workers share.
pub(super) struct Workers<I, U, E, F> {
    pub(super) queue: Arc<WorkQueue<I, U, E>>,
    pub(super) work: F,
    pub(super) group: Spawner<(), E>,
    /// The group's, one pointer nearer.
    pub(super) ctx: Ctx,
    pub(super) task_timeout: Option<Duration>,
    /// Failures go to the consumer one by one, instead of to the group.
    pub(super) yields_failures: bool,
    pub(super) consumer: Consumer,
}

pin_project! {
    pub(super) struct Worker<I, U, E, F, Fut> {
        #[pin]
        running: Option<Fut>,
        // The index of the item that is running.
        index: usize,
        runner: Runner,
        number: usize,
        shared: Arc<Workers<I, U, E, F>>,
    }
}

impl<I, U, E, F, Fut> Worker<I, U, E, F, Fut> {
    pub(super) fn new(shared: Arc<Workers<I, U, E, F>>, number: usize) -> Self {
        Self {
            running: None,
            index: 0,
            runner: Runner::new(shared.task_timeout),
            number,
            shared,
        }
    }
}

impl<I, U, E, F, Fut> Future for Worker<I, U, E, F, Fut>
where
    E: Debug + Send + 'static,
    F: Fn(I) -> Fut,
    Fut: Future<Output = Result<U, E>>,
{
    type Output = Outcome<(), E>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Outcome<(), E>> {
        let mut this = self.project();
        let (shared, number) = (&**this.shared, *this.number);
        let ctx = &shared.ctx;
        let (mut next, mut is_known_in_time) = (None, false);
        loop {
            let mut made = Ok(());
            if this.running.is_none() {
                // An abort only takes effect at a yield, which always-ready items never come to.
                if next.is_none() && ctx.marked().is_none() {
                    if !is_known_in_time && ctx.is_too_late_to_start() {
                        return Poll::Ready(Outcome::Value(()));
                    }
                    next = ready!(shared.queue.poll_item(number, cx));
                }
                let Some((index, item)) = next.take() else {
                    return Poll::Ready(Outcome::Value(()));
                };
                *this.index = index;
                made = (this.runner).make(this.running.as_mut(), || (shared.work)(item));
            }
            let outcome = match made {
                Ok(()) => ready!(this.runner.poll(this.running.as_mut(), cx)),
                Err(panic) => Outcome::Failure(panic),
            };
            // With the item still in hand, so that a late one is among those that missed the
            // deadline. This one look at the clock also serves the start of the next.
            is_known_in_time = !ctx.may_be_too_late_to_start();
            if !is_known_in_time {
                ctx.has_missed_deadline();
            }
            let result = match outcome.unless_echo(|| Stop::of(ctx)) {
                Outcome::Value(value) => Some(Ok(value)),
                Outcome::Failure(error) => {
                    is_known_in_time = false;
                    shared.fail(*this.index, error).map(Err)
                }
                Outcome::Stopped | Outcome::Reported => return Poll::Ready(Outcome::Stopped),
            };
            let result = (shared.consumer != Consumer::Count).then_some((*this.index, result));
            // A worker that is about to yield leaves the next item to one that is not.
            let budget = coop::poll_proceed(cx).map(|budget| budget.made_progress());
            let wants_more = budget.is_ready() && is_known_in_time && ctx.marked().is_none();
            next = shared.queue.hand_in(number, result, wants_more);
            ready!(budget);
        }
    }
}

impl<I, U, E: Debug + Send + 'static, F> Workers<I, U, E, F> {
    /// Applies the group's policy. Returns the failure if it is the consumer's to see.
    #[cold]
    fn fail(&self, index: usize, error: Error<E>) -> Option<Unseen<E>> {
        let error = error.in_task(self.queue.item(index));
        let error = self.group.settings().apply_policy(error)?;
        if self.yields_failures {
            return Some(Unseen::new(error));
        }
        self.group.keep(error);
        None
    }
}
