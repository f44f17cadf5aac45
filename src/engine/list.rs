//! What a snapshot reads of a group.

use std::iter;
use std::sync::{Arc, Weak};

use super::live_tasks::{LiveTask, LiveTasks, TaskKey, TaskKind};
use super::node::{Subject, TreeNode};
use super::polling::PollingTasks;
use super::snapshot::{Listing, Moment};
use super::state::Group;
use crate::base::TaskId;
use crate::report::{Counts, OwnerKind, PieceKind, Snapshot, State};

/// What a group knows of its tasks, if they are the workers of a map or a pool.
pub(crate) struct WorkerStates {
    /// Both are sorted.
    polling: Vec<TaskId>,
    /// Those that are left, if the group has been cancelled.
    stopping: Option<Vec<TaskId>>,
}

impl WorkerStates {
    fn new(tasks: &LiveTasks, polling: impl Iterator<Item = TaskKey>, is_cancelled: bool) -> Self {
        let sorted = |entries: &mut dyn Iterator<Item = &LiveTask>| {
            let mut ids = Vec::from_iter(entries.map(|entry| entry.id));
            ids.sort_unstable();
            ids
        };
        Self {
            polling: sorted(&mut polling.filter_map(|key| tasks.get(key))),
            stopping: is_cancelled.then(|| sorted(&mut tasks.iter())),
        }
    }

    pub(crate) fn are_stopping(&self) -> bool {
        self.stopping.is_some()
    }

    /// `None` for a worker that has been stopped.
    pub(crate) fn of(&self, worker: TaskId) -> Option<State> {
        let is_in = |workers: &Vec<TaskId>| workers.binary_search(&worker).is_ok();
        let state = State::of(is_in(&self.polling), self.are_stopping(), false);
        self.stopping.as_ref().is_none_or(is_in).then_some(state)
    }
}

impl Group {
    /// Those of our tasks, or of their items or jobs if they are workers.
    pub(crate) fn counts(&self) -> Counts {
        let tasks = &self.lock().tasks;
        match &tasks.workers {
            Some(workers) => workers.counts(&WorkerStates::new(
                tasks,
                iter::empty(),
                self.is_cancelled(),
            )),
            None => tasks.counts(),
        }
    }

    /// Adds our work to `listing`. Returns our own node, and whether that is worth showing below
    /// another.
    pub(crate) fn list(&self, listing: &mut Listing, moment: &Moment) -> (Snapshot, bool) {
        let state = self.lock();
        let is_cancelled = self.is_cancelled();
        let is_shown = match self.kind {
            _ if self.is_hidden() => false,
            OwnerKind::CleanUp => !state.is_idle(true),
            _ => state.outcomes.is_some() || !state.is_idle(true),
        };
        // A fan-out reserves slots for its own ends.
        let shows_slots = matches!(self.kind, OwnerKind::Group | OwnerKind::Stage) && !is_cancelled;
        let reserved = if shows_slots {
            state.limit.reserved()
        } else {
            0
        };
        listing.add_adopted(state.adoptions.adopted().map(|its| &its.group));
        let counts = if let Some(workers) = state.tasks.workers.clone() {
            let states = WorkerStates::new(&state.tasks, moment.polling.of(self), is_cancelled);
            drop(state);
            workers.list(&states, PieceKind::of(self.kind), listing)
        } else {
            state.tasks.with_keys().all(|(key, task)| {
                let is_polling = || moment.polling.contains(self, key);
                listing.add_piece(task.id, || self.describe(task, is_polling(), moment))
            });
            let counts = state.tasks.counts();
            drop(state);
            counts
        };
        let name = self.settings.name.as_ref();
        let mut head = Snapshot::owner(self.kind, name, self.location, counts);
        head.state = State::of(false, is_cancelled, false);
        (head.reserved, head.age) = (reserved, Some(moment.since(self.began)));
        head.time_left = self.ctx.deadline().map(|deadline| moment.until(deadline));
        (head, is_shown)
    }

    /// One task and its node. With no `id`, it is the calling task, which is not shown as polling
    /// merely because it reports on itself.
    pub(crate) fn describe_task(
        &self,
        key: TaskKey,
        id: Option<TaskId>,
    ) -> Option<(Snapshot, Option<Arc<TreeNode>>)> {
        let moment = Moment::with(id.map(|_| PollingTasks::read()).unwrap_or_default());
        let state = self.lock();
        let task = (state.tasks.get(key)).filter(|task| id.is_none_or(|id| id == task.id))?;
        let head = self.describe(task, moment.polling.contains(self, key), &moment);
        let node = task.record.as_ref().map(|its| &its.node);
        Some((head, node.and_then(Weak::upgrade)))
    }

    fn describe(&self, task: &LiveTask, is_polling: bool, moment: &Moment) -> Snapshot {
        let is_stopping = self.is_cancelled()
            || task.is(|its| {
                its.is_cancelled_alone()
                    || its
                        .stop
                        .as_ref()
                        .is_some_and(|it| it.stored_cause().is_some())
            });
        // The threads were read earlier, and the key may since have passed to a queued task.
        let is_queued = task.is(|its| its.is_queued());
        let state = State::of(is_polling && !is_queued, is_stopping, is_queued);
        let kind = match task.kind() == TaskKind::External {
            true => PieceKind::Request,
            false => PieceKind::Task,
        };
        let mut piece = Snapshot::piece(kind, &task.info(), state);
        let spawned_at = task.record.as_ref().and_then(|its| its.spawned_at);
        piece.age = spawned_at.map(|at| moment.since(at));
        piece
    }

    pub(crate) fn adopted_by(&self) -> Option<Arc<Self>> {
        Some(Arc::clone(&self.lock().adoptions.adopter.as_ref()?.0))
    }

    /// Our own node, or that of the call for which we adopt.
    pub(crate) fn node_that_shows_adopted(&self) -> Option<Arc<TreeNode>> {
        let node = self.existing_node()?;
        match self.is_hidden() {
            true => node.parent(),
            false => Some(Arc::clone(node)),
        }
    }

    fn is_hidden(&self) -> bool {
        (self.existing_node()).is_some_and(|node| matches!(node.subject, Subject::DroppedGroups(_)))
    }

    /// How many tasks were still queued when the group's cancellation stopped them.
    pub(crate) fn never_started(&self) -> u64 {
        self.lock().tasks.never_started
    }

    /// The group's name if it has one, and the task's name or else the line that spawned it.
    pub(crate) fn name_for_console(&self, key: TaskKey) -> String {
        let task = self.info(key);
        let own = (task.name()).map_or_else(|| task.location().to_string(), str::to_owned);
        let name = match &self.settings.name {
            Some(group) => format!("{}/{own}", group.as_str()),
            None => own,
        };
        // The console writes it to a terminal.
        name.replace(char::is_control, "\u{fffd}")
    }
}
