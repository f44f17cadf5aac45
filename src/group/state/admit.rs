//! Adding a task, which is then started, queued or refused.

use std::panic::Location;
use std::sync::Arc;

use super::live_tasks::{Key, Kind};
use super::mailbox::is_collection_due;
use super::reservation::Reservation;
use super::shared::Shared;
use super::unstarted::Unstarted;
use crate::shim::{self, Handle, JoinHandle, RuntimeId};
use crate::task::{Name, TaskId, TaskInfo};

/// What a spawn says about its task.
pub(crate) struct Spec {
    pub(crate) name: Option<Name>,
    pub(crate) location: &'static Location<'static>,
    pub(crate) reservation: Option<Reservation>,
}

impl Spec {
    #[inline]
    pub(crate) fn at(location: &'static Location<'static>) -> Self {
        Self {
            name: None,
            location,
            reservation: None,
        }
    }
}

/// A task's place among its group's live tasks. Whoever gets one must call `finish` once.
pub(crate) struct Member<T, E> {
    pub(crate) group: Arc<Shared<T, E>>,
    pub(crate) key: Key,
}

/// A task that is ready to start. Dropping it instead ends it as stopped.
pub(crate) trait Launch: Send + 'static {
    const NEEDS_RUNTIME: bool = true;

    /// `runtime` is `None` for the current one.
    #[track_caller]
    fn launch(self, runtime: Option<&Handle>) -> Launched;
}

/// How to stop a task that has been launched.
pub(crate) enum Launched {
    Task(JoinHandle<()>),
    /// In the queue of tokio's blocking pool, from which dropping this takes it back.
    Blocking(Unstarted),
    /// There is nothing to stop, or the spawner has the handle.
    Nothing,
}

impl<T: Send + 'static, E: Send + 'static> Shared<T, E> {
    /// Starts, queues or refuses a task. `assemble` runs under the lock, and only moves values.
    #[inline]
    #[track_caller]
    pub(crate) fn admit<L: Launch>(
        self: &Arc<Self>,
        spec: Spec,
        kind: Kind,
        assemble: impl FnOnce(Member<T, E>) -> L,
    ) -> Option<TaskId> {
        let group = Arc::clone(self);
        let mut state = self.lock_leaving_mail();
        if is_collection_due(&state.status) {
            self.collect_mail(&mut state);
        }
        let status = &mut state.status;
        let id = TaskId(status.tasks.spawned());
        if id.0 == 0 {
            status.nesting.runs_on = self.current_thread_runtime();
        }
        let info = TaskInfo::new(id.0, spec.name, spec.location);
        let key = status.tasks.insert(info, kind);
        let task = assemble(Member { group, key });
        let reserved = spec
            .reservation
            .map(|slot| slot.pass_to_task(&mut status.limit));

        if self.is_cancelled() {
            drop(state);
            drop(task);
            return None;
        }
        if reserved.is_none() && !status.limit.try_take() {
            let runtime = self.settings.runtime.clone();
            let runtime = runtime.or_else(|| Handle::try_current().ok());
            if runtime.is_some() || !L::NEEDS_RUNTIME {
                let group = Arc::clone(self);
                let start = move |on: Option<&Handle>| group.attach(key, id, task.launch(on));
                let mut task = Unstarted::new(runtime, start);
                task.is_for_blocking_pool = kind == Kind::Blocking;
                status.limit.enqueue(id, task);
                return Some(id);
            }
            // With no runtime at all, `launch` raises tokio's panic, which says so.
        }
        drop(state);
        self.attach(key, id, task.launch(self.settings.runtime.as_ref()));
        Some(id)
    }

    /// Keeps the means to stop a task, or uses them if its canceller has come and gone.
    #[inline]
    pub(crate) fn attach(&self, key: Key, id: TaskId, launched: Launched) {
        let mut state = self.lock_leaving_mail();
        let status = &mut state.status;
        if !status.tasks.contains(key, id) {
            drop(state);
            return;
        }
        let details = status.tasks.details(key);
        let is_stopping = self.is_cancelled() || details.is_some_and(|its| its.is_cancelled_alone);
        let has_grace =
            || status.tasks.kind(key) != Kind::Plain && !status.deadline.graces_are_cut();
        match launched {
            Launched::Task(handle) if is_stopping && !has_grace() => {
                drop(state);
                handle.abort();
            }
            Launched::Task(handle) => *status.tasks.handle_mut(key) = Some(handle),
            Launched::Blocking(task) if is_stopping => {
                drop(state);
                Unstarted::drop_on_their_runtimes([task]);
            }
            Launched::Blocking(task) => {
                status.tasks.details_mut(key).unstarted = Some(Box::new(task))
            }
            Launched::Nothing => {}
        }
    }

    /// The runtime that a task would be spawned on, if it is a current-thread one.
    fn current_thread_runtime(&self) -> Option<RuntimeId> {
        match &self.settings.runtime {
            Some(runtime) => shim::is_current_thread(runtime).then(|| runtime.id()),
            None => shim::current_thread_runtime(),
        }
    }

    pub(crate) fn info(&self, key: Key) -> TaskInfo {
        self.lock_leaving_mail().status.tasks.info(key).clone()
    }
}
