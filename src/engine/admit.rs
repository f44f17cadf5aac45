//! Adding a task, which is then started, queued or refused.

use std::iter;
use std::panic::Location;
use std::sync::Arc;
use std::time::Duration;

use super::limit::Reservation;
use super::live_tasks::{LiveTask, Phase, TaskKey, TaskKind, TaskRecord};
use super::state::{Group, GroupState};
use crate::base::shim::{self, Handle, Instant, JoinHandle, MutexGuard, RuntimeId};
use crate::base::{Name, TaskId, drop_on};
use crate::work::Outcome;

/// What a spawn says about its task.
pub(crate) struct NewTask {
    pub(crate) name: Option<Name>,
    pub(crate) location: &'static Location<'static>,
    pub(crate) grace: Duration,
    pub(crate) reservation: Option<Reservation>,
}

impl NewTask {
    pub(crate) fn at(location: &'static Location<'static>) -> Self {
        Self {
            name: None,
            location,
            grace: Duration::ZERO,
            reservation: None,
        }
    }

    fn take_record(&mut self, kind: TaskKind) -> Option<Box<TaskRecord>> {
        (self.name.is_some() || !kind.is_aborted()).then(|| {
            Box::new(TaskRecord {
                spawned_at: self.name.is_some().then(Instant::now),
                name: self.name.take(),
                kind,
                grace: self.grace,
                ..TaskRecord::default()
            })
        })
    }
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

pub(super) enum Admission {
    Start,
    Queue,
    /// The caller drops the task, which ends it as stopped.
    Refuse,
}

impl Group {
    /// Adds a task, and decides what becomes of it. The lock is still held.
    pub(super) fn add_task(
        &self,
        mut new: NewTask,
        kind: TaskKind,
    ) -> (MutexGuard<'_, GroupState>, TaskKey, Admission) {
        let record = new.take_record(kind);
        let mut state = self.lock();
        let (key, id) = state.tasks.insert(new.location, record);
        if id.0 == 0 {
            state.adoptions.runs_on = self.current_thread_runtime();
        }
        let reserved = (new.reservation).map(|slot| slot.pass_to_task(&mut state.limit));
        let admission = if self.is_cancelled() {
            Admission::Refuse
        } else if reserved.is_some() || state.limit.try_take() {
            Admission::Start
        } else {
            Admission::Queue
        };
        (state, key, admission)
    }

    /// Starts, queues or refuses a task. `assemble` runs under the lock, and only moves values.
    /// What it makes must call `finish` once.
    #[track_caller]
    pub(crate) fn admit<L: Launch>(
        self: &Arc<Self>,
        new: NewTask,
        kind: TaskKind,
        assemble: impl FnOnce(TaskKey, TaskKind) -> L,
    ) -> Option<(TaskKey, TaskId)> {
        let (mut state, key, admission) = self.add_task(new, kind);
        let (id, task) = (state.tasks.id(key), assemble(key, kind));
        match admission {
            Admission::Refuse => {
                drop(state);
                drop(task);
                return None;
            }
            Admission::Queue => {
                let runtime = self.settings.runtime.clone();
                let runtime = runtime.or_else(|| Handle::try_current().ok());
                // With no runtime at all, `launch` raises tokio's panic, which says so.
                if runtime.is_some() || !L::NEEDS_RUNTIME {
                    let group = Arc::clone(self);
                    let start = move |on: Option<&Handle>| group.attach(key, id, task.launch(on));
                    let mut task = Unstarted::new(runtime, start);
                    task.is_for_blocking_pool = kind == TaskKind::Blocking;
                    state.enqueue(key, task);
                    return Some((key, id));
                }
            }
            Admission::Start if kind == TaskKind::Blocking => {
                state
                    .tasks
                    .update(key, |its| its.phase = Phase::WaitsForThread);
            }
            Admission::Start => {}
        }
        let _freed = state.unfreed.take_batch();
        drop(state);
        self.attach(key, id, task.launch(self.settings.runtime.as_ref()));
        Some((key, id))
    }

