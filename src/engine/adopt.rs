//! Nested groups: one that is dropped inside a piece of work is adopted by that piece's owner,
//! whose wait then covers its tasks.

use std::collections::{BTreeMap, BTreeSet};
use std::iter;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};

use slab::Slab;

use super::completion::Completion;
use super::live_tasks::{TaskKey, TaskKind};
use super::owner::Owner;
use super::running::{PieceId, is_any_running};
use super::state::{Group, GroupState, Interest};
use crate::base::shim::{self, JoinHandle, RuntimeId};
use crate::base::{TaskId, TaskInfo, wake_each};
use crate::ctx::Cancelled;

/// The piece of work that dropped a group.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Dropper {
    Task(TaskId),
    /// A job, an item or an attempt, by its index.
    Piece(usize),
    Owner,
}

/// The number is used once.
pub(super) type AdoptionKey = (Dropper, u64);

#[derive(Default)]
pub(crate) struct Adoptions {
    /// Made at the first adoption. Even an empty `BTreeMap` takes a while to drop.
    ours: Option<Box<AdoptedGroups>>,
    /// The group that has adopted us, and our key there.
    pub(super) adopter: Option<(Arc<Group>, AdoptionKey)>,
    /// The groups whose work is waiting for us.
    pub(super) waiters: Slab<Weak<Group>>,
    /// We have adopted a group, or our work has waited for one.
    pub(super) has_waited: bool,
    pub(super) may_wait_for_itself: bool,
    /// The runtime of our first task, if that is a current-thread one.
    pub(super) runs_on: Option<RuntimeId>,
}

#[derive(Default)]
struct AdoptedGroups {
    /// Groups that were dropped inside our work, and still have tasks of their own.
    adopted: BTreeMap<AdoptionKey, Adopted>,
    last_number: u64,
    /// What that was when a call last shared its dropped groups.
    last_shared: Option<u64>,
    /// The pieces whose futures have been dropped, and that end with the last of their groups.
    ending: BTreeMap<Dropper, PieceEnd>,
}

impl AdoptedGroups {
    #[cold]
    fn deferred_end(&mut self, piece: Dropper) -> Option<&mut PieceEnd> {
        let is_later = self.dropped_by(piece).next().is_some();
        is_later.then(|| self.ending.entry(piece).or_default())
    }

    fn dropped_by(&self, piece: Dropper) -> impl Iterator<Item = &Adopted> {
        let its = self.adopted.range((piece, 0)..=(piece, u64::MAX));
        its.map(|(_, adopted)| adopted)
    }
}

pub(super) struct Adopted {
    pub(super) group: Weak<Group>,
    /// The current-thread runtime that has its tasks, if it was dropped inside that runtime.
    pub(super) driven_by: Option<RuntimeId>,
}

/// What happens when a piece has ended: when its future, and the groups that it dropped, have.
#[derive(Default)]
pub(super) struct PieceEnd {
    pub(super) has_slot: bool,
    pub(super) handle: Option<(Arc<Completion>, Result<(), Cancelled>)>,
    pub(super) worker: Option<Waker>,
}

impl Adoptions {
    pub(super) fn has_adopted_any(&self) -> bool {
        self.ours
            .as_ref()
            .is_some_and(|ours| !ours.adopted.is_empty())
    }

    pub(super) fn adopted(&self) -> impl Iterator<Item = &Adopted> {
        self.ours.iter().flat_map(|ours| ours.adopted.values())
    }

    fn dropped_by(&self, piece: Dropper) -> impl Iterator<Item = &Adopted> {
        self.ours
            .iter()
            .flat_map(move |ours| ours.dropped_by(piece))
    }

    fn insert(&mut self, dropped_by: Dropper, adopted: Adopted) -> AdoptionKey {
        let ours = self.ours.get_or_insert_default();
        (ours.last_number, self.has_waited) = (ours.last_number + 1, true);
        let key = (dropped_by, ours.last_number);
        ours.adopted.insert(key, adopted);
        key
    }

    /// Returns the end of the piece that dropped the group, if that has now come.
    pub(super) fn remove(&mut self, key @ (piece, _): AdoptionKey) -> Option<PieceEnd> {
        let ours = self.ours.as_mut()?;
        ours.adopted.remove(&key);
        let has_more = ours.dropped_by(piece).next().is_some();
        (!has_more).then(|| ours.ending.remove(&piece))?
    }

