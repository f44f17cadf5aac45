//! What the fan-outs, the lifecycle and the layers need of a group, beyond its public methods.

use std::fmt::Debug;
use std::future::poll_fn;
use std::panic::Location;
use std::sync::Arc;
use std::task::{Context, Poll};

use tracing::Span;

#[cfg(feature = "tower")]
use super::run::external::ExternalSpawner;
use super::spawn::{Spawner, TaskBuilder};
use super::state::{FailureSink, GiveUpTimer, Hold, Reservation, Spec, WorkOf};
use super::task_group::TaskGroup;
use crate::error::Error;
use crate::task::Name;
use crate::work::{Ending, Outcome, Settings};

type Line = &'static Location<'static>;

impl<T, E> TaskGroup<T, E> {
    pub(crate) fn settings(&self) -> &Settings {
        &self.shared.settings
    }

    /// Counts the unfinished tasks, without those of adopted groups.
    pub(crate) fn own_len(&self) -> usize {
        self.shared.lock().status.tasks.len()
    }

    /// Makes `sink` take the failures of a group that has had no task yet.
    pub(crate) fn send_failures_to(&self, sink: Arc<dyn FailureSink<E>>) {
        self.shared.sink.get_or_init(|| sink);
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> TaskGroup<T, E> {
    /// Spawns a plain task under the line of the fan-out's caller.
    pub(crate) fn spawn_at(
        &self,
        location: Line,
        future: impl Future<Output: Into<Outcome<T, E>>> + Send + 'static,
    ) {
        self.shared.spawn(Spec::at(location), future);
    }

    /// Spawns a worker, in the current span or in none.
    pub(crate) fn spawn_worker(
        &self,
        location: Line,
        is_in_span: bool,
        worker: impl Future<Output = Outcome<T, E>> + Send + 'static,
    ) {
        (self.shared).spawn_worker(Spec::at(location), is_in_span, worker);
    }

    /// Like `spawn_at`, for a task with a name.
    pub(crate) fn spawn_named_at(
        &self,
        name: Name,
        location: Line,
        span: Span,
        future: impl Future<Output = Result<T, E>> + Send + 'static,
    ) {
        let mut spec = Spec::at(location);
        spec.name = Some(name);
        span.in_scope(|| self.shared.spawn(spec, future));
    }

    /// Makes errors and logs name the work that each task has in hand, in place of the task.
    pub(crate) fn name_tasks_by(&self, workers: Arc<dyn WorkOf>) {
        self.shared.lock().status.tasks.workers = Some(workers);
    }

    /// Keeps the wait of a group without a limit from returning, until a cancellation.
    pub(crate) fn hold_until_cancelled(&self) -> Option<Reservation> {
        Reservation::try_new(self.shared.clone())
    }

    pub(crate) fn hold(&self) -> Hold {
        Hold::new(self.shared.clone())
    }

    /// For one of several callers, which share a waker. `None` means that another ended the group.
    pub(crate) fn poll_shared_end(
        &self,
        give_up: &mut GiveUpTimer,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Ending<T, E>>> {
        self.shared.poll_end(give_up, cx)
    }

    /// Waits until more than `seen` tasks have ended, or the group is cancelled.
    pub(crate) fn more_ended_than(&self, seen: usize) -> impl Future<Output = ()> {
        poll_fn(move |cx| self.shared.poll_more_ended_than(seen, cx))
    }
}

impl<T: Send + 'static, E: Debug + Send + 'static> TaskBuilder<T, E> {
    /// Spawns a plain task under the line of the fan-out's caller. An `Err` counts as a task that
    /// failed before it could be spawned.
    pub(crate) fn spawn_at(
        self,
        location: Line,
        future: Result<impl Future<Output = Result<T, E>> + Send + 'static, Error<E>>,
    ) {
        let spec = Spec {
            reservation: self.reservation,
            ..Spec::at(location)
        };
        match future {
            Ok(future) => _ = self.shared.spawn(spec, future),
            Err(error) => self.shared.spawn_failed(spec, error),
        }
    }
}

/// For workers, which outlive the failures of the items that they run.
impl<T: Send + 'static, E: Debug + Send + 'static> Spawner<T, E> {
    pub(crate) fn settings(&self) -> &Settings {
        &self.shared.settings
    }

    /// Stores a failure for the group's result, and cancels the group if that is its policy.
    pub(crate) fn keep(&self, error: Error<E>) {
        self.shared
            .keep(error.in_group(self.settings().name.as_ref()));
    }
}

#[cfg(feature = "tower")]
impl<E: Send + 'static> Spawner<(), E> {
    #[track_caller]
    pub(crate) fn for_external_tasks(&self, grace: std::time::Duration) -> ExternalSpawner {
        ExternalSpawner::new(&self.shared, grace)
    }
}
