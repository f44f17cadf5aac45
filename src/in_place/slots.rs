//! The running tasks of a call, and which of them to poll next.

use std::collections::{BTreeMap, VecDeque};
use std::task::Waker;
use std::time::Duration;

use super::plan::compact;
use super::task::InPlaceTask;
use super::wakers::SlotWakers;
use crate::base::TaskInfo;
use crate::base::shim::Instant;
use crate::engine::PieceId;

/// Up to this many slots share the call's own waker, and are all polled at each wake-up. That costs
/// less than making a waker for each. `futures::future::join_all` draws the same line.
const NARROW: usize = 30;

/// So many slots are kept however few are in use.
const KEPT: usize = 256;

#[derive(Default)]
pub(super) struct Slots {
    slots: Vec<TaskSlot>,
    /// The first of the free slots, which are linked, or `slots.len()` if there is none.
    free: usize,
    running: usize,
    /// In a narrow call, one bit for each slot in use.
    in_use: u32,
    /// Those of `in_use` that are still to be polled in this round.
    to_poll: u32,
    /// Where the next round of a narrow call begins, so that no task always finds the budget spent.
    cursor: usize,
    wakers: Option<Box<SlotWakers>>,
    /// The tasks' timeouts and their slots, oldest first. Those of ended tasks are skipped.
    timeouts: VecDeque<(Instant, usize)>,
    /// The slot for each task's index. Kept up from the first lookup on.
    by_index: Option<BTreeMap<Option<usize>, usize>>,
}

struct TaskSlot {
    task: InPlaceTask,
    is_in_use: bool,
    next_free: usize,
}

fn in_use(slots: &[TaskSlot]) -> impl Iterator<Item = (usize, &TaskSlot)> {
    slots.iter().enumerate().filter(|(_, its)| its.is_in_use)
}

#[cold]
fn forget_index(by_index: &mut BTreeMap<Option<usize>, usize>, index: Option<usize>) {
    by_index.remove(&index);
}

impl Slots {
    #[inline]
    pub(super) fn running(&self) -> usize {
        self.running
    }

    /// The slot that `occupy` will take.
    pub(super) fn vacant(&self) -> usize {
        self.free
    }

    /// Returns the slot's task, which is now `id`, and its own waker if it has one.
    #[inline(always)]
    pub(super) fn occupy(
        &mut self,
        id: PieceId,
        timeout: Option<Duration>,
    ) -> (&mut InPlaceTask, Option<&Waker>) {
        let slot = self.free;
        if slot == self.slots.len() {
            self.add_slots();
        }
        self.slots[slot].task.piece.id = id;
        if timeout.is_some() || self.by_index.is_some() {
            timeout.inspect(|&timeout| self.slots[slot].task.start_timeout(timeout));
            self.add_to_lookups(slot);
        }
        self.mark_in_use(slot);
        (
            &mut self.slots[slot].task,
            self.wakers.as_mut().map(|all| all.get(slot)),
        )
    }

    fn mark_in_use(&mut self, slot: usize) {
        self.running += 1;
        if slot < NARROW {
            self.in_use |= 1 << slot;
        }
        let slot = &mut self.slots[slot];
        (slot.is_in_use, self.free) = (true, slot.next_free);
    }

    #[cold]
    fn add_slots(&mut self) {
        let len = self.slots.len();
        if len == 0 {
            self.slots = Vec::with_capacity(8);
        } else if len == self.slots.capacity() {
            // Most calls are narrow, so this takes few steps at first.
            self.slots.reserve(NARROW.saturating_sub(len));
        }
        // The slots past `NARROW` need wakers, so no step crosses it.
        let end = if len < NARROW {
            NARROW.min(len + 4)
        } else {
            len + 1
        };
        self.slots.extend((len..end).map(|slot| TaskSlot {
            task: InPlaceTask::default(),
            is_in_use: false,
            next_free: slot + 1,
        }));
        if len >= NARROW && self.wakers.is_none() {
            self.wakers = Some(SlotWakers::new(NARROW));
        }
    }

    #[cold]
    fn add_to_lookups(&mut self, slot: usize) {
        if let Some(deadline) = self.slots[slot].task.piece.deadline {
            self.add_timeout(deadline, slot);
        }
        if let Some(by_index) = &mut self.by_index {
            by_index.insert(self.slots[slot].task.index(), slot);
        }
    }

