use std::fmt;
use std::future::pending;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use tokio::task::coop;

use super::alarm::Alarm;
use super::timeout::Timeout;
use super::{Elapsed, Expiry, reachable, spares};
use crate::shim::{Handle, Instant};

/// Any number of timeouts, one after another, on a single [`Sleep`](tokio::time::Sleep).
///
/// A `Timer` gets its `Sleep` when it first has to wait, and leaves it armed between calls. It
/// goes back to tokio's timer wheel only when the `Sleep` would fire too late or has fired too
/// early, so a loop that nearly always beats its timeout pays almost nothing for it. A `Timer`
/// may move between tasks and between runtimes.
///
/// # The rules of every timeout
///
/// - The future is polled first, so a value that arrives together with the timeout wins, and a
///   zero timeout means "try once".
/// - A duration counts from the first poll that has to wait. A ready future costs no clock read.
/// - A limit more than a century away means never.
/// - Once the task's [cooperative budget](tokio::task::coop) is spent, tokio's resources look
///   unready. A deadline that has passed then reports [`Elapsed`], which stops a loop over an
///   always-ready channel within 128 messages. A duration yields and polls again, so it never
///   expires over a waiting value. A future that spends the budget itself times out either way.
/// - A deadline that has passed reports `Elapsed` without yielding, so a loop must stop at it.
///
/// # Examples
///
/// ```
/// use std::time::Duration;
/// use taskgroup::Timer;
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)] async fn main() {
/// let (sender, mut messages) = tokio::sync::mpsc::channel(8);
/// sender.send("ping").await.unwrap();
///
/// let mut timer = Timer::new();
/// let mut seen = Vec::new();
/// while let Ok(Some(message)) = timer.timeout(Duration::from_secs(5), messages.recv()).await {
///     seen.push(message);
/// }
/// assert_eq!(seen, ["ping"]);
/// # }
/// ```
///
/// # Panics
///
/// A call that has to wait panics outside a tokio runtime, or in one built without
/// `enable_time`.
#[derive(Default)]
#[doc(alias("Sleep", "After", "NewTimer"))]
pub struct Timer {
    alarm: Option<Box<Alarm>>,
}

impl Timer {
    /// Makes a timer. This needs no runtime and allocates nothing.
    pub const fn new() -> Self {
        Self { alarm: None }
    }

    /// Waits for `future` for at most `duration`.
    ///
    /// # Cancel safety
    ///
    /// As cancel safe as `future`, which a timeout drops.
    pub fn timeout<F: IntoFuture>(
        &mut self,
        duration: Duration,
        future: F,
    ) -> impl Future<Output = Result<F::Output, Elapsed>> {
        self.within(Expiry::After(duration), future)
    }

    /// Waits for `future` until `deadline`.
    ///
    /// # Cancel safety
    ///
    /// As cancel safe as `future`, which a timeout drops.
    pub fn wait_with_deadline<F: IntoFuture>(
        &mut self,
        deadline: impl Into<Instant>,
        future: F,
    ) -> impl Future<Output = Result<F::Output, Elapsed>> {
        self.within(Expiry::At(deadline.into()), future)
    }

    /// Waits for `duration`, counted from the first poll.
    pub fn sleep(&mut self, duration: Duration) -> impl Future<Output = ()> {
        self.wait_out(Expiry::After(duration))
    }

    /// Waits until `deadline`.
    pub fn sleep_until(&mut self, deadline: impl Into<Instant>) -> impl Future<Output = ()> {
        self.wait_out(Expiry::At(deadline.into()))
    }

    fn wait_out(&mut self, expiry: Expiry) -> impl Future<Output = ()> {
        coop::cooperative(self.within(expiry, pending::<()>()).map(drop))
    }

    pub(crate) fn within<F: IntoFuture>(
        &mut self,
        expiry: Expiry,
        future: F,
    ) -> impl Future<Output = Result<F::Output, Elapsed>> {
        Timeout::new(self, expiry, future.into_future())
    }

    /// Polls for `deadline`, whatever is left of the cooperative budget.
    #[inline]
    pub(crate) fn poll_until(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
        if self.alarm.is_none() {
            self.alarm = spares::take_alarm(cx.waker());
        }
        let runtime = Handle::try_current().map(|runtime| runtime.id()).ok();
        match &mut self.alarm {
            Some(alarm) if Some(alarm.runtime()) == runtime => alarm.poll(deadline, cx),
            _ => self.poll_new_alarm(deadline, cx),
        }
    }

    /// No alarm is made for a deadline that never comes.
    #[cold]
    fn poll_new_alarm(&mut self, deadline: Instant, cx: &mut Context<'_>) -> Poll<()> {
        self.alarm = None;
        if reachable(deadline).is_none() {
            return Poll::Pending;
        }
        let alarm = Alarm::new(deadline, Handle::current().id());
        self.alarm.insert(alarm).poll(deadline, cx)
    }
}

impl Drop for Timer {
    #[inline]
    fn drop(&mut self) {
        if let Some(alarm) = self.alarm.take() {
            spares::give_back_alarm(alarm);
        }
    }
}

impl fmt::Debug for Timer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Timer").finish_non_exhaustive()
    }
}
