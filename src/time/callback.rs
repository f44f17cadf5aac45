//! A timer that no task polls: its `Sleep` holds a waker of its own, which makes a call.
//!
//! The timer goes back to its thread's spares still armed. Its next user usually has a later
//! deadline, and leaves the `Sleep` alone; if that fires early, the waker sets it again.
//!
//! Invariants:
//! 1. A wake-up proves nothing. Only the `Sleep` and the clock say what has happened.
//! 2. Resetting or polling a `Sleep` may run its waker in place, so that is done outside the lock,
//!    by whoever has taken the `Sleep` out. Anyone who comes meanwhile sets `look_again`.
//! 3. A `Sleep` that is in its place and has not fired will wake us.

use std::cell::RefCell;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Wake, Waker};

use super::alarm::{new_sleep, poll_without_budget};
use super::spares::Spares;
use crate::base::shim::{self, Handle, Instant, Mutex, MutexGuard, RuntimeId, Sleep, per_thread};

/// What a [`CallbackTimer`] calls, once. The call may come from inside tokio's time driver, so it
/// must only set flags and wake.
pub(crate) trait Callback: Send + Sync {
    fn time_is_up(self: Arc<Self>);

    /// The timer's runtime has shut down, so the time will not be reported.
    fn runtime_shut_down(self: Arc<Self>);
}

/// Dropping it withdraws the call, unless that is already on its way. The default calls nothing.
#[derive(Default)]
pub(crate) struct CallbackTimer(Option<TimerOwner>);

/// The `Sleep` and its waker hold each other. Dropping this parts them.
struct TimerOwner(Arc<SharedTimer>);

struct SharedTimer {
    runtime: Handle,
    runtime_id: RuntimeId,
    state: Mutex<TimerState>,
}

struct TimerState {
    call: Option<(Instant, Weak<dyn Callback>)>,
    sleep: Option<Pin<Box<Sleep>>>,
    look_again: bool,
    has_owner: bool,
}

enum Event {
    TimeIsUp,
    RuntimeShutDown,
}

per_thread! {
    static SPARES: RefCell<Spares<TimerOwner>> = const { Spares::new() };
}

impl CallbackTimer {
    /// Starts a timer on the current runtime. The call may come before this returns.
    #[track_caller]
    pub(crate) fn start(at: Instant, callback: Weak<dyn Callback>) -> Self {
        let runtime = Handle::current();
        let spare = SPARES.try_with(|spares| spares.borrow_mut().pop(runtime.id()));
        let (owner, is_new) = match spare {
            Ok(Some(owner)) => (owner, false),
            _ => (TimerOwner::new(at, runtime), true),
        };
        let mut state = owner.0.state.lock();
        state.call = Some((at, callback));
        let wakes_in_time = |sleep: &Pin<Box<Sleep>>| sleep.deadline() <= at && !sleep.is_elapsed();
        if is_new || !state.sleep.as_ref().is_some_and(wakes_in_time) {
            owner.0.look(state);
        } else {
            drop(state);
        }
        Self(Some(owner))
    }

    /// The time on the timer's runtime. If either clock is paused, the caller's differs from it.
    pub(crate) fn now(&self) -> Instant {
        let _entered = self.0.as_ref().map(|owner| shim::enter(&owner.0.runtime));
        Instant::now()
    }
}

impl Drop for CallbackTimer {
    #[inline]
    fn drop(&mut self) {
        if let Some(owner) = self.0.take() {
            owner.keep_as_spare();
        }
    }
}

impl TimerOwner {
    fn keep_as_spare(self) {
        self.0.state.lock().call = None;
        let runtime = self.0.runtime_id;
        let _evicted = SPARES.try_with(|spares| spares.borrow_mut().push(self, runtime));
    }

    #[track_caller]
    fn new(at: Instant, runtime: Handle) -> Self {
        let mut sleep = new_sleep(at);
        // On a runtime that has shut down this marks it as fired, where a poll would panic.
        sleep.as_mut().reset(at);
        Self(Arc::new(SharedTimer {
            runtime_id: runtime.id(),
            runtime,
            state: Mutex::new(TimerState {
                call: None,
                sleep: Some(sleep),
                look_again: false,
                has_owner: true,
            }),
        }))
    }
}

impl Drop for TimerOwner {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.has_owner = false;
        let _sleep = state.sleep.take();
        drop(state);
    }
}

impl Wake for SharedTimer {
    fn wake(self: Arc<Self>) {
        self.look(self.state.lock());
    }
}

impl SharedTimer {
    /// Makes the call if it is due, and otherwise sees to it that the `Sleep` wakes us by then.
    fn look<'a>(self: &'a Arc<Self>, mut state: MutexGuard<'a, TimerState>) {
        state.look_again = true;
        let mut taken = state.sleep.take();
        let Some(sleep) = &mut taken else { return };
        let mut event = None;
        while state.look_again {
            state.look_again = false;
            let at = state.call.as_ref().map(|(at, _)| *at);
            drop(state);
            // With no call too, for invariant 3.
            event = self.poll(at.unwrap_or(sleep.deadline()), sleep.as_mut());
            state = self.state.lock();
        }
        let call = state.call.take_if(|_| event.is_some());
        if state.has_owner {
            state.sleep = taken.take();
        }
        drop(state);
        match (call.and_then(|(_, callback)| callback.upgrade()), event) {
            (Some(callback), Some(Event::TimeIsUp)) => callback.time_is_up(),
            (Some(callback), Some(Event::RuntimeShutDown)) => callback.runtime_shut_down(),
            _ => {}
        }
    }

    fn poll(self: &Arc<Self>, at: Instant, mut sleep: Pin<&mut Sleep>) -> Option<Event> {
        let waker = Waker::from(Arc::clone(self));
        let cx = &mut Context::from_waker(&waker);
        loop {
            if sleep.is_elapsed() {
                let now = Instant::now();
                if now >= at {
                    return Some(Event::TimeIsUp);
                }
                // A runtime fires all its timers as it shuts down, and never otherwise early.
                if now < sleep.deadline() {
                    return Some(Event::RuntimeShutDown);
                }
                sleep.as_mut().reset(at);
            } else if sleep.deadline() > at {
                sleep.as_mut().reset(at);
            } else if poll_without_budget(sleep.as_mut(), cx).is_pending() {
                return None;
            }
        }
    }
}
