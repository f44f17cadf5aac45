//! Runs one rule for every kind of work, on both runtime flavours.

use std::fmt::Debug;
use std::panic::AssertUnwindSafe;
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use tokio::runtime;
use tokio::task::LocalSet;

use crate::support::*;

/// One of the ways in which a rule tries a kind.
pub(crate) trait Case: Copy + Debug + Send {
    /// tokio does not advance a paused clock while a blocking closure runs.
    fn needs_the_real_clock(self) -> bool {
        false
    }
}

impl Case for () {}
impl Case for End {}

/// Runs `rule` for each kind and each of its `cases`, and names all those that break it.
pub(crate) fn for_every_kind<C: Case, Cases: IntoIterator<Item = C>>(
    cases: impl Fn(Kind) -> Cases + Sync,
    rule: impl AsyncFn(Kind, C) + Sync,
) {
    let check = |kind: Kind| {
        let mut broken = Vec::new();
        for case in cases(kind) {
            let is_paused = !kind.is_blocking() && !case.needs_the_real_clock();
            let mut one_thread = runtime::Builder::new_current_thread();
            let mut two_workers = runtime::Builder::new_multi_thread();
            for flavour in [
                one_thread.start_paused(is_paused),
                two_workers.worker_threads(2),
            ] {
                let runtime = flavour.enable_time().build().unwrap();
                let test = AssertUnwindSafe(unless_hung(rule(kind, case))).catch_unwind();
                if let Err(panic) = LocalSet::new().block_on(&runtime, test) {
                    let text = (panic.downcast_ref::<String>().map(String::as_str))
                        .or(panic.downcast_ref::<&str>().copied());
                    let (flavour, text) = (runtime.handle().runtime_flavor(), text.unwrap_or(""));
                    broken.push(format!("{kind:?}, {case:?}, {flavour:?}: {text}"));
                    runtime.shutdown_background();
                    break;
                }
            }
        }
        broken
    };
    // The cases mostly sleep, so each kind gets a thread.
    let broken = thread::scope(|scope| {
        let threads = Vec::from_iter(KINDS.iter().map(|&kind| scope.spawn(move || check(kind))));
        Vec::from_iter(threads.into_iter().flat_map(|it| it.join().unwrap()))
    });
    assert!(broken.is_empty(), "broken by:\n{}", broken.join("\n"));
}

/// The cases of a rule that has only one.
pub(crate) fn once(_: Kind) -> [(); 1] {
    [()]
}

/// A kind of work that runs inside the kind under test.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Inside(pub(crate) Kind);

impl Case for Inside {
    fn needs_the_real_clock(self) -> bool {
        self.0.is_blocking()
    }
}

/// Only a local task is sure to be on the `LocalSet`, where it can spawn another.
pub(crate) fn kinds_inside(outer: Kind) -> impl Iterator<Item = Inside> {
    let fits = move |inner: &&Kind| outer.is_local() || !inner.is_local();
    KINDS.iter().filter(fits).map(|&inner| Inside(inner))
}

/// On the real clock, a stall can use a timeout up before the work has started, or make a wait give
/// up. `attempt` then returns `false`, and is repeated with a longer timeout.
pub(crate) async fn despite_stalls(attempt: impl AsyncFn(Duration) -> bool) {
    for millis in [20, 50, 100, 200, 400, 800, 1600, 3200] {
        if attempt(ms(millis)).await {
            return;
        }
    }
    panic!("the work never started, or its owner always gave up");
}
