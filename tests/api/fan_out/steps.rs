//! Pieces of work that follow a script.

use tokio::time::sleep;

use crate::support::*;

/// What a piece of work does, and after how many milliseconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Step {
    /// Its value is the time it took.
    Take(u64),
    Fail(u64),
    Panic(u64),
}

pub(crate) async fn act(step: Step) -> Done<u64> {
    match step {
        Step::Take(millis) => after(millis, Ok(millis)).await,
        Step::Fail(millis) => after(millis, Err("broken")).await,
        Step::Panic(millis) => {
            sleep(ms(millis)).await;
            panic!("bang")
        }
    }
}

/// Like `act`, and owns `guard` even before its first poll.
pub(crate) async fn act_holding(step: Step, _guard: impl Send) -> Done<u64> {
    act(step).await
}
