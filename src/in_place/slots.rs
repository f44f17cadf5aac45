//! The running tasks of a call, and which of them to poll next.

use std::collections::VecDeque;
use std::task::Waker;

use super::task::Task;
use super::wakers::SlotWakers;
use crate::shim::Instant;
use crate::task::TaskInfo;

/// Up to this many slots share the call's own waker, and are all polled at each wake-up. That costs
/// less than making a waker for each.
const NARROW: usize = 16;

#[derive(Default)]
pub(super) struct Slots {
    slots: Vec<Slot>,
    /// The first of the free slots, which are linked, or `slots.len()` if there is none.
    free: usize,
    running: usize,
    /// In a narrow call, one bit for each slot that is still to be polled in this pass.
    to_poll: u32,
    /// Where the next pass of a narrow call begins, so that no task always finds the budget spent.
    cursor: usize,
    wakers: Option<Box<SlotWakers>>,
    /// The tasks' timeouts and their slots, oldest first. Those of ended tasks are skipped.
    timeouts: VecDeque<(Instant, usize)>,
}

enum Slot {
    Running(Task),
    Free { next: usize },
}

impl Slots {
    #[inline]
    pub(super) fn running(&self) -> usize {
        self.running
    }

    /// The slot that `insert` will use.
    #[inline]
    pub(super) fn next_free(&self) -> usize {
        self.free
    }

    #[inline]
    pub(super) fn insert(&mut self, task: Task) {
        let (slot, limit) = (self.free, task.limit);
        self.running += 1;
        if slot == self.slots.len() {
            self.grow(task);
        } else if let Slot::Free { next } =
            std::mem::replace(&mut self.slots[slot], Slot::Running(task))
        {
            self.free = next;
        }
        if let Some(limit) = limit {
            self.add_timeout(limit.deadline, slot);
        }
    }

    fn grow(&mut self, task: Task) {
        if self.slots.len() == NARROW {
            (self.wakers, self.to_poll) = (Some(Box::new(SlotWakers::new(NARROW))), 0);
        }
        if self.slots.len() == self.slots.capacity() {
            self.slots.reserve(8);
        }
        self.slots.push(Slot::Running(task));
        self.free = self.slots.len();
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: usize) -> Task {
        let free = Slot::Free { next: self.free };
        let Slot::Running(task) = std::mem::replace(&mut self.slots[slot], free) else {
            unreachable!("only a running task ends")
        };
        (self.free, self.running) = (slot, self.running - 1);
        if slot < NARROW {
            self.to_poll &= !(1 << slot);
        }
        task
    }

    /// The task in `slot`, and its own waker if it has one.
    #[inline]
    pub(super) fn get(&mut self, slot: usize) -> Option<(&mut Task, Option<&Waker>)> {
        let Slot::Running(task) = &mut self.slots[slot] else {
            return None;
        };
        Some((task, self.wakers.as_mut().map(|wakers| wakers.get(slot))))
    }

    fn tasks(&self) -> impl Iterator<Item = (usize, &Task)> {
        let slots = self.slots.iter().enumerate();
        slots.filter_map(|(slot, content)| match content {
            Slot::Running(task) => Some((slot, task)),
            Slot::Free { .. } => None,
        })
    }

    /// The slots in use and their tasks, in the order in which those were started.
    pub(super) fn list(&self) -> Vec<(usize, Option<TaskInfo>)> {
        let mut list = Vec::from_iter(self.tasks().map(|(slot, task)| (slot, task.info.clone())));
        list.sort_by_key(|(_, info)| info.as_ref().map(TaskInfo::id));
        list
    }

    /// Begins a pass over the tasks that may have been woken.
    #[inline]
    pub(super) fn begin_pass(&mut self) {
        match &mut self.wakers {
            Some(wakers) => wakers.collect(),
            None => self.to_poll = self.tasks().fold(0, |bits, (slot, _)| bits | 1 << slot),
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
            for (other, content) in self.slots.iter().enumerate() {
                if let (Slot::Running(task), true) = (content, other != slot) {
                    self.timeouts
                        .extend(task.limit.map(|its| (its.deadline, other)));
                }
            }
            self.timeouts.make_contiguous().sort_unstable();
        }
        self.timeouts.push_back((deadline, slot));
    }

    /// The earliest timeout of a running task, and its slot.
    #[inline]
    pub(super) fn next_timeout(&mut self) -> Option<(Instant, usize)> {
        loop {
            let &(deadline, slot) = self.timeouts.front()?;
            match &self.slots[slot] {
                Slot::Running(task) if task.limit.is_some_and(|its| its.deadline == deadline) => {
                    return Some((deadline, slot));
                }
                _ => self.timeouts.pop_front(),
            };
        }
    }
}
