//! Catching the panics of user code.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Mutex, PoisonError};
use std::task::Waker;
use std::{fmt, mem};

/// A caught panic. Boxed, so that the result of every call that could panic stays small.
pub(crate) struct Panic(Box<Caught>);

struct Caught {
    message: String,
    /// Never locked: the mutex only makes the payload `Sync`.
    payload: Mutex<Box<dyn Any + Send>>,
}

impl Panic {
    #[cold]
    fn new(payload: Box<dyn Any + Send>) -> Self {
        let message = message_of(&*payload).to_owned();
        let payload = Mutex::new(payload);
        Self(Box::new(Caught { message, payload }))
    }

    pub(crate) fn message(&self) -> &str {
        &self.0.message
    }

    pub(crate) fn into_payload(self) -> Box<dyn Any + Send> {
        self.0
            .payload
            .into_inner()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) fn message_of(payload: &(dyn Any + Send)) -> &str {
    let formatted = || payload.downcast_ref::<String>().map(String::as_str);
    (payload.downcast_ref::<&str>().copied().or_else(formatted))
        .unwrap_or("the payload is not a string")
}

/// A copy has the message as its payload, since a payload cannot be cloned.
impl Clone for Panic {
    fn clone(&self) -> Self {
        Self::new(Box::new(self.message().to_owned()))
    }
}

impl fmt::Debug for Panic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.message().fmt(f)
    }
}

/// Runs user code. Whatever it left half done is only dropped afterwards, never used.
#[inline]
pub(crate) fn catch<R>(code: impl FnOnce() -> R) -> Result<R, Panic> {
    catch_unwind(AssertUnwindSafe(code)).map_err(Panic::new)
}

/// Runs user code whose panic has no caller to go to, and logs that panic.
pub(crate) fn catch_and_log(code: impl FnOnce()) {
    if let Err(panic) = catch(code) {
        log_panic(panic);
    }
}

fn log_panic(panic: Panic) {
    #[cfg(feature = "test-util")]
    super::test_reports::report_caught_panic(panic.message());
    let log = move || tracing::error!(panic = panic.message(), "cleanup panicked");
    // The subscriber or the payload's destructor may panic in turn, and so on for ever.
    mem::forget(catch_unwind(AssertUnwindSafe(log)));
}

/// Drops values one by one: two panics within a collection's destructor would abort the process.
pub(crate) fn drop_each<T>(values: impl IntoIterator<Item = T>) {
    if mem::needs_drop::<T>() {
        for value in values {
            catch_and_log(|| drop(value));
        }
    }
}

/// A waker that panics must not keep the others from being woken.
#[inline]
pub(crate) fn wake_each(wakers: impl IntoIterator<Item = Waker>) {
    for waker in wakers {
        catch_and_log(|| waker.wake());
    }
}
