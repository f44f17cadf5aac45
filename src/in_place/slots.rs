//! The running tasks of a call, and which of them to poll next.

use std::collections::VecDeque;
use std::task::Waker;

use super::task::Task;
use super::wakers::SlotWakers;
use crate::shim::Instant;
use crate::task::TaskInfo;

/// Up to this many slots share the call's own waker, and are all polled at each wake-up. That costs
/// less than making a waker for each. `futures::future::join_all` draws the same line.
const NARROW: usize = 30;

#[derive(Default)]
pub(super) struct Slots {
    slots: Vec<Slot>,
    /// The first of the free slots, which are linked, or `slots.len()` if there is none.
    free: usize,
    running: usize,
    /// In a narrow call, one bit for each slot in use.
    in_use: u32,
    /// Those of `in_use` that are still to be polled in this pass.
    to_poll: u32,
    /// Where the next pass of a narrow call begins, so that no task always finds the budget spent.
    cursor: usize,
    wakers: Option<Box<SlotWakers>>,
    /// The tasks' timeouts and their slots, oldest first. Those of ended tasks are skipped.
    timeouts: VecDeque<(Instant, usize)>,
}

struct Slot {
    task: Task,
    is_in_use: bool,
    next_free: usize,
}

impl Slots {
    #[inline]
    pub(super) fn running(&self) -> usize {
        self.running
    }

    /// The slot that `occupy` will take, and its task to fill in.
    #[inline(always)]
    pub(super) fn vacant(&mut self) -> (usize, &mut Task) {
        if self.free == self.slots.len() {
            self.grow();
        }
        (self.free, &mut self.slots[self.free].task)
    }

    #[inline(never)]
    fn grow(&mut self) {
        if self.slots.len() == self.slots.capacity() {
            self.slots.reserve(8);
        }
        self.slots.push(Slot {
            task: Task::default(),
            is_in_use: false,
            next_free: self.slots.len() + 1,
        });
    }

    #[inline(always)]
    pub(super) fn occupy(&mut self) -> &Task {
        let slot = self.free;
        self.running += 1;
        if slot < NARROW {
            self.in_use |= 1 << slot;
        } else if self.wakers.is_none() {
            self.wakers = Some(SlotWakers::new(NARROW));
        }
        if let Some(limit) = self.slots[slot].task.limit {
            self.add_timeout(limit.deadline, slot);
        }
        let slot = &mut self.slots[slot];
        (slot.is_in_use, self.free) = (true, slot.next_free);
        &slot.task
    }

    /// The task stays there until the slot is next taken.
    #[inline(always)]
    pub(super) fn vacate(&mut self, slot: usize) -> &Task {
        self.running -= 1;
        if slot < NARROW {
            self.in_use &= !(1 << slot);
            self.to_poll &= self.in_use;
        }
        let next_free = std::mem::replace(&mut self.free, slot);
        let slot = &mut self.slots[slot];
        (slot.is_in_use, slot.next_free) = (false, next_free);
        &slot.task
    }

    /// The task in `slot`, and its own waker if it has one.
    #[inline(always)]
    pub(super) fn get(&mut self, slot: usize) -> Option<(&mut Task, Option<&Waker>)> {
        let content = self.slots.get_mut(slot).filter(|its| its.is_in_use)?;
        Some((
            &mut content.task,
            self.wakers.as_mut().map(|all| all.get(slot)),
        ))
    }

    /// The slots in use and their tasks, in the order in which those were started.
    pub(super) fn list(&self) -> Vec<(usize, Option<TaskInfo>)> {
        let in_use = self
            .slots
            .iter()
            .enumerate()
            .filter(|(_, its)| its.is_in_use);
        let mut list = Vec::from_iter(in_use.map(|(slot, its)| (slot, its.task.info())));
        list.sort_by_key(|(_, info)| info.as_ref().map(TaskInfo::id));
        list
    }

    /// Begins a pass over the tasks that may have been woken.
    #[inline]
    pub(super) fn begin_pass(&mut self) {
        match &mut self.wakers {
            Some(wakers) => wakers.collect(),
            None => self.to_poll = self.in_use,
        }
    }

    #[inline(always)]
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
            let in_use = self
                .slots
                .iter()
                .enumerate()
                .filter(|(_, its)| its.is_in_use);
            let live = in_use.filter_map(|(slot, its)| Some((its.task.limit?.deadline, slot)));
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
            let Slot {
                task, is_in_use, ..
            } = &self.slots[slot];
            if *is_in_use && task.limit.is_some_and(|its| its.deadline == deadline) {
                return Some((deadline, slot));
            }
            self.timeouts.pop_front();
        }
    }
}
