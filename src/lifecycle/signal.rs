//! The signals with which a system asks a process to stop.
//!
//! tokio reads signals in a runtime's I/O driver, which a blocked worker can leave unattended. Any
//! runtime that reads one tells all listeners, so a thread of ours keeps a runtime for that alone.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError, mpsc};
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};
use std::{io, mem, process, thread};

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::CancellationToken;

/// Relaxed, since it guards no other data.
static EXITS_ON_SECOND_SIGNAL: AtomicBool = AtomicBool::new(false);

const SIGTERM: i32 = 15;

/// `timeout` sends `SIGTERM` to its child, and then again to the child's process group.
const SAME_REQUEST_WITHIN: Duration = Duration::from_millis(100);

/// Polls for the number of the next signal.
type SignalListener = Box<dyn FnMut(&mut Context<'_>) -> Poll<i32> + Send + Sync>;

/// Our thread, which the first call that succeeds has started.
struct SignalThread {
    runtime: Handle,
    /// tokio merges signals that a listener has not read. So no stop begins until the thread has read
    /// the first, or else a second one that is sent in answer to that stop could be missed.
    has_counted_one: CancellationToken,
    has_been_asked_for: bool,
}

/// Returns a future that completes when the process gets Ctrl-C or `SIGTERM`. Pass it to
/// [`Lifecycle::run`](crate::Lifecycle::run). This needs the feature `signal`.
///
/// The handlers are installed by this call, so a signal that arrives before the first poll is not
/// lost. They stay installed for the life of the process, which means that a second Ctrl-C does not
/// kill it unless you call [`exit_on_second_signal`]. The
/// [stop timeout](crate::Lifecycle::stop_timeout) limits how long the stop can take.
///
/// If [`exit_on_second_signal`] has installed the handlers, the first call of this function also
/// sees a signal that has arrived since then. Every later call waits for a new signal.
///
/// The first call starts a thread that waits for signals, so one is noticed even while the
/// runtime's workers are blocked.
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
/// To stop at another signal too, combine the two. Install both before `run`, so that a signal during
/// the start stops the service in order:
///
/// ```no_run
/// # #[cfg(unix)]
/// # #[tokio::main] async fn main() -> Result<(), taskgroup::BoxError> {
/// use taskgroup::{Lifecycle, Stages, shutdown_signal};
/// use tokio::signal::unix::{SignalKind, signal};
///
/// let (usual, mut hangup) = (shutdown_signal()?, signal(SignalKind::hangup())?);
/// let stop = async move {
///     tokio::select! {
///         () = usual => {}
///         _ = hangup.recv() => {}
///     }
/// };
/// Lifecycle::new().run(stop, async |_: Stages| Ok(())).await?;
/// # Ok(()) }
/// # #[cfg(not(unix))] fn main() {}
/// ```
///
/// # Errors
///
/// Returns the system's error if a handler cannot be installed or the thread cannot be started, and
/// `Unsupported` on a system that is neither Unix nor Windows.
#[doc(alias("ctrl_c", "SIGTERM", "NotifyContext"))]
pub fn shutdown_signal() -> io::Result<impl Future<Output = ()> + Send + Sync + 'static> {
    let (mut poll_signal, counted, mut is_first) = with_signal_thread(|thread| {
        let listener = listen_on(&thread.runtime)?;
        let is_first = !mem::replace(&mut thread.has_been_asked_for, true);
        Ok((listener, thread.has_counted_one.clone(), is_first))
    })?;
    let mut counted = Box::pin(counted.cancelled_owned());
    Ok(poll_fn(move |cx| {
        ready!(counted.as_mut().poll(cx));
        // The first caller also gets a signal from before its listener was made.
        match poll_signal(cx).is_ready() | mem::take(&mut is_first) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        }
    }))
}

