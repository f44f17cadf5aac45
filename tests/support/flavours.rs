//! The flavours of runtime, and ways to run a test on several.

use std::thread;

use tokio::runtime::{self, Runtime};
use tokio::sync::oneshot;

use super::{unless_hung, without_hanging};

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

pub(crate) fn paused_runtime() -> Runtime {
    let mut builder = runtime::Builder::new_current_thread();
    builder.enable_all().start_paused(true).build().unwrap()
}

/// On the real clock: a paused one would leap ahead while it waits for another thread.
pub(crate) fn real_runtime() -> Runtime {
    Flavour::CurrentThread.runtime()
}

pub(crate) fn two_workers() -> Runtime {
    Flavour::Workers(2).runtime()
}

pub(crate) fn local_runtime(is_paused: bool) -> runtime::LocalRuntime {
    let mut builder = runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(is_paused);
    builder.build_local(Default::default()).unwrap()
}

/// Runs `test` on one thread with a paused clock, and then on two workers with the real one.
pub(crate) fn on_both_flavours(test: impl AsyncFn()) {
    on_each_of([paused_runtime(), two_workers()], test);
}

/// Runs `test` on one thread and then on two workers, both with the real clock.
pub(crate) fn on_the_real_clock(test: impl AsyncFn()) {
    on_each_of([real_runtime(), two_workers()], test);
}

fn on_each_of(runtimes: [Runtime; 2], test: impl AsyncFn()) {
    for runtime in runtimes {
        println!("on {:?}", runtime.handle().runtime_flavor());
        runtime.block_on(unless_hung(test()));
    }
}

/// Runs `work(0)` and `work(1)`, each on a thread and a runtime of its own.
pub(crate) fn on_two_runtimes<F: Future>(work: impl Fn(usize) -> F + Sync) {
    thread::scope(|scope| {
        scope.spawn(|| drop(real_runtime().block_on(work(0))));
        real_runtime().block_on(work(1));
    });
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

/// Awaits `future` on a thread that tokio knows nothing of.
pub(crate) async fn outside_tokio<F>(future: F) -> F::Output
where
    F: Future<Output: Send> + Send + 'static,
{
    let (reply, replied) = oneshot::channel();
    thread::spawn(move || _ = reply.send(futures::executor::block_on(future)));
    replied.await.expect("the thread outside tokio panicked")
}
