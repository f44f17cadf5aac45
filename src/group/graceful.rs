//! The bodies of graceful and blocking tasks, which watch a context instead of being aborted.

use std::fmt::Debug;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::Outcome;
use super::guard::poll_to_end;
use super::roster::Key;
use super::shared::Shared;
use super::watchdog::Watch;
use crate::ctx::Ctx;
use crate::error::{Error, Reason, catch};
use crate::time::{Expiry, Timer};

pub(super) async fn run_gracefully<F, T, E>(
    group: Arc<Shared<T, E>>,
    key: Key,
    grace: Duration,
    make: impl FnOnce(Ctx) -> F,
) -> Outcome<T, E>
where
    F: Future<Output = Result<T, E>>,
    T: Send + 'static,
    E: Debug + Send + 'static,
{
    let mut watch = Watch::start(&group, key);
    let ctx = watch
        .as_ref()
        .map_or(&group.ctx, |watch| watch.ctx())
        .clone();
    // The task gets a child, so that cancelling it neither stops the group nor starts the grace.
    let own_ctx = ctx.child();
    // Made in place: moving the future here would keep room for it twice.
    let mut slot = pin!(None);
    if let Err(panic) = catch(|| slot.set(Some(make(own_ctx.clone())))) {
        return Watch::judge(watch, Outcome::Failure(Error::panicked(panic)));
    }
    let mut cancelled = pin!(ctx.cancelled());
    let (mut timer, mut expiry, mut in_grace) = (Timer::new(), Expiry::Never, false);
    let mut poll = |mut future: Pin<&mut F>, cx: &mut Context<'_>| loop {
        if !in_grace && cancelled.as_mut().poll(cx).is_ready() {
            // The cause may be set and not yet announced: let the task see it first.
            ctx.cancel();
            (in_grace, expiry) = (true, Expiry::After(grace));
        }
        let watched = |cx: &mut Context<'_>| match &mut watch {
            Some(watch) => watch.poll(future.as_mut(), cx),
            None => future.as_mut().poll(cx).map(Some),
        };
        return Poll::Ready(match ready!(expiry.poll_with(&mut timer, cx, watched)) {
            Ok(Some(result)) => result.into(),
            Ok(None) => continue,
            Err(_) => Outcome::Failure(Error::new(Reason::OverranGrace(grace))),
        });
    };
    let outcome = poll_fn(|cx| poll_to_end(slot.as_mut(), |future| poll(future, cx))).await;
    Watch::judge(watch, outcome)
}

pub(super) fn run_blocking<T: Send + 'static, E: Debug + Send + 'static>(
    group: &Arc<Shared<T, E>>,
    key: Key,
    work: impl FnOnce(Ctx) -> Result<T, E>,
) -> Outcome<T, E> {
    if group.is_cancelled() {
        // It was still in the queue of tokio's blocking pool.
        return Outcome::Stopped;
    }
    let watch = Watch::start(group, key);
    let ctx = watch
        .as_ref()
        .map_or(&group.ctx, |watch| watch.ctx())
        .child();
    let outcome = match catch(|| work(ctx.clone())) {
        Ok(result) => result.into(),
        Err(panic) => Outcome::Failure(Error::panicked(panic)),
    };
    Watch::judge(watch, outcome)
}