    /// Counts a task that ended before it could be spawned. It has a reserved slot, unless the
    /// group has been cancelled.
    pub(crate) fn admit_ended(self: &Arc<Self>, new: NewTask, outcome: Outcome) {
        let mut state = self.lock();
        let (key, _) = state.tasks.insert(new.location, None);
        if let Some(slot) = new.reservation {
            slot.pass_to_task(&mut state.limit);
        }
        drop(state);
        self.finish(key, outcome, None);
    }

    /// Keeps the means to stop a task, or uses them if its canceller has come and gone.
    #[inline(always)]
    pub(crate) fn attach(&self, key: TaskKey, id: TaskId, launched: Launched) {
        match launched {
            Launched::Task(handle) => self.attach_handle(key, id, handle),
            Launched::Blocking(task) => self.attach_blocking(key, id, task),
            Launched::Nothing => {}
        }
    }

    fn attach_handle(&self, key: TaskKey, id: TaskId, handle: JoinHandle<()>) {
        let mut state = self.lock();
        let GroupState {
            tasks, deadline, ..
        } = &mut *state;
        let Some(task) = tasks.find_mut(key, id) else {
            return drop(state);
        };
        let has_grace = || !task.kind().is_aborted() && !deadline.graces_are_cut();
        if self.is_stopping(task) && !has_grace() {
            drop(state);
            return handle.abort();
        }
        task.handle = Some(handle);
    }

    fn attach_blocking(&self, key: TaskKey, id: TaskId, unstarted: Unstarted) {
        let mut state = self.lock();
        let Some(task) = state.tasks.find_mut(key, id) else {
            return drop(state);
        };
        if self.is_stopping(task) {
            drop(state);
            return Unstarted::drop_on_their_runtimes([unstarted]);
        }
        task.record.get_or_insert_default().unstarted = Some(Box::new(unstarted));
    }

    fn is_stopping(&self, task: &LiveTask) -> bool {
        self.is_cancelled() || task.is(TaskRecord::is_cancelled_alone)
    }

    /// The runtime that a task would be spawned on, if it is a current-thread one.
    fn current_thread_runtime(&self) -> Option<RuntimeId> {
        match &self.settings.runtime {
            Some(runtime) => shim::is_current_thread(runtime).then(|| runtime.id()),
            None => shim::current_thread_runtime(),
        }
    }
}

type StartFn = Box<dyn FnOnce(Option<&Handle>) + Send>;

/// Dropping it ends the task as stopped, which runs the destructor of the user's future.
pub(crate) struct Unstarted {
    /// The task's turn may come on a thread with no runtime. `None` is for a task that needs none,
    /// and whose future is kept elsewhere.
    runtime: Option<Handle>,
    /// It is yet to be sent to the blocking pool, which works even if nobody drives the runtime.
    pub(super) is_for_blocking_pool: bool,
    start: StartFn,
}

impl Unstarted {
    pub(crate) fn new(
        runtime: Option<Handle>,
        start: impl FnOnce(Option<&Handle>) + Send + 'static,
    ) -> Self {
        Self {
            runtime,
            is_for_blocking_pool: false,
            start: Box::new(start),
        }
    }

    pub(super) fn start(self) {
        (self.start)(self.runtime.as_ref());
    }

    pub(super) fn drop_on_their_runtimes(tasks: impl IntoIterator<Item = Self>) {
        let mut tasks = tasks.into_iter().peekable();
        while let Some(first) = tasks.next() {
            let Some(runtime) = first.runtime.clone() else {
                continue;
            };
            let shares_it =
                |next: &Self| next.runtime.as_ref().map(Handle::id) == Some(runtime.id());
            let rest = iter::from_fn(|| tasks.next_if(shares_it));
            let batch = Vec::from_iter(iter::once(first).chain(rest));
            let any_blocking = batch.iter().any(|task| task.is_for_blocking_pool);
            drop_on(&runtime, "tasks", batch, any_blocking);
        }
    }
}
