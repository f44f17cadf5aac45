//! Task timeouts, graces, and timed waits for work that runs elsewhere.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use super::settings::Settings;
use crate::base::shim::{Handle, Instant};
use crate::ctx::Ctx;
use crate::error::{Error, Reason};
use crate::time::{Expiry, Timer, deadline_after, reachable, within_a_last_turn};

/// A task timeout or a grace that has begun to count.
#[derive(Clone, Copy)]
pub(crate) struct TimeLimit {
    pub(crate) duration: Duration,
    pub(crate) deadline: Instant,
}

impl TimeLimit {
    /// `None` if `duration` means never.
    pub(crate) fn start(duration: Duration) -> Option<Self> {
        let deadline = deadline_after(Instant::now(), duration)?;
        Some(Self { duration, deadline })
    }

    /// Polls `work`, and gives `None` if that has to wait although the time is up.
    pub(crate) fn poll_within<T>(
        limit: Option<Self>,
        timer: &mut Timer,
        cx: &mut Context<'_>,
        work: impl FnOnce(&mut Context<'_>) -> Poll<T>,
    ) -> Poll<Option<T>> {
        let mut expiry = match limit {
            None => return work(cx).map(Some),
            Some(limit) if limit.duration.is_zero() => Expiry::After(Duration::ZERO),
            Some(limit) => Expiry::ByTheClock(limit.deadline),
        };
        expiry.poll_with(timer, cx, work).map(Result::ok)
    }

    /// Whether the time is up by the clock. A zero limit means one try.
    pub(crate) fn has_run_out(self) -> bool {
        self.duration.is_zero() || self.deadline < Instant::now()
    }

    pub(crate) fn exceeded<E>(self) -> Error<E> {
        Error::new(Reason::TimedOut(self.duration))
    }
}

/// Polls `future` so that its timers work outside tokio, if `settings` name a runtime.
pub(crate) async fn on_own_runtime_if_outside<F: Future>(
    settings: &Settings,
    future: F,
) -> F::Output {
    let mut future = pin!(future);
    poll_fn(|cx| {
        let runtime = settings.runtime.as_ref();
        let _entered = (runtime.filter(|_| Handle::try_current().is_err())).map(Handle::enter);
        future.as_mut().poll(cx)
    })
    .await
}

/// Waits for `end` until `expiry`, and then expires `ctx`. No work under `ctx` starts after that
/// time, even if the timer is late. `unfinished` counts the work that `end` waits for.
pub(crate) async fn wait_within<F: Future>(
    ctx: &Ctx,
    settings: &Settings,
    expiry: Expiry,
    end: Pin<&mut F>,
    unfinished: impl Fn() -> usize,
) -> Option<F::Output> {
    let wait = async {
        let limit = match expiry {
            Expiry::After(duration) => deadline_after(Instant::now(), duration),
            Expiry::At(deadline) => reachable(deadline),
            _ => None,
        };
        let _limit = limit.map(|at| ctx.limit_wait(at));
        let ended = within_a_last_turn(expiry, end, unfinished).await;
        ended.inspect_err(|_| ctx.expire()).ok()
    };
    on_own_runtime_if_outside(settings, wait).await
}
