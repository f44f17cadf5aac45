//! Work never waits for an owner that it is a part of.
//!
//! An owner is a part of the work that made it, that waits for it, or that has adopted it. Those
//! links form a cycle if work drops an owner above itself, and nothing in the cycle could ever end.
//! So whoever adds a link searches for a cycle through it, and undoes an adoption in that cycle.
//!
//! The link is added before the search, so of two threads that close a cycle, one finds it. Most
//! links run beside those of the tree, and need no search unless an earlier one has come that way.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::group::Group;
use super::status::Wakeups;
use crate::tree::{Node, Subject, node_of_running_owner};

impl Group {
    /// Call this before the running piece parks to wait for us.
    pub(crate) fn note_waiter(self: &Arc<Self>) {
        let waiter = node_of_running_owner();
        if let Some(waiter) = waiter.filter(|waiter| !self.node().is_within(waiter)) {
            self.node().add_waiter(&waiter);
            while let Some(adopted) = self.adoption_in_a_cycle(&waiter, None) {
                adopted.leave_adopter();
            }
        }
    }

    /// Call this once `adopter` has adopted us. Returns whether that stands.
    pub(super) fn may_stay_with(self: &Arc<Self>, adopter: &Arc<Self>) -> bool {
        let maker = adopter.node_that_shows_adopted();
        let node = self.node();
        let is_inner = maker.is_some_and(|it| node.is_within(&it)) && !node.may_be_in_a_cycle();
        let stays = is_inner || (self.adoption_in_a_cycle(adopter.node(), Some(self))).is_none();
        if !stays {
            self.leave_adopter();
        }
        stays
    }

    pub(super) fn leave_adopter(&self) {
        let adopter = self.lock().nesting.adopter.take();
        Wakeups::releasing(adopter).deliver();
    }

    /// The first adopted group on a way up from `start` to us. `first` was adopted by `start`.
    fn adoption_in_a_cycle(
        self: &Arc<Self>,
        start: &Arc<Node>,
        first: Option<&Arc<Self>>,
    ) -> Option<Arc<Self>> {
        let mut seen = BTreeMap::new();
        let mut unvisited = vec![(Arc::clone(start), first.cloned())];
        while let Some((node, first)) = unvisited.pop() {
            if first.is_some() && Arc::ptr_eq(&node, self.node()) {
                return first;
            }
            let key = (Arc::as_ptr(&node), first.is_some());
            if seen.insert(key, Arc::clone(&node)).is_some() {
                continue;
            }
            let above = node.search_upwards().into_iter();
            unvisited.extend(above.map(|above| (above, first.clone())));
            let Subject::Group(group) = &node.subject else {
                continue;
            };
            let group = group.upgrade();
            let adopter = group.as_ref().and_then(|it| it.adopted_by());
            unvisited.extend(adopter.map(|it| (Arc::clone(it.node()), first.or(group))));
        }
        None
    }
}
