//! Law 4: what a group says of its tasks, in each of its ways, beside what the model says. The
//! numbers stand still only on a paused clock.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use taskgroup::{Counts, Error, OnError, Snapshot, State, TaskGroup, TaskInfo};
use tokio::time::Instant;

use super::failures::{Fault, receive};
use super::groups::name_of;
use super::model::{Model, OwnerId, OwnerKind, Piece, Returned, Work};
use super::piece::stack;
use super::world::{Object, Pool, World};
use crate::support::Clock;

type Outcome = Result<(), Error<Fault>>;

impl World {
    pub(super) fn check_accounts(&self) {
        if self.clock == Clock::Real {
            return;
        }
        for object in self.table().objects.values() {
            match object {
                Object::Group(group, owned) => self.check_group(group, owned.id),
                Object::Pool(pool) => self.check_pool(pool),
                Object::Handle(handle, task) => {
                    let (model, task) = (self.model(), Work::Piece(*task));
                    let agrees = match handle.is_finished() {
                        true => model.surely_unfinished(task).is_empty(),
                        false => !model.had_ended(task, &[]),
                    };
                    self.check("4: a handle is finished when its task has ended", agrees);
                }
                _ => {}
            }
        }
        let model = self.model();
        let is_wasted = (0..model.owners.len()).any(|owner| leaves_a_slot_unused(&model, owner));
        self.check("3: a slot passes on when its piece has ended", !is_wasted);
    }

    fn check_pool(&self, (pool, owned): &Pool) {
        let (counts, snapshot, model) = (pool.counts(), pool.snapshot(), self.model());
        let accepted = || {
            model
                .pieces_of(owned.id)
                .filter(|(_, it)| it.accepted_at.is_some())
        };
        let unfinished = counts.running + counts.queued;
        let all = unfinished + counts.succeeded + counts.failed + counts.stopped;
        self.check(
            "4: a pool counts each job once",
            all == accepted().count() as u64,
        );
        // A cancellation takes the queued jobs out before they are dropped.
        let live = accepted().filter(|(_, it)| it.is_unfinished());
        let agrees = snapshot.state() == State::Stopping || unfinished == live.count() as u64;
        self.check("4: a pool counts its unfinished jobs", agrees);
        let shown = snapshot
            .children()
            .iter()
            .filter(|it| it.counts().is_none() && it.name().is_none());
        let agrees = snapshot.counts() == Some(counts) && shown.count() as u64 == unfinished;
        self.check("4: a snapshot has the pool's jobs and counts", agrees);
    }

    fn check_waits(&self, model: &Model, owner: OwnerId, group: &Snapshot) {
        let acquires = |node: &Snapshot| node.waits().filter(|it| it.contains("semaphore")).count();
        for (id, _) in model.pieces_of(owner).filter(|(_, it)| it.is_acquiring) {
            let mut tasks = group.children().iter();
            let task = tasks.find(|it| names([it.name()].into_iter()).contains(&name_of(id)));
            self.check(
                "4: a snapshot has a task's wait",
                task.is_some_and(|it| acquires(it) > 0),
            );
        }
        let shown: usize = nodes_in(group).into_iter().map(acquires).sum();
        let parked = model.pieces.iter().filter(|it| it.is_acquiring).count();
        self.check("2: no snapshot has a wait that has ended", shown <= parked);
    }

    fn check_group(&self, group: &TaskGroup<(), Fault>, owner: OwnerId) {
        let (counts, tasks, snapshot) = (group.counts(), group.tasks(), group.snapshot());
        let model = self.model();
        let own = Vec::from_iter(model.pieces_of(owner).filter(|(_, it)| it.is_unfinished()));
        let own = BTreeSet::from_iter(own.iter().map(|(id, _)| name_of(*id)));
        let pieces = snapshot
            .children()
            .iter()
            .filter(|it| it.counts().is_none());
        let covered = model.surely_unfinished(Work::Owner(owner)).into_iter();
        let covered = covered.filter(|&piece| model.kind_of_owner(piece) == OwnerKind::Group);
        let listed = names(tasks.iter().map(TaskInfo::name));

        self.check("4: `len` counts `tasks`", group.len() == tasks.len());
        let first = names(tasks.iter().take(own.len()).map(TaskInfo::name));
        self.check("4: `tasks` begins with the group's own", first == own);
        let has_all = covered.map(name_of).all(|name| listed.contains(&name));
        // A call hands over what its pieces have dropped at the end of its poll.
        let is_in_a_call = stack().len() > 1;
        self.check(
            "4: `tasks` has those of dropped groups",
            has_all || is_in_a_call,
        );
        let mut shown = names(pieces.map(Snapshot::name));
        // A request with no group is its own owner, and moves up if it outlives its maker.
        let is_its_own = |&id: &usize| model.kind_of_owner(id) == OwnerKind::Request;
        (0..model.pieces.len())
            .filter(is_its_own)
            .for_each(|id| _ = shown.remove(&name_of(id)));
        self.check("4: a snapshot has the group's tasks", shown == own);
        self.check_waits(&model, owner, &snapshot);
        let mut shown = nodes_in(&snapshot);
        shown.retain(|it| it.counts().is_none());
        let has_all = listed.is_subset(&names(shown.iter().map(|it| it.name())));
        let agrees = has_all && tasks.len() <= shown.len();
        self.check("4: a snapshot has all of `tasks`", agrees);
        let agrees = snapshot.counts() == Some(counts);
        self.check("4: a snapshot has the group's counts", agrees);

        let unfinished = (counts.running + counts.queued) as usize;
        let ended = (counts.succeeded + counts.failed + counts.stopped) as usize;
        let all = model.pieces_of(owner).count();
        let agrees = (unfinished, ended) == (own.len(), all - own.len());
        self.check("4: `counts` has each task once", agrees);
        let (least, most) = outcomes_left(&model, owner).into_inner();
        let uncollected = group.uncollected();
        self.check(
            "4: `uncollected` has each outcome to come",
            uncollected >= least,
        );
        self.check(
            "4: `uncollected` has only outcomes to come",
            uncollected <= most,
        );
    }

