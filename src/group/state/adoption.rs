//! Nested groups: one that is dropped inside a task is adopted by that task's group.
//!
//! While a task's code runs, its group is this thread's host. The task moves its own `Arc` in and
//! takes it out again, so a poll touches no reference count.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::iter;
use std::mem::{self, ManuallyDrop};
use std::sync::Arc;

use super::live_tasks::Key;
use super::nesting::Adopted;
use super::status::{AnyGroup, Wakeups};
use crate::ctx::{Cancelled, Ctx, with_own, with_task_source};
use crate::shim::{self, RuntimeId, per_thread};

/// Whatever is put here is taken out again, so it needs no destructor. Each field is a cell of its
/// own, since a poll would take longer to copy them as one.
struct Host {
    group: Cell<ManuallyDrop<Option<Arc<dyn AnyGroup>>>>,
    /// The running task, if `cancel_task` is to reach the context that it may ask for.
    key: Cell<Option<Key>>,
    /// The current-thread runtimes that have tasks of the groups which the running code dropped.
    #[expect(
        clippy::box_collection,
        reason = "every poll moves this, and few use it"
    )]
    runtimes: Cell<ManuallyDrop<Option<Box<Vec<RuntimeId>>>>>,
}

per_thread! {
    static HOST: Host = const {
        Host {
            group: Cell::new(ManuallyDrop::new(None)),
            key: Cell::new(None),
            runtimes: Cell::new(ManuallyDrop::new(None)),
        }
    };
}

/// Calls `visit`, which must run no user code, with what is in `cell`.
#[inline]
fn peek<T, R>(cell: &Cell<ManuallyDrop<Option<T>>>, visit: impl FnOnce(&mut Option<T>) -> R) -> R {
    let mut content = cell.replace(ManuallyDrop::new(None));
    let result = visit(&mut content);
    cell.set(content);
    result
}

fn host() -> Option<Arc<dyn AnyGroup>> {
    HOST.with(|host| peek(&host.group, |group| group.clone()))
}

#[inline]
pub(crate) fn has_host() -> bool {
    HOST.with(|host| peek(&host.group, |group| group.is_some()))
}

/// The parent of the running task's context: one that `cancel_task` can cancel for that task alone.
fn ctx_of_task() -> Option<Ctx> {
    let group = host()?;
    let Some(key) = HOST.with(|host| host.key.get()) else {
        return Some(group.ctx().clone());
    };
    let stop = group.ctx().child();
    if group.note_start(key, stop.clone()) {
        stop.cancel();
    }
    Some(stop)
}

/// Why the group of the running task was cancelled, if there is one and it was.
pub(crate) fn cause_of_host() -> Option<Cancelled> {
    host()?.ctx().marked().cloned()
}

/// Runs `code`, which must not unwind, with `group` as the host. Gives `group` back.
#[inline(always)]
pub(crate) fn hosting<R>(
    group: Arc<dyn AnyGroup>,
    key: Option<Key>,
    code: impl FnOnce() -> R,
) -> (Arc<dyn AnyGroup>, R) {
    let outer_group = HOST.with(|host| host.group.replace(ManuallyDrop::new(Some(group))));
    let outer_key = HOST.with(|host| host.key.replace(key));
    let outer_runtimes = HOST.with(|host| host.runtimes.take());
    let result = with_task_source(ctx_of_task, code);
    HOST.with(|host| host.key.set(outer_key));
    let runtimes = HOST.with(|host| host.runtimes.replace(outer_runtimes));
    let group = ManuallyDrop::into_inner(HOST.with(|host| host.group.replace(outer_group)));
    let group = group.expect("inner hosts have put ours back");
    if let Some(runtimes) = ManuallyDrop::into_inner(runtimes) {
        release_undriven(&*group, &runtimes);
    }
    (group, result)
}

/// Runs the code of one of `group`'s tasks, which must not unwind. `group` is `None` meanwhile.
#[inline(always)]
pub(crate) fn running_for<G: AnyGroup + 'static, R>(
    group: &mut Option<Arc<G>>,
    key: Option<Key>,
    code: impl FnOnce() -> R,
) -> R {
    let (host, result) = hosting(group.take().expect("a task is not re-entered"), key, code);
    // What this replaces is the `None` left above. Saying so saves a load and a branch.
    mem::forget(mem::replace(group, host.into_any().downcast().ok()));
    result
}

/// Runs destructors that belong to one of `group`'s tasks, and must not unwind. A spawn that is
/// refused runs them inside another task, whose group takes over if nobody can wait for ours.
pub(crate) fn dropping_for<R>(group: Arc<dyn AnyGroup>, code: impl FnOnce() -> R) -> R {
    if has_host() && !can_be_waited_for(Arc::clone(&group)) {
        return code();
    }
    // Or a context that `code` asks for would stay current on this thread.
    with_own(&mut None, None, || hosting(group, None, code).1)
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
    let Some(host) = host().filter(|host| !Arc::ptr_eq(host, &dropped)) else {
        return;
    };
    let (is_idle, runs_on) = dropped.with_status(|status| {
        let all_are_blocking = status.tasks.all_are_blocking();
        let runs_on = status.nesting.runs_on.filter(|_| !all_are_blocking);
        (status.is_idle(true), runs_on)
    });
    if is_idle {
        return;
    }
    let driven_by = runs_on.filter(|&runtime| shim::current_thread_runtime() == Some(runtime));
    if let Some(runtime) = driven_by {
        let note = |runtimes: &mut Option<Box<Vec<_>>>| {
            let runtimes = runtimes.get_or_insert_default();
            runtimes.extend((!runtimes.contains(&runtime)).then_some(runtime));
        };
        HOST.with(|host| peek(&host.runtimes, note));
    }
    let group = Arc::downgrade(&dropped);
    let (key, graces_are_cut) = host.with_status(|status| {
        let key = status.nesting.insert(Adopted { group, driven_by });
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
fn release_undriven(host: &(dyn AnyGroup + 'static), runtimes: &[RuntimeId]) {
    let own_runtime = shim::current_thread_runtime();
    for &runtime in runtimes.iter().filter(|&&id| Some(id) != own_runtime) {
        let undriven = host.with_status(|status| {
            let adopted = status.nesting.adopted();
            let undriven = adopted.filter(|its| its.driven_by == Some(runtime));
            Vec::from_iter(undriven.map(|its| its.group.clone()))
        });
        for group in undriven.iter().filter_map(|group| group.upgrade()) {
            Wakeups::releasing(group.with_status(|status| status.nesting.adopter.take())).deliver();
        }
    }
}