    /// The task stays there until the slot is next taken.
    #[inline]
    pub(super) fn vacate(&mut self, slot: usize) -> &InPlaceTask {
        self.running -= 1;
        if slot < NARROW {
            self.in_use &= !(1 << slot);
            self.to_poll &= self.in_use;
        }
        let next_free = std::mem::replace(&mut self.free, slot);
        let slot = &mut self.slots[slot];
        (slot.is_in_use, slot.next_free) = (false, next_free);
        if let Some(by_index) = &mut self.by_index {
            forget_index(by_index, slot.task.index());
        }
        &slot.task
    }

    /// The task in `slot`, and its own waker if it has one.
    #[inline]
    pub(super) fn get(&mut self, slot: usize) -> Option<(&mut InPlaceTask, Option<&Waker>)> {
        let content = self.slots.get_mut(slot).filter(|its| its.is_in_use)?;
        Some((
            &mut content.task,
            self.wakers.as_mut().map(|all| all.get(slot)),
        ))
    }

    /// The slots in use and their tasks, in the order in which those were started.
    pub(super) fn list(&self) -> Vec<(usize, Option<TaskInfo>)> {
        let mut list =
            Vec::from_iter(in_use(&self.slots).map(|(slot, its)| (slot, its.task.info())));
        list.sort_by_key(|(_, info)| info.as_ref().map(TaskInfo::id));
        list
    }

    pub(super) fn is_body(&self, slot: usize) -> bool {
        (self.slots.get(slot)).is_some_and(|its| its.is_in_use && its.task.index().is_none())
    }

    pub(super) fn find(&mut self, index: usize) -> Option<usize> {
        let all =
            || BTreeMap::from_iter(in_use(&self.slots).map(|(slot, its)| (its.task.index(), slot)));
        self.by_index
            .get_or_insert_with(all)
            .get(&Some(index))
            .copied()
    }

    #[inline]
    pub(super) fn is_mostly_free(&self) -> bool {
        self.slots.len() > KEPT && self.running < self.slots.len() / 4
    }

    /// Moves the tasks to the first slots and frees the rest, after a burst. Returns the slots that
    /// they had.
    pub(super) fn compact(&mut self) -> Vec<usize> {
        let old = Vec::from_iter(in_use(&self.slots).map(|(slot, _)| slot));
        let Self {
            mut slots, wakers, ..
        } = std::mem::take(self);
        compact(&mut slots, &old);
        self.wakers = wakers;
        self.wakers
            .iter_mut()
            .for_each(|wakers| wakers.compact(&old));
        for TaskSlot { task, .. } in slots {
            let slot = self.free;
            if slot == self.slots.len() {
                self.add_slots();
            }
            self.slots[slot].task = task;
            self.add_to_lookups(slot);
            self.mark_in_use(slot);
        }
        self.timeouts.make_contiguous().sort_unstable();
        old
    }

    /// Begins a round over the tasks that may have been woken.
    #[inline]
    pub(super) fn begin_round(&mut self) {
        match &mut self.wakers {
            Some(wakers) => wakers.collect(),
            None => self.to_poll = self.in_use,
        }
    }

    #[inline]
    pub(super) fn next_to_poll(&mut self) -> Option<usize> {
        if let Some(wakers) = &mut self.wakers {
            return wakers.next();
        }
        let from_cursor = self.to_poll >> self.cursor << self.cursor;
        let bits = if from_cursor == 0 {
            self.to_poll
        } else {
            from_cursor
        };
        if bits == 0 {
            self.cursor = 0;
            return None;
        }
        let slot = bits.trailing_zeros() as usize;
        (self.to_poll, self.cursor) = (self.to_poll & !(1 << slot), slot + 1);
        Some(slot)
    }

    #[inline]
    pub(super) fn register(&self, call: &Waker) {
        if let Some(wakers) = &self.wakers {
            wakers.register(call);
        }
    }

    fn add_timeout(&mut self, deadline: Instant, slot: usize) {
        // Behind one slow task, the entries of ended ones would pile up.
        if self.timeouts.len() >= 2 * self.slots.len() {
            self.timeouts.clear();
            let live = in_use(&self.slots)
                .filter_map(|(slot, its)| Some((its.task.piece.deadline?, slot)));
            self.timeouts.extend(live);
            self.timeouts.make_contiguous().sort_unstable();
        }
        self.timeouts.push_back((deadline, slot));
    }

    /// The earliest timeout of a running task, and its slot.
    #[inline]
    pub(super) fn next_timeout(&mut self) -> Option<(Instant, usize)> {
        loop {
            let &(deadline, slot) = self.timeouts.front()?;
            let TaskSlot {
                task, is_in_use, ..
            } = &self.slots[slot];
            if *is_in_use && task.piece.deadline == Some(deadline) {
                return Some((deadline, slot));
            }
            self.timeouts.pop_front();
        }
    }
}
