//! Nested groups: one that is dropped inside a task is adopted by that task's group.
//!
//! The dropped group leaves itself on a per-thread list, and the task collects it on the way out
//! of the poll or destructor, before it can count as finished. Publishing the current group to
//! the thread instead would cost an `Arc` clone on every poll.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::iter;
use std::sync::{Arc, Weak};

use super::roster::{Census, News, Roster};
use super::slots::Heir;
use crate::capacity::ShrinkIfEmpty;
use crate::ctx::Ctx;
use crate::shim::{AtomicWaker, per_thread};

/// A group, whatever its tasks' types.
pub(super) trait Group: Send + Sync {
    fn ctx(&self) -> &Ctx;

    fn owner(&self) -> &AtomicWaker;

    /// Whether its owner has had its result, or has gone.
    fn has_ended(&self) -> bool;

    /// Calls `visit` once, under the group's lock.
    fn with_roster(&self, visit: &mut dyn FnMut(&mut Roster));

    /// Changes the roster, and returns the news of it undelivered.
    fn change(&self, change: &mut dyn FnMut(&mut Roster) -> Option<Heir>) -> News {
        let mut news = None;
        self.with_roster(&mut |roster| {
            let heir = change(roster);
            news = Some(roster.news(self.ctx().marked().is_some(), heir));
        });
        news.expect("`with_roster` calls its visitor")
    }

    /// Changes the roster, and tells whoever must hear of it.
    fn update(&self, change: &mut dyn FnMut(&mut Roster) -> Option<Heir>) {
        self.change(change).deliver(self.owner());
    }

    /// Calls `visit` for our roster and then for each descendant's, one lock at a time.
    fn for_each_roster(&self, visit: &mut dyn FnMut(&Roster)) {
        let mut pending: Vec<Weak<dyn Group>> = Vec::new();
        let mut open = |roster: &mut Roster, pending: &mut Vec<_>| {
            visit(roster);
            pending.extend(roster.orphans.iter().map(|(_, orphan)| Weak::clone(orphan)));
        };
        self.with_roster(&mut |roster| open(roster, &mut pending));
        while let Some(orphan) = pending.pop() {
            // Two groups dropped inside each other's tasks form a ring, which passes through us.
            let orphan = orphan
                .upgrade()
                .filter(|orphan| !std::ptr::addr_eq(&**orphan, self));
            if let Some(orphan) = orphan {
                orphan.with_roster(&mut |roster| open(roster, &mut pending));
            }
        }
    }

    fn census(&self) -> Census {
        let mut census = Census::default();
        self.for_each_roster(&mut |roster| roster.count_into(&mut census));
        census
    }
}

/// An orphan's link to the group that waits for it.
pub(super) struct Adopter {
    group: Arc<dyn Group>,
    key: usize,
}

impl Adopter {
    /// Tells the adopter that its orphan has ended, and so on up, for each that this leaves idle.
    pub(super) fn release(self) {
        let mut next = Some(self);
        while let Some(Self { group, key }) = next {
            let news = group.change(&mut |roster| {
                roster.orphans.remove(key);
                roster.orphans.shrink_if_empty();
                None
            });
            next = news.deliver_within_group(group.owner());
        }
    }
}

per_thread! {
    /// The length of `ORPHANS` while a task's code runs on this thread, and otherwise `None`.
    static ORPHAN_COUNT: Cell<Option<usize>> = const { Cell::new(None) };
}
per_thread! {
    static ORPHANS: RefCell<Vec<Arc<dyn Group>>> = const { RefCell::new(Vec::new()) };
}

/// Hands a dropped group to the task that is running on this thread, if there is one.
pub(super) fn orphan(group: Arc<dyn Group>) {
    if let Some(count) = ORPHAN_COUNT.with(Cell::get).filter(|_| {
        ORPHANS
            .try_with(|orphans| orphans.borrow_mut().push(group))
            .is_ok()
    }) {
        ORPHAN_COUNT.with(|cell| cell.set(Some(count + 1)));
    }
}

/// Runs the code of one of `group`'s tasks, which must not unwind, and adopts the groups it drops.
#[inline]
pub(super) fn adopting<G: Group + 'static, R>(group: &Arc<G>, code: impl FnOnce() -> R) -> R {
    let outer = ORPHAN_COUNT.with(|cell| cell.replace(cell.get().or(Some(0))));
    let result = code();
    let count = ORPHAN_COUNT.with(|cell| cell.replace(outer));
    if count != outer.or(Some(0)) {
        adopt(outer, count, Arc::<G>::clone(group));
    }
    result
}

/// Whether `group`, or one that it has been handed up to, still has an owner.
fn can_be_waited_for(group: Arc<dyn Group>) -> bool {
    let adopter_of = |group: &Arc<dyn Group>| {
        let mut adopter = None;
        group.with_roster(&mut |roster| {
            adopter = roster.adopter.as_ref().map(|link| Arc::clone(&link.group));
        });
        adopter
    };
    // Adopters can form a ring.
    let mut seen = BTreeSet::new();
    iter::successors(Some(group), adopter_of)
        .take_while(|group| seen.insert(Arc::as_ptr(group).cast::<()>()))
        .any(|group| !group.has_ended())
}

/// `outer` and `count` are the values of `ORPHAN_COUNT` before and after the task's code.
#[cold]
fn adopt(outer: Option<usize>, count: Option<usize>, group: Arc<dyn Group>) {
    if outer.is_some() && !can_be_waited_for(Arc::clone(&group)) {
        // Leave them to the task that we run inside.
        return ORPHAN_COUNT.with(|cell| cell.set(count));
    }
    for orphan in ORPHANS.with(|orphans| orphans.borrow_mut().split_off(outer.unwrap_or(0))) {
        if Arc::ptr_eq(&orphan, &group) {
            continue;
        }
        let mut key = 0;
        group.with_roster(&mut |roster| key = roster.orphans.insert(Arc::downgrade(&orphan)));
        // If the orphan has ended meanwhile, this update releases the adopter again.
        orphan.update(&mut |roster| {
            let group = Arc::clone(&group);
            roster.adopter = Some(Adopter { group, key });
            None
        });
    }
}
