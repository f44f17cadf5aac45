//! How long a wait goes on once its deadline has passed.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use super::cycles::WaiterLink;
use super::group::Group;
use super::live_tasks::TaskKind;
use super::status::GroupState;
use crate::shim::Instant;
use crate::time::Timer;

/// What tasks get to stop in, after the deadline and the last bounded grace.
const ALLOWANCE: Duration = Duration::from_millis(100);

/// Dropping very many tasks can take longer than the allowance. They are not stuck, so the wait
/// goes on in steps of this length for as long as their number falls.
const BACKLOG_STEP: Duration = Duration::from_millis(25);

#[derive(Default)]
pub(crate) struct GiveUpTimer {
    pub(crate) link: Option<WaiterLink>,
    pub(super) timer: Timer,
    next_check: Option<Instant>,
    last_backlog: Option<usize>,
}

/// What can still be expected of the tasks of a group, and of those that it has adopted.
#[derive(Default)]
struct Remaining {
    /// How many will be dropped once their runtime gets to them.
    stoppable: usize,
    last_grace_ends: Option<Instant>,
}

impl Remaining {
    fn add(&mut self, state: &GroupState) {
        self.stoppable += state.tasks.len();
        for task in state.tasks.iter() {
            let ends = match task.kind() {
                TaskKind::Plain => continue,
                TaskKind::Graceful(_) if state.deadline.graces_are_cut() => continue,
                TaskKind::Graceful(grace) => state.deadline.end_of(grace),
                TaskKind::Blocking => None,
            };
            self.stoppable -= usize::from(ends.is_none());
            self.last_grace_ends = self.last_grace_ends.max(ends);
        }
    }
}

impl GiveUpTimer {
    /// For when the graces have just been cut, so that their end is no longer waited for.
    pub(crate) fn forget_graces(&mut self) {
        (self.next_check, self.last_backlog) = (None, None);
    }

    /// Ready when it is time to give up on the tasks that are left.
    pub(super) fn poll(
        &mut self,
        group: &Group,
        overdue_since: Instant,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        loop {
            let check = *self.next_check.get_or_insert(overdue_since + ALLOWANCE);
            ready!(self.timer.poll_until(check, cx));

            let mut remaining = Remaining::default();
            group.for_each_state(&mut |state| remaining.add(state));
            let after_graces = remaining.last_grace_ends.map(|end| end + ALLOWANCE);
            let backlog = remaining.stoppable;
            self.next_check = if after_graces > Some(check) {
                after_graces
            } else if backlog > 0 && self.last_backlog.is_none_or(|last| backlog < last) {
                self.last_backlog = Some(backlog);
                Some(Instant::now() + BACKLOG_STEP)
            } else {
                return Poll::Ready(());
            };
        }
    }
}
