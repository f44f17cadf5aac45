use std::fmt;
use std::future::pending;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::FutureExt;
use tokio::task::coop;

use super::alarm::Alarm;
use super::timeout::Timeout;
use super::{Elapsed, Expiry, reachable, spares};
use crate::base::shim::{Handle, Instant};

/// A reusable timer, for a loop that needs a timeout on every turn.
///
/// [`tokio::time::timeout`] makes a new [`Sleep`](tokio::time::Sleep) for each call, and registers
/// it with the runtime whenever it has to wait. A `Timer` keeps one `Sleep`, and leaves it
/// registered between calls. It resets the `Sleep` only if that would fire too late, or has fired
/// too early. So a loop that nearly always finishes in time pays almost nothing for its timeout.
///
/// A `Timer` serves one wait at a time, and may move between tasks and between runtimes. If you
/// have no good place to keep one, use the function [`timeout`](crate::timeout).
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
/// # The rules of every timeout
///
/// - The future is polled before the time is checked. So a value that arrives together with the
///   timeout wins, and a timeout of zero means "try once".
/// - A duration counts from the first poll that has to wait. If the future is ready at once, the
///   clock is not even read.
/// - A timeout or a deadline that is more than a century away never expires.
/// - A deadline that has passed returns [`Elapsed`] without yielding to other tasks. So leave your
///   loop at that error, or it will spin.
///
/// # Panics
///
/// A call that has to wait panics outside a tokio runtime, or in one that was built without
/// `enable_time`.
///
/// # Loops that are always ready
///
/// tokio gives each task a [budget](tokio::task::coop) of 128 operations for each poll. Once that
/// is spent, its channels and sockets say that they are not ready, even if they are, so that the
/// task yields. This affects deadlines and durations differently:
///
/// - A deadline that has passed returns `Elapsed` then. So a loop over a channel that always has a
///   message stops within 128 messages of its deadline.
/// - A duration yields and polls the future again, so it never expires while a value is waiting.
///
/// A future that spends the whole budget by itself times out in both cases.
///
/// # Rare cases
///
/// - Each thread keeps up to 128 spare timers. They keep their runtime's file descriptors open until
///   the thread ends, or uses such timers on another runtime.
/// - If a `LocalSet` moves to another runtime, a timeout that was already set fires only while the
///   first runtime runs, as with `tokio::time::timeout`.
/// - A task dump by tokio disturbs no timeout.
#[derive(Default)]
#[doc(alias("Sleep", "After", "NewTimer"))]
pub struct Timer {
    alarm: Option<Box<Alarm>>,
}

impl Timer {
    /// Makes a timer. It allocates nothing until it first has to wait, and you can call this
    /// outside a runtime.
    pub const fn new() -> Self {
        Self { alarm: None }
    }

    /// Waits for `future` for at most `duration`.
    ///
    /// # Errors
    ///
    /// Returns [`Elapsed`] if the time runs out first.
    ///
    /// # Cancel safety
    ///
    /// A timeout drops `future`, so this is cancel safe if `future` is.
    pub fn timeout<F: IntoFuture>(
        &mut self,
        duration: Duration,
        future: F,
    ) -> impl Future<Output = Result<F::Output, Elapsed>> {
        self.within(Expiry::After(duration), future)
    }

    /// Waits for `future` until `deadline` at the latest.
    ///
    /// # Errors
    ///
    /// Returns [`Elapsed`] if the deadline passes first.
    ///
    /// # Cancel safety
    ///
    /// A timeout drops `future`, so this is cancel safe if `future` is.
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
