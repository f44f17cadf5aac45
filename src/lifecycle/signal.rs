//! The signals with which a system asks a process to stop.

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll};

/// Returns a future that completes when the process gets Ctrl-C or `SIGTERM`. Pass it to
/// [`Lifecycle::run`](crate::Lifecycle::run). This needs the feature `signal`.
///
/// The handlers are installed by this call, so a signal that arrives before the first poll is not
/// lost. They stay installed for the life of the process, which means that a second Ctrl-C does not
/// kill it. The [stop timeout](crate::Lifecycle::stop_timeout) limits how long the stop can take.
///
/// On Windows it completes at Ctrl-C or Ctrl-Break, when the console closes, and when the system
/// shuts down.
///
/// # Examples
///
/// ```no_run
/// use taskgroup::{Lifecycle, Stages, shutdown_signal};
///
/// # #[tokio::main] async fn main() -> Result<(), taskgroup::BoxError> {
/// Lifecycle::new().run(shutdown_signal()?, async |stages: Stages| {
///     stages.add("idle").spawn(std::future::pending());
///     Ok(())
/// }).await?;
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// Returns the system's error if a handler cannot be installed, and `Unsupported` on a system that
/// is neither Unix nor Windows.
///
/// # Panics
///
/// Panics outside a tokio runtime with I/O enabled.
#[track_caller]
#[doc(alias("ctrl_c", "SIGTERM", "NotifyContext"))]
pub fn shutdown_signal() -> io::Result<impl Future<Output = ()> + Send + Sync + 'static> {
    let mut has_arrived = install()?;
    Ok(poll_fn(move |cx| match has_arrived(cx) {
        true => Poll::Ready(()),
        false => Poll::Pending,
    }))
}

/// Gives a function that says whether any of these signals has arrived.
#[cfg(any(unix, windows))]
macro_rules! any_of {
    ($($name:ident = $install:expr),+) => {{
        $(let mut $name = $install?;)+
        Ok(move |cx: &mut Context<'_>| $($name.poll_recv(cx).is_ready())||+)
    }};
}

#[cfg(unix)]
#[track_caller]
fn install() -> io::Result<impl FnMut(&mut Context<'_>) -> bool> {
    use tokio::signal::unix::{SignalKind, signal};
    any_of!(
        interrupt = signal(SignalKind::interrupt()),
        terminate = signal(SignalKind::terminate())
    )
}

#[cfg(windows)]
fn install() -> io::Result<impl FnMut(&mut Context<'_>) -> bool> {
    use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close, ctrl_shutdown};
    any_of!(
        interrupt = ctrl_c(),
        quit = ctrl_break(),
        close = ctrl_close(),
        shutdown = ctrl_shutdown()
    )
}

#[cfg(not(any(unix, windows)))]
fn install() -> io::Result<fn(&mut Context<'_>) -> bool> {
    Err(io::ErrorKind::Unsupported.into())
}
