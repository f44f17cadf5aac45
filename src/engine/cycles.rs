//! Work never waits for an owner that it is a part of.
//!
//! A group waits for the groups that it has adopted, and for those that its work is waiting for. If
//! work drops a group above itself, those links form a cycle, and nothing in it could ever end. So
//! whoever adds a link searches for a cycle through it, and undoes an adoption in that cycle.
//!
//! A link is added before the search, so of two threads that close a cycle, one finds it.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::adopt::Dropper;
use super::pollers::pollers_of_running_piece;
use super::running::group_of_running_piece;
use super::state::{Departure, Group};

/// Says which group's work is waiting for a group, until it is dropped.
pub(crate) struct WaiterLink {
    awaited: Weak<Group>,
    key: usize,
    waiter: Weak<Group>,
    /// The same for the groups that are polling that work, as a server does a request.
    _of_pollers: Vec<WaiterLink>,
}

/// What is lost if an adoption is undone, least first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Loss {
    /// No piece's end waits for the group.
    OwnersWait,
    PiecesWait,
    /// The group holds all that a call has dropped, of which the rest may be in no cycle.
    SeveralGroups,
}

type Adoption = (Arc<Group>, Loss);

impl Drop for WaiterLink {
    fn drop(&mut self) {
        if let Some(awaited) = self.awaited.upgrade() {
            awaited.lock().adoptions.waiters.remove(self.key);
        }
    }
}

impl Group {
    /// Call this whenever the running piece parks to wait for us.
    pub(crate) fn link_to_waiter(self: &Arc<Self>, link: &mut Option<WaiterLink>) {
        let Some(waiter) = group_of_running_piece() else {
            return *link = None;
        };
        if (link.as_ref()).is_some_and(|link| link.waiter.as_ptr() == Arc::as_ptr(&waiter)) {
            return;
        }
        let link_to = |poller: &Arc<Self>| self.link_to(poller, Vec::new());
        let of_pollers = pollers_of_running_piece().iter().map(link_to).collect();
        *link = Some(self.link_to(&waiter, of_pollers));
        self.undo_cycles();
    }

    fn link_to(self: &Arc<Self>, waiter: &Arc<Self>, of_pollers: Vec<WaiterLink>) -> WaiterLink {
        waiter.lock().adoptions.has_waited = true;
        let (awaited, waiter) = (Arc::downgrade(self), Arc::downgrade(waiter));
        let key = self.lock().adoptions.waiters.insert(waiter.clone());
        WaiterLink {
            awaited,
            key,
            waiter,
            _of_pollers: of_pollers,
        }
    }

    /// Call this once `adopter` has adopted us.
    pub(super) fn undo_cycles_through(self: &Arc<Self>, adopter: &Self) {
        let state = self.lock();
        let mut waiters = state.adoptions.waiters.iter();
        let was_waiting = waiters.any(|(_, it)| std::ptr::eq(it.as_ptr(), adopter));
        // That link has had its search, which spares each level of a deep tree another.
        let needs_no_search = was_waiting && !state.adoptions.may_wait_for_itself;
        drop(state);
        if !needs_no_search {
            self.undo_cycles();
        }
    }

    fn undo_cycles(self: &Arc<Self>) {
        // Most groups wait for no other, and so are in no cycle.
        while self.lock().adoptions.has_waited {
            match self.adopted_group_in_a_cycle() {
                Some(group) => group.leave_adopter(),
                None => return,
            }
        }
    }

    pub(super) fn leave_adopter(&self) {
        let adopter = self.lock().adoptions.adopter.take();
        Departure {
            node: None,
            adopter,
        }
        .release_adopters();
    }

    /// Follows the links up from us. If they lead back, gives the first adopted group on the way
    /// among those with the least `Loss`.
    fn adopted_group_in_a_cycle(self: &Arc<Self>) -> Option<Arc<Self>> {
        let (mut seen, mut is_in_a_cycle_of_waits) = (BTreeMap::new(), false);
        let mut unvisited: Vec<(_, Option<Adoption>)> = vec![(Arc::clone(self), None)];
        while let Some((group, chosen)) = unvisited.pop() {
            let is_back = Arc::ptr_eq(&group, self) && !seen.is_empty();
            if let (true, Some((chosen, _))) = (is_back, &chosen) {
                return Some(Arc::clone(chosen));
            }
            is_in_a_cycle_of_waits |= is_back;
            let key = (Arc::as_ptr(&group), chosen.is_some());
            if seen.insert(key, Arc::clone(&group)).is_some() {
                continue;
            }
            let adoptions = &group.lock().adoptions;
            let waiters = adoptions.waiters.iter().filter_map(|(_, it)| it.upgrade());
            unvisited.extend(waiters.map(|waiter| (waiter, chosen.clone())));
            if let Some((adopter, (dropper, _))) = &adoptions.adopter {
                let loss = match dropper {
                    Dropper::Owner => Loss::OwnersWait,
                    _ if adoptions.have_been_shared() => Loss::SeveralGroups,
                    _ => Loss::PiecesWait,
                };
                let kept = chosen.clone().filter(|(_, its)| *its <= loss);
                let chosen = kept.unwrap_or((Arc::clone(&group), loss));
                unvisited.push((Arc::clone(adopter), Some(chosen)));
            }
        }
        // The program ends such a cycle by a timeout, which turns one of its waits into an adoption.
        for group in seen.into_values().filter(|_| is_in_a_cycle_of_waits) {
            group.lock().adoptions.may_wait_for_itself = true;
        }
        None
    }
}
