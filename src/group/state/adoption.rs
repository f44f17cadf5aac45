//! Nested groups: one that is dropped inside a task is adopted by that task's group.
//!
//! While a task's code runs, its group is this thread's host. The task moves its own `Arc` in and
//! takes it out again, so a poll touches no reference count.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::iter;
use std::sync::Arc;

use super::nesting::Adopted;
use super::status::{AnyGroup, Wakeups};
use crate::ctx::{Cancelled, Ctx, Source, with_source};
use crate::shim::{self, RuntimeId, per_thread};

struct Host {
    group: Arc<dyn AnyGroup>,
    /// The current-thread runtimes on which the running code has dropped a group.
    dropped_on: Vec<RuntimeId>,
}

per_thread! {
    static HOST: RefCell<Option<Host>> = const { RefCell::new(None) };
}

fn with_host<R>(visit: impl FnOnce(&mut Host) -> R) -> Option<R> {
    let visited = HOST.try_with(|host| host.borrow_mut().as_mut().map(visit));
    visited.ok()?
}

fn ctx_of_host() -> Option<Ctx> {
    with_host(|host| host.group.ctx().clone())
}

/// Why the group of the running task was cancelled, if there is one and it was.
pub(crate) fn cause_of_host() -> Option<Cancelled> {
    with_host(|host| host.group.ctx().marked().cloned())?
}

/// Runs `code`, which must not unwind, with `group` as the host. Gives `group` back.
#[inline]
pub(crate) fn hosting<R>(
    group: Arc<dyn AnyGroup>,
    code: impl FnOnce() -> R,
) -> (Arc<dyn AnyGroup>, R) {
    let dropped_on = Vec::new();
    let mut host = Some(Host { group, dropped_on });
    let mut swap =
        || HOST.try_with(|current| std::mem::swap(&mut *current.borrow_mut(), &mut host));
    _ = swap();
    let result = with_source(&mut Source::Lookup(ctx_of_host), code);
    _ = swap();
    let host = host.expect("the second swap undoes the first");
    if !host.dropped_on.is_empty() {
        release_stranded(&host);
    }
    (host.group, result)
}

/// Runs the code of one of `group`'s tasks, which must not unwind. `group` is `None` meanwhile.
#[inline]
pub(crate) fn running_for<G: AnyGroup + 'static, R>(
    group: &mut Option<Arc<G>>,
    code: impl FnOnce() -> R,
) -> R {
    let (host, result) = hosting(group.take().expect("a task is not re-entered"), code);
    *group = host.into_any().downcast().ok();
    result
}

/// Runs destructors that belong to one of `group`'s tasks, and must not unwind. A spawn that is
/// refused runs them inside another task, whose group takes over if nobody can wait for ours.
pub(crate) fn dropping_for<R>(group: Arc<dyn AnyGroup>, code: impl FnOnce() -> R) -> R {
    if with_host(|_| ()).is_some() && !can_be_waited_for(Arc::clone(&group)) {
        return code();
    }
    hosting(group, code).1
}

/// Whether `group`, or one that it has been handed up to, still has an owner.
fn can_be_waited_for(group: Arc<dyn AnyGroup>) -> bool {
    let adopter_of = |group: &Arc<dyn AnyGroup>| {
        group.with_status(|status| Some(Arc::clone(&status.nesting.adopter.as_ref()?.0)))
    };
    // Adopters can form a ring.
    let mut seen = BTreeSet::new();
    iter::successors(Some(group), adopter_of)
        .take_while(|group| seen.insert(Arc::as_ptr(group).cast::<()>()))
        .any(|group| !group.has_ended())
}

/// Hands a group that has been dropped to the host, if there is one.
pub(crate) fn adopt(dropped: Arc<dyn AnyGroup>) {
    let host = with_host(|host| Arc::clone(&host.group));
    let Some(host) = host.filter(|host| !Arc::ptr_eq(host, &dropped)) else {
        return;
    };
    if dropped.with_status(|status| status.is_idle(true)) {
        return;
    }
    let dropped_on = shim::current_thread_runtime();
    with_host(|host| {
        let is_new = |runtime: &RuntimeId| !host.dropped_on.contains(runtime);
        host.dropped_on.extend(dropped_on.filter(is_new));
    });
    let group = Arc::downgrade(&dropped);
    let (key, graces_are_cut) = host.with_status(|status| {
        let key = status.nesting.insert(Adopted { group, dropped_on });
        (key, status.deadline.graces_are_cut())
    });
    // If it has become idle meanwhile, this releases the host again.
    let wakeups = dropped.change(|status| {
        status.nesting.adopter = Some((host, key));
        None
    });
    wakeups.deliver();
    if graces_are_cut {
        dropped.cut_graces();
    }
}

/// A task's code can drive a current-thread runtime of its own, as a blocking client does. Once
/// that code has returned, nothing may ever run the tasks left there, so the host must not wait.
#[cold]
fn release_stranded(host: &Host) {
    let own_runtime = shim::current_thread_runtime();
    let others = host
        .dropped_on
        .iter()
        .filter(|&&id| Some(id) != own_runtime);
    for &runtime in others {
        let stranded = host.group.with_status(|status| {
            let adopted = status.nesting.adopted();
            let stranded = adopted.filter(|its| its.dropped_on == Some(runtime));
            Vec::from_iter(stranded.map(|its| its.group.clone()))
        });
        for group in stranded.iter().filter_map(|group| group.upgrade()) {
            Wakeups::releasing(group.with_status(|status| status.nesting.adopter.take())).deliver();
        }
    }
}
