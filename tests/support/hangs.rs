//! Ways to run a test so that a hang is an ordinary failure.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;
use std::{panic, thread};

use super::{ms, paused_runtime};

/// What has not ended after this long is taken to have hung.
pub(crate) const HUNG_AFTER: Duration = ms(10_000);

pub(crate) async fn unless_hung<F: Future>(future: F) -> F::Output {
    let ended = tokio::time::timeout(ms(60_000), future).await;
    ended.expect("the test hung")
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

/// Runs `test` on a paused clock, where a lost wake-up is a failure and not a hang.
pub(crate) fn run_paused<T>(test: impl Future<Output = T>) -> T {
    paused_runtime().block_on(async {
        tokio::select! {
            biased;
            () = tokio::time::sleep(ms(86_400_000)) => panic!("the test hung"),
            output = test => output,
        }
    })
}
