//! Invariants:
//! 1. A change that could release a waiter happens under the `waiters` lock. The `WATCH_*` flags
//!    say which changes those are, and are only set or cleared under that lock.
//! 2. A waiter is released by being taken out of the map, so a later rise of the count cannot
//!    undo it.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;
use std::{fmt, io, iter};

use pin_project_lite::pin_project;
use tokio::task::{JoinHandle, coop};
use tokio::time::Instant;

use crate::shim::Mutex;
use crate::shim::atomic::{AtomicUsize, Ordering};
use crate::time::{Elapsed, timeout, wait_with_deadline};

const DRAINING: usize = 0b001;
/// Someone waits for the count to reach zero.
const WATCH_ZERO: usize = 0b010;
/// Someone waits for a higher threshold.
const WATCH_EVERY: usize = 0b100;
/// One member, in the bits above the flags.
const MEMBER: usize = 0b1000;

/// Counts work in progress, and lets any number of tasks wait for it to end.
///
/// A member is a [`WaitGuard`], so it cannot be done twice or never, and the count cannot go
/// negative. Clones are the same group. It can be reused: every waiter that was waiting when the
/// count touched zero is released, even if the count rises again at once.
///
/// It neither cancels nor collects errors: for that use a [`TaskGroup`](crate::TaskGroup). If you
/// close once at shutdown and need no timeout or threshold, tokio-util's `TaskTracker` is enough.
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
/// Every wait is cancel safe. It counts as waiting from its first poll.
#[derive(Clone, Default)]
#[must_use]
#[doc(alias = "TaskTracker")]
pub struct WaitGroup(Arc<Inner>);

#[derive(Default)]
struct Inner {
    /// Every change is a Release and every read an Acquire, so a waiter sees the members' work.
    state: AtomicUsize,
    waiters: Mutex<Waiters>,
}

#[derive(Default)]
struct Waiters {
    /// By the count to get below, then by ticket.
    map: BTreeMap<(usize, u64), Waiter>,
    next_ticket: u64,
    /// How many of them drain the group as it reaches zero.
    drainers: usize,
}

struct Waiter {
    waker: Waker,
    drains: bool,
}

impl WaitGroup {
    /// Makes a group with no members. This needs no runtime.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a member, which is done when the guard is dropped.
    ///
    /// # Errors
    ///
    /// If the group has been [drained](Self::drain).
    #[inline]
    pub fn add(&self) -> Result<WaitGuard, Draining> {
        match self
            .0
            .update(|state| (state & DRAINING == 0).then(|| state + MEMBER))
        {
            Ok(_) => Ok(WaitGuard(self.clone())),
            Err(_) => Err(Draining(())),
        }
    }

    /// Spawns `future` as a member. It is counted before this returns, and is done once its
    /// future has been dropped, whether it finishes, panics or is aborted.
    ///
    /// # Errors
    ///
    /// If the group has been [drained](Self::drain). `future` is dropped unpolled.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    #[track_caller]
    pub fn spawn<F>(&self, future: F) -> Result<JoinHandle<F::Output>, Draining>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        let guard = self.add()?;
        Ok(tokio::spawn(Member { future, guard }))
    }

    /// Waits until there are no members.
    pub fn wait(&self) -> impl Future<Output = ()> {
        self.watch(1, false)
    }

    /// Waits until there are no members, for at most `duration`. A timeout stops only the wait.
    pub fn wait_timeout(&self, duration: Duration) -> impl Future<Output = Result<(), Elapsed>> {
        timeout(duration, self.wait())
    }

    /// Waits until there are no members, or until `deadline`. A timeout stops only the wait.
    pub fn wait_with_deadline(
        &self,
        deadline: impl Into<Instant>,
    ) -> impl Future<Output = Result<(), Elapsed>> {
        wait_with_deadline(deadline, self.wait())
    }

    /// Waits until there are fewer than `members`.
    ///
    /// # Panics
    ///
    /// If `members` is 0.
    #[track_caller]
    pub fn wait_for_less_than(&self, members: usize) -> impl Future<Output = ()> {
        assert!(members > 0, "a count is never less than 0: pass at least 1");
        self.watch(members, false)
    }

    /// Refuses new members from now on.
    pub fn drain(&self) {
        self.0.state.fetch_or(DRAINING, Ordering::AcqRel);
    }

    /// Waits until there are no members, and drains the group in that same step. Until then,
    /// members can still add others. Dropping the future earlier leaves the group open.
    pub fn wait_and_drain(&self) -> impl Future<Output = ()> {
        self.watch(1, true)
    }

    /// The number of members.
    pub fn len(&self) -> usize {
        self.0.state.load(Ordering::Acquire) / MEMBER
    }

    /// Whether there are no members.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    async fn watch(&self, below: usize, drains: bool) {
        let (group, ticket) = (&*self.0, None);
        Watch {
            group,
            below,
            drains,
            ticket,
        }
        .await;
        // Afterwards, so that a spent budget cannot make the waiter miss its moment. Not after a
        // drain, which a caller who left at this await would not know of.
        if !drains {
            coop::consume_budget().await;
        }
    }
}

