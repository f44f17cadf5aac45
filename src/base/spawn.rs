//! Every tokio task that this crate spawns goes through here, to get its name for tokio-console.
//! tokio takes names only under `--cfg tokio_unstable`, so otherwise they are not even made.

use std::fmt::Display;
use std::sync::Arc;

use tokio::task::coop;

use super::shim::{self, Handle, Mutex};

pub(crate) use console::ConsoleName;

impl ConsoleName {
    pub(crate) fn of(what: impl Display) -> Self {
        Self::new(|| what.to_string())
    }
}

/// Leaves dropping `queued` work to `runtime`. Whoever cancels it may hold a lock that its
/// destructors take, or may be tokio's time driver.
///
/// Nobody may be driving a current-thread runtime, and its blocking pool may be full. So if
/// `may_be_undriven`, both take part.
pub(crate) fn drop_on<T: Send + 'static>(
    runtime: &Handle,
    what: &str,
    queued: Vec<T>,
    may_be_undriven: bool,
) {
    let queued = Arc::new(Mutex::new(queued.into_iter()));
    let next = move || queued.lock().next();
    let name = || ConsoleName::of(format_args!("taskgroup drops queued {what}"));
    if may_be_undriven && shim::is_current_thread(runtime) {
        let rest = std::iter::from_fn(next.clone());
        name().spawn_blocking(runtime, move || rest.for_each(drop));
    }
    name().spawn(Some(runtime), async move {
        while let Some(work) = next() {
            drop(work);
            coop::consume_budget().await;
        }
    });
}

#[cfg(not(all(tokio_unstable, feature = "tokio-console")))]
mod console {
    use crate::base::shim::{self, Handle, JoinHandle};

    pub(crate) struct ConsoleName;

    impl ConsoleName {
        pub(crate) fn new(_make: impl FnOnce() -> String) -> Self {
            Self
        }

        /// `runtime` is `None` for the current one.
        #[track_caller]
        pub(crate) fn spawn(
            self,
            runtime: Option<&Handle>,
            task: impl Future<Output = ()> + Send + 'static,
        ) -> JoinHandle<()> {
            match runtime {
                Some(runtime) => runtime.spawn(task),
                // Not `tokio::spawn`: a future that it refuses is dropped where no runtime can be entered.
                None => Handle::current().spawn(task),
            }
        }

        /// The handle goes to the user, so it is tokio's own even in a model.
        #[track_caller]
        pub(crate) fn spawn_for_user<F>(self, task: F) -> tokio::task::JoinHandle<F::Output>
        where
            F: Future<Output: Send> + Send + 'static,
        {
            tokio::spawn(task)
        }

        #[track_caller]
        pub(crate) fn spawn_local(
            self,
            task: impl Future<Output = ()> + 'static,
        ) -> JoinHandle<()> {
            shim::spawn_local(task)
        }

        #[track_caller]
        pub(crate) fn spawn_blocking(self, runtime: &Handle, task: impl FnOnce() + Send + 'static) {
            runtime.spawn_blocking(task);
        }
    }
}

#[cfg(all(tokio_unstable, feature = "tokio-console"))]
mod console {
    use tokio::runtime::Handle;
    use tokio::task::{Builder, JoinHandle};

    pub(crate) struct ConsoleName(String);

    const NEVER_FAILS: &str = "tokio reports no error for a future";

    impl ConsoleName {
        pub(crate) fn new(make: impl FnOnce() -> String) -> Self {
            Self(make())
        }

        fn builder(&self) -> Builder<'_> {
            Builder::new().name(&self.0)
        }

        /// `runtime` is `None` for the current one.
        #[track_caller]
        pub(crate) fn spawn(
            self,
            runtime: Option<&Handle>,
            task: impl Future<Output = ()> + Send + 'static,
        ) -> JoinHandle<()> {
            let runtime = match runtime {
                Some(runtime) => runtime.clone(),
                None => Handle::current(),
            };
            self.builder().spawn_on(task, &runtime).expect(NEVER_FAILS)
        }

        #[track_caller]
        pub(crate) fn spawn_for_user<F>(self, task: F) -> JoinHandle<F::Output>
        where
            F: Future<Output: Send> + Send + 'static,
        {
            self.builder().spawn(task).expect(NEVER_FAILS)
        }

        #[track_caller]
        pub(crate) fn spawn_local(
            self,
            task: impl Future<Output = ()> + 'static,
        ) -> JoinHandle<()> {
            self.builder().spawn_local(task).expect(NEVER_FAILS)
        }

        /// As in `Handle::spawn_blocking`, a lack of threads panics, and a shutdown only drops `task`.
        #[track_caller]
        pub(crate) fn spawn_blocking(self, runtime: &Handle, task: impl FnOnce() + Send + 'static) {
            let error = self.builder().spawn_blocking_on(task, runtime).err();
            if let Some(error) = error.filter(|error| error.raw_os_error().is_some()) {
                panic!("no thread could be started for a blocking task: {error}");
            }
        }
    }
}