    /// For what `join_next` has given.
    pub(super) fn collect(&self, owner: OwnerId, outcome: &Outcome) {
        receive(outcome);
        // An error with no task lists those that could not be stopped.
        if outcome.is_ok() || blamed(outcome).is_some() {
            self.model().owners[owner].collected.push(blamed(outcome));
        }
    }

    /// For a group that has ended, and has given its `last` outcomes.
    pub(super) fn check_all_outcomes(&self, owner: OwnerId, counts: Counts, last: &[Outcome]) {
        if self.clock == Clock::Real {
            return;
        }
        let model = self.model();
        let agrees = outcomes_left(&model, owner).contains(&last.len());
        self.check("4: each task has an outcome, unless it is left out", agrees);

        let earlier = model.owners[owner].collected.iter().copied();
        let all = Vec::from_iter(earlier.chain(last.iter().map(blamed)));
        let errors = Vec::from_iter(all.iter().flatten());
        let is_once = BTreeSet::from_iter(&errors).len() == errors.len();
        self.check("4: no task has two outcomes", is_once);
        let leaves_no_value = |it: &Piece| it.is_request || it.is_cancelled_by_its_handle;
        let left_out = model.pieces_of(owner).filter(|(_, it)| leaves_no_value(it));
        let values = all.len() - errors.len();
        let agrees = (values..=values + left_out.count()).contains(&(counts.succeeded as usize));
        self.check("4: `counts` has the values that were given", agrees);
    }
}

fn blamed(outcome: &Outcome) -> Option<usize> {
    Some(outcome.as_ref().err()?.task()?.id().index())
}

/// A request's name begins with its method.
fn names<'a>(all: impl Iterator<Item = Option<&'a str>>) -> BTreeSet<String> {
    let paths = all.flatten().map(|name| name.trim_start_matches("GET "));
    paths.map(str::to_owned).collect()
}

fn nodes_in(root: &Snapshot) -> Vec<&Snapshot> {
    let (mut nodes, mut unvisited) = (Vec::new(), vec![root]);
    while let Some(node) = unvisited.pop() {
        nodes.push(node);
        unvisited.extend(node.children());
    }
    nodes
}

/// A task does not know of its own timeout, nor whether the stop that it returned was its own.
fn outcomes_left(model: &Model, owner: OwnerId) -> RangeInclusive<usize> {
    let settings = model.owners[owner].settings;
    let (mut least, mut most) = (0, 0);
    for (_, task) in model.pieces_of(owner).filter(|(_, it)| !it.is_request) {
        let has_an_outcome = |has_failed: bool| match has_failed {
            true => settings.on_error != Some(OnError::Log),
            false => !task.is_cancelled_by_its_handle,
        };
        let has_failed = task.dropped_at.is_some() && task.returned == Some(Returned::Failure);
        let may_have_failed = has_failed
            || task.returned == Some(Returned::Stop)
            || (task.has_started && settings.task_timeout.is_some())
            || (task.dropped_at.is_some() && task.returned.is_none() && task.grace.is_some());
        let either = [has_an_outcome(has_failed), has_an_outcome(may_have_failed)];
        least += usize::from(either == [true; 2]);
        most += usize::from(either != [false; 2]);
    }
    let collected = model.owners[owner].collected.len();
    least.saturating_sub(collected)..=most.saturating_sub(collected)
}

/// Whether a task or a job has been queued for a while, although there has been room for it.
fn leaves_a_slot_unused(model: &Model, owner: OwnerId) -> bool {
    let is_queued = |it: &Piece| it.is_unfinished() && !it.has_started && !it.is_request;
    let has_waited = |it: &Piece| is_queued(it) && it.accepted_at < Some(Instant::now());
    if !model.pieces_of(owner).any(|(_, piece)| has_waited(piece)) {
        return false;
    }
    let others = model.pieces_of(owner).filter(|(_, it)| !is_queued(it));
    let holders = others.filter(|(id, _)| !model.had_ended(Work::Piece(*id), &[]));
    let limit = match model.owners[owner].new_limit {
        Some((_, at)) if at == Instant::now() => return false,
        Some((limit, _)) => limit,
        None => model.owners[owner].settings.limit.unwrap_or(usize::MAX),
    };
    holders.count().saturating_add(model.reserved(owner)) < limit
}
