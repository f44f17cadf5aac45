//! Graceful tasks, which watch a context and are dropped only when their grace has run out.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::owner::Owner;
use super::running::{Piece, snapshot_of_running_piece};
use super::watchdog::StopSignal;
use crate::base::catch_and_log;
use crate::ctx::{Ctx, Waiter};
use crate::error::{Error, Reason};
use crate::time::Timer;
use crate::work::{Outcome, TimeLimit, Work};

pub(super) struct Graceful {
    duration: Duration,
    /// Set from the first poll on.
    started: Option<(StopSignal, Grace)>,
}

enum Grace {
    NotBegun(Waiter<Ctx>),
    /// `None` is endless.
    Begun(Option<TimeLimit>),
}

impl Grace {
    /// The time limit, once the task has been told to stop.
    fn poll_limit(&mut self, duration: Duration, cx: &Context<'_>) -> Option<TimeLimit> {
        if let Self::NotBegun(waiter) = self {
            if waiter.poll(cx).is_ready() {
                // The cause may be set and not yet propagated: let the task see it first.
                waiter.ctx().propagate();
                *self = Self::Begun(TimeLimit::start(duration));
            }
        }
        match self {
            Self::NotBegun(..) => None,
            Self::Begun(limit) => *limit,
        }
    }
}

impl Graceful {
    pub(super) fn new(duration: Duration) -> Self {
        let started = None;
        Self { duration, started }
    }

    pub(super) fn poll(
        &mut self,
        owner: &mut Owner,
        piece: &mut Piece,
        work: Pin<&mut dyn Work>,
        timer: &mut Timer,
        cx: &mut Context<'_>,
    ) -> Poll<Outcome> {
        let mut has_overrun = false;
        let outcome = ready!(owner.poll(piece, work, |mut work| loop {
            let (stop, grace) = self.started.get_or_insert_with(|| {
                let (stop, _) =
                    StopSignal::start_for_running_task(|_| true).expect("it is running");
                let grace = Grace::NotBegun(Waiter::new(stop.ctx().clone()));
                (stop, grace)
            });
            let limit = grace.poll_limit(self.duration, cx);
            let watched = |cx: &mut Context<'_>| stop.poll_watched(work.as_mut(), cx);
            match ready!(TimeLimit::poll_within(limit, timer, cx, watched)) {
                Some(Some(outcome)) => return Poll::Ready(outcome),
                // It has timed out, which begins its grace.
                Some(None) => {}
                None => {
                    has_overrun = true;
                    let overrun = Error::new(Reason::OverranGrace(self.duration));
                    return Poll::Ready(Outcome::Failure(
                        overrun.with_snapshot(snapshot_of_running_piece()),
                    ));
                }
            }
        }));
        if let (true, Some(group), Some(key)) = (has_overrun, owner.group(), piece.id.key()) {
            catch_and_log(|| group.cut_graces_below(key));
        }
        Poll::Ready(outcome)
    }
}