    /// Where to keep the end of a piece whose future has been dropped. `None` if it has come.
    #[inline]
    pub(super) fn deferred_end(&mut self, piece: Dropper) -> Option<&mut PieceEnd> {
        self.ours.as_mut()?.deferred_end(piece)
    }

    pub(super) fn have_been_shared(&self) -> bool {
        (self.ours.as_ref()).is_some_and(|ours| ours.last_shared.is_some())
    }

    /// Each group is offered once. An offer wakes the call, so one that was made at every poll and
    /// always declined would never let it rest.
    pub(super) fn take_turn_to_share(&mut self) -> bool {
        let ours = self.ours.get_or_insert_default();
        let is_new = ours.last_shared.replace(ours.last_number) != Some(ours.last_number);
        is_new && self.adopter.is_none()
    }

    fn ending_pieces(&self) -> usize {
        self.ours.as_ref().map_or(0, |ours| ours.ending.len())
    }
}

impl Group {
    /// Whether a group that has been cancelled has nothing left to wait for.
    pub(crate) fn is_idle(&self) -> bool {
        self.lock().is_idle(true)
    }

    /// Makes our wait cover a group that has been dropped, by our piece `by`. Returns the
    /// current-thread runtime around the caller, if that is what runs the group's tasks.
    pub(crate) fn adopt(self: &Arc<Self>, dropped: &Arc<Self>, by: PieceId) -> Option<RuntimeId> {
        if Arc::ptr_eq(self, dropped) {
            return None;
        }
        let state = dropped.lock();
        let all_are_blocking = state.tasks.len() > 0
            && (state.tasks.iter()).all(|task| task.kind() == TaskKind::Blocking);
        let runs_on = state.adoptions.runs_on.filter(|_| !all_are_blocking);
        drop(state);
        let driven_by = runs_on.filter(|&runtime| shim::current_thread_runtime() == Some(runtime));

        let mut state = self.lock();
        let by = match (by.key(), by.index()) {
            (Some(key), _) => Dropper::Task(state.tasks.id(key)),
            (None, index) => index.map_or(Dropper::Owner, Dropper::Piece),
        };
        let group = Arc::downgrade(dropped);
        let key = state.adoptions.insert(by, Adopted { group, driven_by });
        self.has_ever_adopted.store(true, Relaxed);
        let graces_are_cut = state.deadline.graces_are_cut();
        drop(state);

        // If it has become idle meanwhile, this releases us again.
        let wakeups = dropped.change(|state| {
            state.adoptions.adopter = Some((Arc::clone(self), key));
        });
        wakeups.deliver();
        dropped.undo_cycles_through(self);
        if graces_are_cut {
            dropped.cut_graces();
        }
        driven_by
    }

    /// For a job or an item whose future has been dropped: whether a group that it dropped has yet
    /// to end. If so, it is among the `ending_pieces` until then.
    pub(crate) fn defer_end(&self, index: usize) -> bool {
        let piece = Dropper::Piece(index);
        self.has_ever_adopted.load(Relaxed) && self.lock().adoptions.deferred_end(piece).is_some()
    }

    /// Ready when a piece whose end was deferred has ended.
    pub(crate) fn poll_piece_end(&self, index: usize, cx: &Context<'_>) -> Poll<()> {
        let mut waker = Some(cx.waker().clone());
        let mut state = self.lock();
        let Some(end) = state.adoptions.deferred_end(Dropper::Piece(index)) else {
            return Poll::Ready(());
        };
        std::mem::swap(&mut end.worker, &mut waker);
        Poll::Pending
    }

    /// `cx` is woken when their number changes.
    pub(crate) fn ending_pieces(&self, cx: &Context<'_>) -> usize {
        let mut owner = Some((Interest::AnyChange, cx.waker().clone()));
        let mut state = self.lock();
        std::mem::swap(&mut state.owner, &mut owner);
        state.adoptions.ending_pieces()
    }

