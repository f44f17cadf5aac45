//! The events that say how a stop is going.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use super::log;
use crate::base::catch;
use crate::base::shim::Instant;
use crate::engine::Group;
use crate::report::Snapshot;
use crate::time::Timer;

const PERIOD: Duration = Duration::from_secs(5);

/// Says at each period of a stop what the step whose turn it is still waits for.
pub(super) struct Reminders {
    stop_began: Instant,
    /// `None` on a runtime that has no timers.
    next: Option<Instant>,
    timer: Timer,
}

impl Reminders {
    pub(super) fn new(stop_began: Instant) -> Self {
        Self {
            stop_began,
            next: Some(stop_began + PERIOD),
            timer: Timer::new(),
        }
    }

    /// Waits for the end of the step `name`.
    pub(super) async fn during<F: Future>(
        &mut self,
        end: F,
        name: &str,
        group: &Group,
    ) -> F::Output {
        let mut end = pin!(end);
        poll_fn(|cx| {
            let ended = end.as_mut().poll(cx);
            while ended.is_pending() && self.is_due(cx) {
                log!(
                    INFO,
                    name,
                    duration = ?(Instant::now() - self.stop_began),
                    unfinished = group.len(),
                    waiting_for = Snapshot::of_group_in_brief(group).paths(),
                    "still stopping"
                );
            }
            ended
        })
        .await
    }

    fn is_due(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(next) = self.next else {
            return false;
        };
        // A stop with no timeout needs no timers, and tokio has no way to ask whether there are any.
        let polled = catch(|| self.timer.poll_until(next, cx));
        self.next = match polled {
            Ok(Poll::Pending) => return false,
            Ok(Poll::Ready(())) => Some(Instant::now() + PERIOD),
            Err(_) => None,
        };
        self.next.is_some()
    }
}

pub(super) fn log_end_of_stage(name: &str, duration: Duration, stage: &Group) {
    let (counts, never_started) = (stage.counts(), stage.never_started());
    // A macro, because the level of an event is a constant.
    macro_rules! stage_ended {
        ($level:ident) => {
            log!(
                $level,
                name,
                ?duration,
                running = counts.running,
                succeeded = counts.succeeded,
                failed = counts.failed,
                stopped = counts.stopped,
                never_started,
                "stage ended"
            )
        };
    }
    match never_started {
        0 => stage_ended!(INFO),
        _ => stage_ended!(WARN),
    }
}
