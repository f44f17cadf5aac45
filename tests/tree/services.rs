//! A service's stop is bounded at every depth.

use std::future::ready;
use std::time::Duration;

use taskgroup::{Ctx, ErrorKind, Lifecycle, Stages};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use crate::support::*;

/// Gives how long the stage's turn took, if the clean-up after it ran.
async fn stop_with_a_stuck_inner_task(grace: Duration) -> Option<Duration> {
    let (alive, (close, closed)) = (Alive::default(), oneshot::channel());
    let (guard, (start, started)) = (alive.guard(), oneshot::channel());
    let began = Instant::now();
    let service = Lifecycle::new().run(started, async |stages: Stages<&'static str>| {
        let clean_up = async move {
            _ = close.send((began.elapsed(), alive.count()));
            Ok(())
        };
        stages.on_stop("database", HOUR, clean_up);
        stages.add("jobs").spawn_graceful(grace, |_| async move {
            let inner: Group = Group::new();
            inner.spawn_graceful(ms(30_000), |_| {
                _ = start.send(());
                hold(guard)
            });
            inner.wait().await.map(drop).map_err(|_| "inner")
        });
        Ok(())
    });
    assert_eq!(service.await.unwrap_err().kind(), ErrorKind::TimedOut);
    let (turn, still_alive) = closed.await.ok()?;
    assert_eq!(still_alive, 0);
    Some(turn)
}

#[test]
fn a_stuck_task_deep_in_a_stage_does_not_keep_the_clean_up_from_running() {
    let turn = paused_runtime().block_on(stop_with_a_stuck_inner_task(ms(1000)));
    assert_eq!(turn, Some(ms(1000)));
    on_both_flavours(async || assert!(stop_with_a_stuck_inner_task(ms(10)).await.is_some()));
}

#[tokio::test(start_paused = true)]
async fn a_clean_ups_context_has_only_what_is_left_of_the_stop_timeout() {
    for (used, expected) in [(22_000, 3000), (1000, 8000)] {
        let (tell, told) = oneshot::channel();
        let service = Lifecycle::new().run(ready(()), |stages: Stages<&'static str>| {
            let look = async {
                _ = tell.send(Ctx::current().remaining());
                Ok(())
            };
            stages.on_stop("database", ms(8000), look);
            stages.on_stop("flush", HOUR, async move {
                sleep(ms(used)).await;
                Ok(())
            });
            ready(Ok(()))
        });
        service.await.unwrap();
        assert_eq!(told.await.unwrap(), Some(ms(expected)));
    }
}