    /// Stops waiting for the adopted groups that `is_chosen`, and returns them.
    fn release(&self, is_chosen: impl Fn(&Adopted) -> bool) -> Vec<Arc<Self>> {
        let state = self.lock();
        let chosen = state.adoptions.adopted().filter(|its| is_chosen(its));
        let chosen = Vec::from_iter(chosen.filter_map(|its| its.group.upgrade()));
        drop(state);
        chosen.iter().for_each(|group| group.leave_adopter());
        chosen
    }

    /// Stops waiting for all the adopted groups, and returns them for another owner to adopt.
    pub(crate) fn take_adopted(&self) -> Vec<Arc<Self>> {
        self.release(|_| true)
    }

    /// A task's code can drive a current-thread runtime of its own, as a blocking client does. Once
    /// that code has returned, nothing may ever run the tasks left there, so we must not wait.
    pub(crate) fn release_undriven(&self, runtimes: &[RuntimeId]) {
        let own_runtime = shim::current_thread_runtime();
        for &runtime in runtimes.iter().filter(|&&id| Some(id) != own_runtime) {
            self.release(|its| its.driven_by == Some(runtime));
        }
    }

    /// Whether what our tasks drop should be left to the running piece. A spawn that is refused
    /// drops its future inside other work, which takes over if nobody can wait for us.
    pub(crate) fn leaves_dropping_to_the_caller(self: &Arc<Self>) -> bool {
        // Adopters can form a ring for a moment.
        let mut seen = BTreeSet::new();
        is_any_running()
            && iter::successors(Some(Arc::clone(self)), |group| group.adopted_by())
                .take_while(|group| seen.insert(Arc::as_ptr(group)))
                .all(|group| group.lock().outcomes.is_none())
    }

    /// Runs destructors that belong to one of our pieces.
    pub(crate) fn dropping<R>(self: &Arc<Self>, piece: PieceId, code: impl FnOnce() -> R) -> R {
        if self.leaves_dropping_to_the_caller() {
            return code();
        }
        Owner::Group(Arc::clone(self)).dropping(piece, code)
    }

    /// Calls `visit` for our status and then for each adopted group's, one lock at a time.
    pub(super) fn for_each_state(&self, visit: &mut dyn FnMut(&mut GroupState)) {
        let mut open = |group: &Self, pending: &mut Vec<Weak<Self>>| {
            let mut state = group.lock();
            visit(&mut state);
            pending.extend(state.adoptions.adopted().map(|its| Weak::clone(&its.group)));
        };
        let mut pending = Vec::new();
        open(self, &mut pending);
        while let Some(adopted) = pending.pop() {
            // Adopters can form a ring for a moment, which then passes through us.
            if let Some(adopted) = adopted.upgrade().filter(|it| !std::ptr::eq(&**it, self)) {
                open(&adopted, &mut pending);
            }
        }
    }

    /// Counts our tasks, and those of the groups that we have adopted.
    pub(crate) fn len(&self) -> usize {
        let mut len = 0;
        self.for_each_state(&mut |state| len += state.tasks.len_without_idle_workers());
        len
    }

    /// Our tasks, and then those of the groups that we have adopted.
    pub(crate) fn list_all_tasks(&self, idle_too: bool) -> Vec<TaskInfo> {
        let mut tasks = Vec::new();
        self.for_each_state(&mut |state| tasks.extend(state.list_tasks(idle_too)));
        tasks
    }

    /// Aborts the graceful tasks of a cancelled group, and of every group that it adopts.
    pub(crate) fn cut_graces(&self) {
        let (mut handles, mut pollers) = (Vec::new(), Vec::new());
        self.for_each_state(&mut |state| {
            state.deadline.cut_graces();
            handles.extend(state.tasks.take_handles(|kind| kind != TaskKind::Blocking));
            pollers.extend(state.tasks.take_each(|its| its.poller.take()));
        });
        handles.iter().for_each(JoinHandle::abort);
        wake_each(pollers);
    }

    /// A task's grace bounds what is below it: this is for one that has overrun it.
    pub(crate) fn cut_graces_below(&self, key: TaskKey) {
        let state = self.lock();
        let dropped = state
            .adoptions
            .dropped_by(Dropper::Task(state.tasks.id(key)));
        let dropped = Vec::from_iter(dropped.filter_map(|its| its.group.upgrade()));
        drop(state);
        dropped.iter().for_each(|group| group.cut_graces());
    }
}
