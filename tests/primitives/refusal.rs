//! Checks the panic of a setting that can never work.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe, Location};
use std::sync::Once;

thread_local! {
    static PANICKED_IN: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// `call` must panic with `advice` in its message, and blame the caller's file.
#[track_caller]
pub(crate) fn assert_refused<T>(advice: &str, call: impl FnOnce() -> T) {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            PANICKED_IN.set(info.location().map(|at| at.file().to_owned()));
            report(info);
        }));
    });
    let payload = panic::catch_unwind(AssertUnwindSafe(|| drop(call()))).unwrap_err();
    let formatted = payload.downcast_ref::<String>().map(String::as_str);
    let message = formatted.or(payload.downcast_ref().copied()).unwrap();
    assert!(message.contains(advice), "{message}");
    assert_eq!(PANICKED_IN.take().unwrap(), Location::caller().file());
}