/// Makes a second Ctrl-C or `SIGTERM` end the process at once, for a person who will not wait for
/// a stop that is stuck. This needs the feature `signal`.
///
/// The exit code is 128 plus the second signal's number: 130 for Ctrl-C, and 143 for `SIGTERM`. No
/// destructor or clean-up runs, and it works even if every worker is blocked.
///
/// Signals count from the first call of this function or of [`shutdown_signal`]. The first signal
/// no longer ends the process by itself, so use the two together. Two signals of one kind that
/// arrive at the same moment may count as one. If the first signal is `SIGTERM`, another `SIGTERM`
/// within 100 ms is the same request, because programs such as `timeout` send it twice.
///
/// On Windows, Ctrl-Break gives 149. Closing the console and shutting the system down give 143.
///
/// # Examples
///
/// ```no_run
/// use taskgroup::{Lifecycle, Stages, exit_on_second_signal, shutdown_signal};
///
/// # #[tokio::main] async fn main() -> Result<(), taskgroup::BoxError> {
/// exit_on_second_signal()?;
/// Lifecycle::new().run(shutdown_signal()?, async |_: Stages| Ok(())).await?;
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// Fails where [`shutdown_signal`] does.
pub fn exit_on_second_signal() -> io::Result<()> {
    with_signal_thread(|_| Ok(()))?;
    EXITS_ON_SECOND_SIGNAL.store(true, Ordering::Relaxed);
    Ok(())
}

/// Starts the thread if there is none yet.
fn with_signal_thread<T>(action: impl FnOnce(&mut SignalThread) -> io::Result<T>) -> io::Result<T> {
    static THREAD: Mutex<Option<SignalThread>> = Mutex::new(None);
    match &mut *THREAD.lock().unwrap_or_else(PoisonError::into_inner) {
        Some(thread) => action(thread),
        none => action(none.insert(start_signal_thread()?)),
    }
}

fn start_signal_thread() -> io::Result<SignalThread> {
    let (report, started) = mpsc::channel();
    let thread = thread::Builder::new().name("shutdown-signal".into());
    thread.spawn(move || {
        let failure = count_signals(|thread| _ = report.send(Ok(thread)));
        _ = failure.map_err(|error| report.send(Err(error)));
    })?;
    started.recv().map_err(io::Error::other)?
}

/// Returns only if it cannot start. It builds its runtime here, since async code may not drop one.
fn count_signals(on_start: impl FnOnce(SignalThread)) -> io::Result<()> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let has_counted_one = CancellationToken::new();
    let mut poll_signal = listen_on(runtime.handle())?;
    on_start(SignalThread {
        runtime: runtime.handle().clone(),
        has_counted_one: has_counted_one.clone(),
        has_been_asked_for: false,
    });
    let first = runtime.block_on(poll_fn(&mut poll_signal));
    let first_came = Instant::now();
    has_counted_one.cancel();
    loop {
        let number = runtime.block_on(poll_fn(&mut poll_signal));
        let is_same_request = cfg!(unix)
            && (first, number) == (SIGTERM, SIGTERM)
            && first_came.elapsed() < SAME_REQUEST_WITHIN;
        if !is_same_request && EXITS_ON_SECOND_SIGNAL.load(Ordering::Relaxed) {
            process::exit(128 + number);
        }
    }
}

fn listen_on(runtime: &Handle) -> io::Result<SignalListener> {
    let _entered = runtime.enter();
    Ok(Box::new(install()?))
}

#[cfg(any(unix, windows))]
macro_rules! any_of {
    ($($name:ident: $number:literal = $install:expr),+) => {{
        $(let mut $name = $install?;)+
        Ok(move |cx: &mut Context<'_>| {
            $(if $name.poll_recv(cx).is_ready() {
                return Poll::Ready($number);
            })+
            Poll::Pending
        })
    }};
}

#[cfg(unix)]
fn install() -> io::Result<impl FnMut(&mut Context<'_>) -> Poll<i32>> {
    use tokio::signal::unix::{SignalKind, signal};
    any_of!(
        interrupt: 2 = signal(SignalKind::interrupt()),
        terminate: 15 = signal(SignalKind::terminate())
    )
}

/// The numbers are those of C's `SIGINT`, `SIGBREAK` and `SIGTERM`.
#[cfg(windows)]
fn install() -> io::Result<impl FnMut(&mut Context<'_>) -> Poll<i32>> {
    use tokio::signal::windows::{ctrl_break, ctrl_c, ctrl_close, ctrl_shutdown};
    any_of!(
        interrupt: 2 = ctrl_c(),
        quit: 21 = ctrl_break(),
        close: 15 = ctrl_close(),
        shutdown: 15 = ctrl_shutdown()
    )
}

#[cfg(not(any(unix, windows)))]
fn install() -> io::Result<fn(&mut Context<'_>) -> Poll<i32>> {
    Err(io::ErrorKind::Unsupported.into())
}
