//! A pool's worker task.

use std::fmt::Debug;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::sync::oneshot;
use tokio::task::coop;

use super::abandoned::Dropping;
use super::queue::Queue;
use super::ticket::Reply;
use crate::error::{Error, ErrorKind, Stop, Unseen, catch, quietly};
use crate::task::{Name, TaskInfo};
use crate::work::{Outcome, Runner};

/// How a worker does a job.
pub(super) trait Handler<J, T, E>: Send + Sync + 'static {
    type State: Send + 'static;

    /// Makes the state first, if there is none.
    fn handle(
        &self,
        state: &mut Option<Self::State>,
        job: J,
    ) -> impl Future<Output = Result<T, E>> + Send;
}

pub(super) struct Stateless<H>(pub(super) H);

impl<J: Send, T, E, H, F> Handler<J, T, E> for Stateless<H>
where
    H: Fn(J) -> F + Send + Sync + 'static,
    F: Future<Output = Result<T, E>> + Send,
{
    type State = ();

    async fn handle(&self, _: &mut Option<()>, job: J) -> Result<T, E> {
        (self.0)(job).await
    }
}

pub(super) struct Stateful<I, H> {
    pub(super) init: I,
    pub(super) handler: H,
}

impl<J: Send, T, E, S, I, F, H> Handler<J, T, E> for Stateful<I, H>
where
    S: Send + 'static,
    I: Fn() -> F + Send + Sync + 'static,
    F: Future<Output = Result<S, E>> + Send,
    H: for<'a> Fn(&'a mut S, J) -> BoxFuture<'a, Result<T, E>> + Send + Sync + 'static,
{
    type State = S;

    async fn handle(&self, kept: &mut Option<S>, job: J) -> Result<T, E> {
        let state = match kept {
            Some(state) => state,
            None => {
                let state = (self.init)().await?;
                kept.insert(state)
            }
        };
        (self.handler)(state, job).await
    }
}

pub(super) struct Worker<J, T, E, H> {
    pub(super) number: usize,
    pub(super) queue: Arc<Queue<J, T, E>>,
    pub(super) handler: Arc<H>,
    pub(super) pool_name: Option<Name>,
    pub(super) job_timeout: Option<Duration>,
}

/// Tells the ticket why, if its job is dropped before its end.
struct Unanswered<'a, J, T, E> {
    reply: Option<oneshot::Sender<Reply<T, E>>>,
    queue: &'a Queue<J, T, E>,
}

impl<J, T, E> Drop for Unanswered<'_, J, T, E> {
    fn drop(&mut self) {
        if let Some(reply) = self.reply.take() {
            _ = reply.send(Reply::Stopped(self.queue.cause(), Dropping::default()));
        }
    }
}

impl<J, T, E: Debug + 'static, H: Handler<J, T, E>> Worker<J, T, E, H> {
    pub(super) async fn run<Never>(self) -> Outcome<(), Never> {
        let (queue, pool) = (&*self.queue, &self.queue.pool);
        let mut runner = Runner::new(self.job_timeout);
        let mut state = None;
        // An abort only takes effect at a yield, which always-ready jobs never come to.
        while pool.marked().is_none() {
            let Some(job) = poll_fn(|cx| queue.poll_job(self.number, cx)).await else {
                break;
            };
            let (info, span) = (&job.info, &job.span);
            let reply = Some(job.reply);
            let mut unanswered = Unanswered { reply, queue };
            if pool.may_be_too_late_to_start() {
                // The other workers' jobs may be ready, and get their last turn first.
                tokio::task::yield_now().await;
                if pool.is_too_late_to_start() {
                    span.in_scope(|| drop(job.input));
                    return Outcome::Stopped;
                }
            }
            let outcome = {
                let mut slot = pin!(Some(self.handler.handle(&mut state, job.input)));
                poll_fn(|cx| span.in_scope(|| runner.poll(slot.as_mut(), cx))).await
            };
            pool.has_missed_deadline();
            let answer = match outcome.unless_echo(|| Stop::of(pool)) {
                Outcome::Value(value) => Reply::Value(value),
                Outcome::Failure(error) => span.in_scope(|| self.fail(error, info, &mut state)),
                Outcome::Stopped | Outcome::Reported => return Outcome::Stopped,
            };
            // First, so that whoever sees the result also finds room for another job.
            queue.finish(self.number);
            if let Some(Err(unwanted)) = unanswered.reply.take().map(|reply| reply.send(answer)) {
                span.in_scope(|| quietly(|| drop(unwanted)));
            }
            drop(job.span);
            coop::consume_budget().await;
        }
        Outcome::Value(())
    }

    fn fail(
        &self,
        mut error: Error<E>,
        job: &TaskInfo,
        state: &mut Option<H::State>,
    ) -> Reply<T, E> {
        // The job was cut short, and may have left the state half changed.
        if error.kind() != ErrorKind::Failed {
            if let Err(panic) = catch(|| drop(state.take())) {
                error = error.followed_by([Error::panicked(panic)]);
            }
        }
        let error = error.in_task(job.clone()).in_group(self.pool_name.as_ref());
        error.log_occurred();
        Reply::Failure(Unseen::new(error))
    }
}
