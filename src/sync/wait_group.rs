mod counter;
mod member;

use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use tokio::task::{JoinHandle, coop};
use tracing::Instrument;

use crate::base::ConsoleName;
use crate::base::shim::Instant;
use crate::engine::{Shown, Wait, WaitFacts};
use crate::error::{ErrorKind, Interrupted};
use crate::time::{Elapsed, timeout, wait_with_deadline};
use counter::MemberCounter;
use member::Member;

/// Counts work in progress, and lets any number of tasks wait for it to end.
///
/// Each piece of work is a *member* of the group. [`spawn`](Self::spawn) runs a future as a
/// member, and [`add`](Self::add) returns a [`WaitGuard`] that is a member until you drop it. So
/// you cannot forget to end a member or end it twice, and the count cannot go negative. Clones of
/// a wait group share the same members.
///
/// A wait group can be used again after its count has reached zero. Every task that was waiting
/// at that moment is released, even if the count rises again at once.
///
/// A wait group does not cancel its members or collect their errors. For that, use a
/// [`TaskGroup`](crate::TaskGroup). If you only wait once, at shutdown, and need no timeout or
/// threshold, tokio-util's `TaskTracker` is enough.
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use taskgroup::WaitGroup;
///
/// # #[tokio::main] async fn main() -> Result<(), taskgroup::BoxError> {
/// let requests = WaitGroup::new();
/// requests.spawn(async { /* serve one */ })?;
///
/// requests.drain();
/// requests.wait_timeout(Duration::from_secs(30)).await?;
/// assert!(requests.add().is_err());
/// # Ok(()) }
/// ```
///
/// # Cancel safety
///
/// Every wait is cancel safe. A wait begins when its future is first polled, so it does not notice
/// a count that was zero only before then.
#[derive(Clone, Default)]
#[must_use]
#[doc(alias = "TaskTracker")]
pub struct WaitGroup(Arc<MemberCounter>);

impl WaitGroup {
    /// Makes a group with no members. You can call this outside a runtime.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a member, which ends when you drop the returned guard.
    ///
    /// # Errors
    ///
    /// Returns [`Draining`] if the group has been [drained](Self::drain).
    #[inline]
    pub fn add(&self) -> Result<WaitGuard, Draining> {
        if self.0.try_add() {
            Ok(WaitGuard(self.clone()))
        } else {
            Err(Draining(()))
        }
    }

    /// Spawns `future` as a tokio task that is a member of the group.
    ///
    /// The member is counted before this call returns. It ends once its future has been dropped,
    /// whether it finished, panicked or was aborted. It runs in the caller's current tracing span.
    ///
    /// You may drop the returned handle, and the task keeps running. If the task panics, the panic
    /// is logged as an `ERROR` event, so that it is not lost. That happens even if you keep the
    /// handle, which then returns the panic as usual.
    ///
    /// # Errors
    ///
    /// Returns [`Draining`] if the group has been [drained](Self::drain). `future` is then dropped
    /// without being polled.
    ///
    /// # Panics
    ///
    /// Panics if it is called outside a tokio runtime.
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> Result<JoinHandle<F::Output>, Draining>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        let guard = self.add()?;
        let member = Member::new(future, guard, Location::caller());
        Ok(ConsoleName::of(Location::caller()).spawn_for_user(member.in_current_span()))
    }

    /// Waits until there are no members.
    #[track_caller]
    pub fn wait(&self) -> impl Future<Output = ()> {
        self.watch(1, false, Location::caller())
    }

    /// Waits until there are no members, for at most `duration`.
    ///
    /// # Errors
    ///
    /// Returns [`Elapsed`] if the time runs out first. The members keep running.
    #[track_caller]
    pub fn wait_timeout(&self, duration: Duration) -> impl Future<Output = Result<(), Elapsed>> {
        timeout(duration, self.wait())
    }

    /// Waits until there are no members, until `deadline` at the latest.
    ///
    /// # Errors
    ///
    /// Returns [`Elapsed`] if the deadline passes first. The members keep running.
    #[track_caller]
    pub fn wait_with_deadline(
        &self,
        deadline: impl Into<Instant>,
    ) -> impl Future<Output = Result<(), Elapsed>> {
        wait_with_deadline(deadline, self.wait())
    }

    /// Waits until the group has fewer than `members` members.
    ///
    /// # Panics
    ///
    /// Panics if `members` is 0.
    #[track_caller]
    pub fn wait_for_less_than(&self, members: usize) -> impl Future<Output = ()> {
        assert!(members > 0, "a count is never less than 0: pass at least 1");
        self.watch(members, false, Location::caller())
    }

    /// Makes the group refuse new members from now on. Its present members are not affected.
    pub fn drain(&self) {
        self.0.drain();
    }

    /// Waits until there are no members, and [drains](Self::drain) the group at that same moment,
    /// so that no new member can get in between the two.
    ///
    /// Until then the group is open, and members can still add others. If you drop the future
    /// before that moment, the group stays open.
    #[track_caller]
    pub fn wait_and_drain(&self) -> impl Future<Output = ()> {
        self.watch(1, true, Location::caller())
    }

    /// Returns the number of members.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Returns whether there are no members.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    async fn watch(&self, below: usize, drains: bool, location: &'static Location<'static>) {
        let wait = || Wait::with_facts("a wait group", location, &self.0);
        Shown::new(self.0.wait(below, drains), wait).await;
        // Afterwards, so that a spent budget cannot make the waiter miss its moment. Not after a
        // drain, which a caller who left at this await would not know of.
        if !drains {
            coop::consume_budget().await;
        }
    }
}

impl WaitFacts for MemberCounter {
    fn facts(&self) -> String {
        match self.len() {
            1 => "1 member left".to_owned(),
            members => format!("{members} members left"),
        }
    }
}

impl fmt::Debug for WaitGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("WaitGroup")
            .field("len", &self.len())
            .field("draining", &self.0.is_draining())
            .finish()
    }
}

/// One member of a [`WaitGroup`]. The member ends when this guard is dropped.
///
/// # Examples
///
/// ```
/// let group = taskgroup::WaitGroup::new();
/// let guard = group.add().unwrap();
/// assert_eq!(group.len(), 1);
/// drop(guard);
/// assert!(group.is_empty());
/// ```
#[derive(Debug)]
#[must_use = "dropping the guard ends the membership"]
pub struct WaitGuard(WaitGroup);

impl Drop for WaitGuard {
    #[inline]
    fn drop(&mut self) {
        self.0.0.leave();
    }
}

/// The error for adding a member to a [`WaitGroup`] that has been [drained](WaitGroup::drain).
///
/// # Examples
///
/// ```
/// let group = taskgroup::WaitGroup::new();
/// group.drain();
/// assert!(group.add().unwrap_err().to_string().contains("draining"));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Draining(());

impl fmt::Display for Draining {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the wait group is draining and takes no new members")
    }
}

impl std::error::Error for Draining {}

impl From<Draining> for io::Error {
    fn from(error: Draining) -> Self {
        Self::other(error)
    }
}

impl From<Draining> for Interrupted {
    fn from(error: Draining) -> Self {
        Self::refused(ErrorKind::Failed, &error)
    }
}
