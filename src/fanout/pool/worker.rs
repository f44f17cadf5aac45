//! A pool's worker task.

use std::fmt::Debug;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use tokio::task::coop;
use tracing::Instrument;

use super::queue::{Job, Queue};
use crate::error::{Error, ErrorKind, Unseen, catch, quietly};
use crate::group::{TimeLimit, poll_guarded};
use crate::task::Name;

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
    pub(super) queue: Arc<Queue<J, T, E>>,
    pub(super) handler: Arc<H>,
    pub(super) pool_name: Option<Name>,
    pub(super) job_timeout: Option<Duration>,
}

impl<J, T, E: Debug + 'static, H: Handler<J, T, E>> Worker<J, T, E, H> {
    pub(super) async fn run(self) {
        let mut limit = self.job_timeout.map(TimeLimit::new);
        let mut state = None;
        // An abort only takes effect at a yield, which always-ready jobs never come to.
        while self.queue.pool.marked().is_none() {
            let Some(Job {
                input,
                info,
                span,
                reply,
            }) = self.queue.pop().await
            else {
                return;
            };
            let id = info.id();
            let job = async {
                let result = {
                    let mut slot = pin!(Some(self.handler.handle(&mut state, input)));
                    poll_fn(|cx| poll_guarded(slot.as_mut(), limit.as_mut(), cx)).await
                };
                let result = result.map_err(|mut error| {
                    // The job was cut short, and may have left the state half changed.
                    if error.kind() != ErrorKind::Failed {
                        if let Err(panic) = catch(|| drop(state.take())) {
                            error = error.followed_by([Error::panicked(panic)]);
                        }
                    }
                    let error = error.in_task(info).in_group(self.pool_name.as_ref());
                    error.log_occurred();
                    Unseen::new(error)
                });
                // First, so that whoever sees the result also finds room for another job.
                self.queue.finish(id);
                quietly(|| drop(reply.send(result)));
            };
            job.instrument(span).await;
            coop::consume_budget().await;
        }
    }
}
