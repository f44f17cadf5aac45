//! What `Error<E>` does not ask of `E`. Asking for more would break users' programs.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};

use static_assertions::assert_impl_all;
use taskgroup::{Cancelled, Error, Interrupted, Retry};

use super::failures::chain;
use crate::support::*;

struct OnlyDisplay;

impl fmt::Display for OnlyDisplay {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("only display")
    }
}

assert_impl_all!(Error<OnlyDisplay>: fmt::Display);
assert_impl_all!(Error<()>: fmt::Debug, Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);
assert_impl_all!(Interrupted: std::error::Error, Send, Sync, Unpin, UnwindSafe, RefUnwindSafe);
assert_impl_all!(Cancelled: Clone, Eq, UnwindSafe, RefUnwindSafe);

#[expect(dead_code, reason = "compiling is the test")]
fn an_error_is_covariant<'short>(error: Error<&'static str>) -> Error<&'short str> {
    error
}

#[tokio::test(start_paused = true)]
async fn a_retrys_error_may_borrow_and_still_shows_its_root_cause() {
    #[derive(Debug, thiserror::Error)]
    #[error("query failed")]
    struct Borrowing<'a>(&'a str);

    let _log = Log::start();
    let cause = String::from("connection refused");
    let attempt = || async { Err::<(), _>(Borrowing(&cause)) };
    let error = Retry::new().run(attempt).await.unwrap_err();
    assert_eq!(chain(&error)[1..], [r#"Borrowing("connection refused")"#]);
    assert_eq!(error.try_into_task_error().unwrap().0, cause);
}

#[tokio::test(start_paused = true)]
#[expect(
    clippy::needless_late_init,
    reason = "the order of the drops is the test"
)]
async fn an_error_may_be_dropped_after_what_its_tasks_error_borrows() {
    let _log = Log::start();
    let error;
    let text = String::from("busy");
    let attempt = || async { Err::<(), &str>(&text) };
    error = Retry::new().run(attempt).await.unwrap_err();
    assert_eq!(error.task_error(), Some(&"busy"));
}
