//! A group as its owner holds it, whatever the types of its tasks.

use std::future::poll_fn;
use std::ops::Deref;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::task::coop;

use super::state::{Ended, GiveUpTimer, Group};
use crate::time::Expiry;
use crate::tree::{adopt, cause_of_running_owner};
use crate::work::{AnyError, Ending, Failure, Values, wait_within};

/// Dropping it cancels the group, and leaves its tasks to the owner of the running piece.
pub(crate) struct OwnedGroup {
    group: Arc<Group>,
    give_up: GiveUpTimer,
    /// `join_next` has reported the tasks that could not be stopped.
    has_reported_stuck: bool,
    /// A wait has ended it, and no task is left.
    is_finished: bool,
}

impl OwnedGroup {
    pub(super) fn new(group: Arc<Group>) -> Self {
        Self {
            group,
            give_up: GiveUpTimer::default(),
            has_reported_stuck: false,
            is_finished: false,
        }
    }

    /// The next outcome. For `Ok`, `take` has been called to take the oldest value.
    pub(super) fn poll_next(
        &mut self,
        take: &mut dyn FnMut(&mut Values),
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<(), Failure>>> {
        let budget = ready!(coop::poll_proceed(cx));
        let has_reported = &mut self.has_reported_stuck;
        let next = ready!(
            self.group
                .poll_next(&mut self.give_up, has_reported, take, cx)
        );
        budget.made_progress();
        self.give_up.link = None;
        Poll::Ready(next)
    }

    /// Waits for the end. The group cannot be waited for again.
    pub(crate) fn end(&mut self) -> impl Future<Output = Ended> {
        poll_fn(|cx| self.poll_end(cx))
    }

    pub(crate) fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<Ended> {
        let ended = ready!(self.group.poll_end(&mut self.give_up, cx));
        let ended = ended.expect("a group is waited for once");
        self.is_finished = ended.0.still_running.is_empty();
        Poll::Ready(ended)
    }

    /// Gives `None` if the time runs out first, with the group's context expired.
    pub(crate) async fn end_in_time(&mut self, expiry: Expiry) -> Option<Ended> {
        let group = Arc::clone(&self.group);
        let end = pin!(self.end());
        wait_within(&group.ctx, &group.settings, expiry, end, || group.own_len()).await
    }

    pub(super) async fn end_within(&mut self, expiry: Expiry) -> Ended {
        if let Some(ended) = self.end_in_time(expiry).await {
            return ended;
        }
        self.end().await
    }

    /// Ends a group that has been cancelled, and cuts its graces short at `timeout`.
    pub(crate) async fn end_by_force(&mut self, timeout: Duration) -> Ending<AnyError> {
        if let Some((ending, _values)) = self.end_in_time(Expiry::After(timeout)).await {
            return ending;
        }
        self.group.cut_graces();
        self.give_up.forget_graces();
        self.end().await.0
    }
}

impl Deref for OwnedGroup {
    type Target = Arc<Group>;

    fn deref(&self) -> &Arc<Group> {
        &self.group
    }
}

impl Drop for OwnedGroup {
    fn drop(&mut self) {
        if self.is_finished {
            return;
        }
        if let Some((ending, values)) = self.group.end_now() {
            drop(values);
            ending.discard(cause_of_running_owner());
        }
        adopt(Arc::clone(&self.group));
    }
}
