//! A group's state, and its lock.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use super::extras::FirstSpan;
use super::live_tasks::{Entry, Key};
use super::mailbox::{Gap, Mailbox};
use super::status::{AnyGroup, Status};
use crate::ctx::Ctx;
use crate::error::Error;
use crate::shim::{Mutex, MutexGuard};
use crate::work::{Outcomes, Settings};

/// Every spawn writes to `state` and to the reference count before it, while every task reads
/// `ctx`. The order keeps those on different cache lines.
#[repr(C)]
pub(crate) struct Shared<T, E> {
    state: Mutex<State<T, E>>,
    _gap: Gap,
    pub(crate) ctx: Ctx,
    pub(crate) settings: Settings,
    pub(crate) first_span: FirstSpan,
    pub(super) mailbox: Mailbox<T>,
    pub(crate) sink: OnceLock<Arc<dyn FailureSink<E>>>,
}

/// Takes a group's failures as they happen, and applies the error policy in the group's place. It
/// is called outside the lock. Such a group may live for ever, so it stores one stop at most.
pub(crate) trait FailureSink<E>: Send + Sync {
    /// The group's wait returns only after this has.
    fn task_failed(&self, error: Error<E>);

    /// The group's wait reports this too. It may be called from tokio's time driver.
    fn deadline_missed(&self, error: Error<E>);
}

pub(crate) struct State<T, E> {
    pub(crate) status: Status,
    /// `None` once the owner has had its result, or has gone.
    pub(super) outcomes: Option<Outcomes<T, E>>,
}

impl<T, E> State<T, E> {
    /// Dropping the entry frees the task. The only user code that can run then is the destructor of
    /// a hook, of a runtime that has gone and that the task was the last to hold.
    #[inline(always)]
    pub(super) fn take_mail(&mut self, key: Key, value: T) -> Entry {
        let (entry, _) = self.status.tasks.remove(key);
        let outcomes = self.outcomes.as_mut();
        let outcomes = outcomes.expect("the mailbox is shut when the group ends");
        outcomes.push_value(entry.info.id(), value);
        entry
    }
}

impl<T, E> Shared<T, E> {
    #[inline]
    pub(crate) fn new(ctx: Ctx, settings: Settings, limit: Option<usize>) -> Self {
        let state = State {
            status: Status::new(limit),
            outcomes: Some(Outcomes::new()),
        };
        Self {
            state: Mutex::new(state),
            _gap: Gap::uninit(),
            ctx,
            settings,
            first_span: FirstSpan::new(),
            mailbox: Mailbox::new(),
            sink: OnceLock::new(),
        }
    }

    /// The state, with every task that has ended removed.
    #[inline]
    pub(crate) fn lock(&self) -> MutexGuard<'_, State<T, E>> {
        let mut state = self.state.lock();
        self.mailbox
            .shut(|key, value| drop(state.take_mail(key, value)));
        state
    }

    /// The state, in which some tasks that have ended may still be listed.
    #[inline]
    pub(super) fn lock_leaving_mail(&self) -> MutexGuard<'_, State<T, E>> {
        self.state.lock()
    }

    #[inline(never)]
    pub(super) fn collect_mail(&self, state: &mut State<T, E>) {
        // Another thread may have shut it before the caller took the lock.
        if self.mailbox.is_open() {
            for (key, value) in self.mailbox.collect(&state.status) {
                state.take_mail(key, value);
            }
        }
        state.status.unfreed.free();
    }

    /// Whether a cause has been set. This reads no clock.
    #[inline]
    pub(crate) fn is_cancelled(&self) -> bool {
        self.ctx.marked().is_some()
    }
}

impl<T: Send + 'static, E: Send + 'static> Shared<T, E> {
    pub(crate) fn as_any_group(&self) -> &(dyn AnyGroup + 'static) {
        self
    }
}

impl<T: Send + 'static, E: Send + 'static> AnyGroup for Shared<T, E> {
    fn ctx(&self) -> &Ctx {
        &self.ctx
    }

    fn has_ended(&self) -> bool {
        self.lock().outcomes.is_none()
    }

    fn visit_status(&self, visit: &mut dyn FnMut(&mut Status)) {
        visit(&mut self.lock().status);
    }

    fn note_start(&self, key: Key, stop: Ctx) -> bool {
        let mut state = self.lock_leaving_mail();
        let details = state.status.tasks.details_mut(key);
        let _replaced = (details.stop.replace(stop), details.unstarted.take());
        let is_cancelled = details.is_cancelled_alone;
        drop(state);
        is_cancelled
    }

    fn into_any(self: Arc<Self>) -> Arc<dyn Any + Send + Sync> {
        self
    }
}
