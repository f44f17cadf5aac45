//! A timed wait for work that runs elsewhere.

use std::future::poll_fn;
use std::pin::{Pin, pin};

use super::settings::Settings;
use crate::ctx::Ctx;
use crate::shim::{Handle, Instant};
use crate::time::{Expiry, deadline_after, reachable, within_a_last_turn};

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
