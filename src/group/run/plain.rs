//! Plain tasks, which a cancellation aborts.

use std::fmt::Debug;
use std::sync::Arc;

use super::task::Task;
use crate::error::Error;
use crate::group::state::{Kind, Launch, Launched, Member, Shared, Spec};
use crate::shim::Handle;
use crate::task::TaskId;
use crate::work::Outcome;

impl<T: Send + 'static, E: Debug + Send + 'static> Shared<T, E> {
    #[inline]
    #[track_caller]
    pub(crate) fn spawn<F>(self: &Arc<Self>, spec: Spec, future: F) -> Option<TaskId>
    where
        F: Future<Output: Into<Outcome<T, E>>> + Send + 'static,
    {
        let extras = self.first_span.extras(self.settings.task_timeout);
        self.admit(spec, Kind::Plain, |member| {
            Task::new(member, Kind::Plain, extras, future)
        })
    }

    /// Spawns a worker, whose items each have their own timeout and context.
    #[inline]
    pub(crate) fn spawn_worker<F>(self: &Arc<Self>, spec: Spec, is_in_span: bool, future: F)
    where
        F: Future<Output = Outcome<T, E>> + Send + 'static,
    {
        let extras = is_in_span.then(|| self.first_span.extras(None)).flatten();
        self.admit(spec, Kind::Plain, |member| {
            Task::worker(member, extras, future)
        });
    }

    /// Counts as a task that failed before it could be spawned.
    pub(crate) fn spawn_failed(self: &Arc<Self>, spec: Spec, error: Error<E>) {
        self.admit(spec, Kind::Plain, |member| Failed(member, Some(error)));
    }
}

/// A task with nothing to run. However it is started or refused, it ends with its error.
struct Failed<T: Send + 'static, E: Debug + Send + 'static>(Member<T, E>, Option<Error<E>>);

impl<T: Send + 'static, E: Debug + Send + 'static> Launch for Failed<T, E> {
    fn launch(self, _: Option<&Handle>) -> Launched {
        Launched::Nothing
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> Drop for Failed<T, E> {
    fn drop(&mut self) {
        let outcome = self.1.take().map_or(Outcome::Reported, Outcome::Failure);
        self.0.group.finish(self.0.key, outcome);
    }
}
