//! How long a wait goes on once its deadline has passed.

use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::time::Instant;

use super::family::Group;
use crate::time::Timer;

/// What tasks get to stop in, after the deadline and the last bounded grace.
pub(crate) const ALLOWANCE: Duration = Duration::from_millis(100);

/// Dropping very many tasks can take longer than the allowance. They are not stuck, so the wait
/// goes on in steps of this length for as long as their number falls.
const BACKLOG_STEP: Duration = Duration::from_millis(25);

#[derive(Default)]
pub(crate) struct Patience {
    timer: Timer,
    next_check: Option<Instant>,
    last_backlog: Option<usize>,
}

impl Patience {
    /// Ready when it is time to give up on the tasks that are left.
    pub(super) fn poll_exhausted(
        &mut self,
        group: &dyn Group,
        overdue_since: Instant,
        cx: &mut Context<'_>,
    ) -> Poll<()> {
        loop {
            let check = *self.next_check.get_or_insert(overdue_since + ALLOWANCE);
            ready!(self.timer.poll_until(check, cx));

            let census = group.census();
            let after_graces = census.last_grace_ends.map(|end| end + ALLOWANCE);
            let backlog = census.stoppable;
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
