//! Ways to run a test so that a deadlock or an abort is an ordinary failure.

use std::process::Command;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;
use std::{env, panic, thread};

use tokio::runtime::{self, Runtime};
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::support::ms;

pub(crate) const HOUR: Duration = ms(3_600_000);
/// What has not ended after this long is taken to have hung.
pub(crate) const HUNG_AFTER: Duration = ms(10_000);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Flavour {
    CurrentThread,
    Workers(usize),
}

impl Flavour {
    /// With one thread, a task that blocks always stalls the timers. With more, it may.
    pub(crate) const ALL: [Self; 4] = [
        Self::CurrentThread,
        Self::Workers(1),
        Self::Workers(2),
        Self::Workers(4),
    ];

    pub(crate) fn threads(self) -> usize {
        match self {
            Self::CurrentThread => 1,
            Self::Workers(workers) => workers,
        }
    }

    pub(crate) fn settings(self) -> runtime::Builder {
        let mut settings = match self {
            Self::CurrentThread => runtime::Builder::new_current_thread(),
            Self::Workers(_) => runtime::Builder::new_multi_thread(),
        };
        settings.worker_threads(self.threads()).enable_time();
        settings
    }

    pub(crate) fn runtime(self) -> Runtime {
        self.settings().build().unwrap()
    }
}

/// Runs `test` on a thread of its own, and gives up on the thread if it hangs.
pub(crate) fn without_hanging(test: impl FnOnce() + Send + 'static) {
    let (running, ended) = channel::<()>();
    let thread = thread::spawn(move || {
        let _running = running;
        test();
    });
    let has_hung = ended.recv_timeout(HUNG_AFTER) == Err(RecvTimeoutError::Timeout);
    assert!(!has_hung, "the test hung");
    if let Err(panic) = thread.join() {
        panic::resume_unwind(panic);
    }
}

pub(crate) fn for_each_flavour(test: impl Fn(Flavour) + Copy + Send + 'static) {
    for flavour in Flavour::ALL {
        println!("on {flavour:?}");
        without_hanging(move || test(flavour));
    }
}

/// Runs `test` under `block_on` of each flavour of runtime.
pub(crate) fn on_each_runtime<F: Future<Output = ()>>(
    test: impl Fn(Flavour) -> F + Copy + Send + 'static,
) {
    for_each_flavour(move |flavour| flavour.runtime().block_on(test(flavour)));
}

/// Runs the calling test again, alone in a new process, and there calls `test`.
pub(crate) fn in_its_own_process(test: impl FnOnce()) {
    const IS_CHILD: &str = "TASKGROUP_TEST_IS_CHILD";
    const PASSED: &str = "the child's test passed";
    if env::var_os(IS_CHILD).is_some() {
        test();
        return println!("{PASSED}");
    }
    // The test harness names each test's thread after it.
    let name = thread::current().name().unwrap().to_owned();
    let child = Command::new(env::current_exe().unwrap())
        .args([&name, "--exact", "--nocapture"])
        .env(IS_CHILD, "1")
        .output()
        .unwrap();
    let [stdout, stderr] = [&child.stdout, &child.stderr].map(|out| String::from_utf8_lossy(out));
    let passed = child.status.success() && stdout.contains(PASSED);
    assert!(passed, "{}\n{stdout}\n{stderr}", child.status);
}

/// Awaits `future` on a thread that tokio knows nothing of.
pub(crate) async fn outside_tokio<F>(future: F) -> F::Output
where
    F: Future<Output: Send> + Send + 'static,
{
    let (reply, replied) = oneshot::channel();
    thread::spawn(move || _ = reply.send(futures::executor::block_on(future)));
    replied.await.expect("the thread outside tokio panicked")
}

/// Holds the thread as computing would, but leaves the processor to the other tests.
pub(crate) fn compute(duration: Duration) {
    thread::sleep(duration);
}

pub(crate) fn compute_past(deadline: Instant) {
    compute(deadline.saturating_duration_since(Instant::now()) + ms(5));
}