impl Inner {
    #[inline]
    fn update(&self, change: impl FnMut(usize) -> Option<usize>) -> Result<usize, usize> {
        self.state
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, change)
    }

    #[inline]
    fn leave(&self) {
        let unwatched = |state: usize| {
            let reaches_zero = state & WATCH_ZERO != 0 && state / MEMBER == 1;
            (state & WATCH_EVERY == 0 && !reaches_zero).then(|| state - MEMBER)
        };
        if self.update(unwatched).is_err() {
            self.leave_watched();
        }
    }

    fn leave_watched(&self) {
        let mut waiters = self.waiters.lock();
        let drain = if waiters.drainers > 0 { DRAINING } else { 0 };
        let leave =
            |state: usize| Some((state - MEMBER) | if state / MEMBER == 1 { drain } else { 0 });
        let (Ok(before) | Err(before)) = self.update(leave);
        let count = before / MEMBER - 1;

        let mut released = iter::from_fn(|| {
            let (&key, _) = waiters
                .map
                .last_key_value()
                .filter(|((below, _), _)| count < *below)?;
            waiters.remove(key)
        });
        // The first goes apart, so that a lone waiter costs no allocation.
        let (first, rest): (_, Vec<_>) = (released.next(), released.collect());
        self.refresh_flags(&waiters);
        drop(waiters);
        rest.into_iter().rev().chain(first).for_each(Waker::wake);
    }

    /// Clears the flags that no waiter needs any more.
    fn refresh_flags(&self, waiters: &Waiters) {
        let unneeded = match waiters.map.last_key_value() {
            None => WATCH_ZERO | WATCH_EVERY,
            Some(((1, _), _)) => WATCH_EVERY,
            Some(_) => return,
        };
        self.state.fetch_and(!unneeded, Ordering::AcqRel);
    }
}

impl Waiters {
    fn remove(&mut self, key: (usize, u64)) -> Option<Waker> {
        let waiter = self.map.remove(&key)?;
        self.drainers -= usize::from(waiter.drains);
        Some(waiter.waker)
    }
}

struct Watch<'a> {
    group: &'a Inner,
    below: usize,
    drains: bool,
    ticket: Option<u64>,
}

impl Future for Watch<'_> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let Self {
            group,
            below,
            drains,
            ticket,
        } = *self;
        let mut waker = cx.waker().clone();
        let mut waiters = group.waiters.lock();
        if let Some(ticket) = ticket {
            let Some(waiter) = waiters.map.get_mut(&(below, ticket)) else {
                self.ticket = None;
                return Poll::Ready(());
            };
            std::mem::swap(&mut waiter.waker, &mut waker);
            return Poll::Pending;
        }

        let watch = if below == 1 {
            WATCH_ZERO
        } else {
            WATCH_ZERO | WATCH_EVERY
        };
        let drain = if drains { DRAINING } else { 0 };
        let (Ok(state) | Err(state)) =
            group.update(|state| Some(state | if state / MEMBER < below { drain } else { watch }));
        if state / MEMBER < below {
            return Poll::Ready(());
        }
        waiters.next_ticket += 1;
        waiters.drainers += usize::from(drains);
        let ticket = *self.ticket.insert(waiters.next_ticket);
        waiters
            .map
            .insert((below, ticket), Waiter { waker, drains });
        Poll::Pending
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            let mut waiters = self.group.waiters.lock();
            let _waker = waiters.remove((self.below, ticket));
            self.group.refresh_flags(&waiters);
            drop(waiters);
        }
    }
}

pin_project! {
    /// Fields drop in order, so the member is done only after its future is gone.
    struct Member<F> {
        #[pin]
        future: F,
        guard: WaitGuard,
    }
}

impl<F: Future> Future for Member<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        self.project().future.poll(cx)
    }
}

impl fmt::Debug for WaitGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = self.0.state.load(Ordering::Acquire);
        f.debug_struct("WaitGroup")
            .field("len", &(state / MEMBER))
            .field("draining", &(state & DRAINING != 0))
            .finish()
    }
}

/// One member of a [`WaitGroup`]. Dropping it is "done".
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

/// The [`WaitGroup`] has been drained, and takes no new members.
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
