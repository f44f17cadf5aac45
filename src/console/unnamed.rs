use crate::shim::{self, Handle, JoinHandle};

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
    pub(crate) fn spawn_local(self, task: impl Future<Output = ()> + 'static) -> JoinHandle<()> {
        shim::spawn_local(task)
    }

    #[track_caller]
    pub(crate) fn spawn_blocking(self, runtime: &Handle, task: impl FnOnce() + Send + 'static) {
        runtime.spawn_blocking(task);
    }
}
