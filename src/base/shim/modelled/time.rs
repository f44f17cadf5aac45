//! A stand-in for tokio's clock and timers. Moving the clock and firing the timers are separate
//! steps, so a timer can be late by any number of other steps, as it can on a busy runtime.

use std::cell::RefCell;
use std::ops::{Add, Sub};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slab::Slab;

use super::atomic::{AtomicU64, Ordering};
use crate::base::shim::Mutex;

pub(crate) struct Clock {
    /// Relaxed: reading a real clock synchronizes with nothing either.
    nanos: AtomicU64,
    wheel: Mutex<Wheel>,
}

#[derive(Default)]
struct Wheel {
    /// A timer that is set for this time or an earlier one fires at once.
    fired_until: Instant,
    timers: Slab<Entry>,
}

#[derive(Default)]
struct Entry {
    due: Option<Instant>,
    has_fired: bool,
    waker: Option<Waker>,
}

thread_local! {
    /// All the threads of a model run on one real thread, so they share this.
    static CLOCK: RefCell<Option<Rc<Clock>>> = const { RefCell::new(None) };
}

impl Clock {
    /// Each schedule begins with this.
    pub(crate) fn reset() {
        let (nanos, wheel) = (AtomicU64::new(0), Mutex::default());
        CLOCK.set(Some(Rc::new(Self { nanos, wheel })));
    }

    fn current() -> Rc<Self> {
        CLOCK.with_borrow(Clone::clone).expect("outside a model")
    }

    pub(crate) fn advance(duration: Duration) {
        let nanos = u64::try_from(duration.as_nanos()).expect("a model lasts under 500 years");
        Self::current().nanos.fetch_add(nanos, Ordering::Relaxed);
    }

    /// Fires the timers that are due, and then runs their wakers on this thread.
    pub(crate) fn fire_timers() {
        let (clock, now) = (Self::current(), Instant::now());
        let mut wheel = clock.wheel.lock();
        wheel.fired_until = wheel.fired_until.max(now);
        let timers = wheel.timers.iter_mut();
        let wakers = Vec::from_iter(timers.filter_map(|(_, timer)| timer.fire_if_due(now)));
        drop(wheel);
        wakers.into_iter().for_each(Waker::wake);
    }
}

impl Entry {
    fn fire_if_due(&mut self, now: Instant) -> Option<Waker> {
        self.due.take_if(|due| *due <= now)?;
        self.has_fired = true;
        self.waker.take()
    }
}

/// The time since the schedule began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(Duration);

impl Instant {
    pub(crate) fn now() -> Self {
        let nanos = Clock::current().nanos.load(Ordering::Relaxed);
        Self(Duration::from_nanos(nanos))
    }

    pub(crate) fn checked_add(&self, duration: Duration) -> Option<Self> {
        self.0.checked_add(duration).map(Self)
    }

    pub(crate) fn saturating_duration_since(&self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0 + duration)
    }
}

impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.saturating_duration_since(earlier)
    }
}

/// Like tokio's, it joins the wheel at its first poll or reset, and keeps its waker over a reset.
pub(crate) struct Sleep {
    deadline: Instant,
    key: Option<usize>,
}

pub(crate) fn sleep_until(deadline: Instant) -> Sleep {
    let key = None;
    Sleep { deadline, key }
}

impl Sleep {
    pub(crate) fn deadline(&self) -> Instant {
        self.deadline
    }

    pub(crate) fn is_elapsed(&self) -> bool {
        let has_fired = |key: usize| Clock::current().wheel.lock().timers[key].has_fired;
        self.key.is_some_and(has_fired)
    }

    /// If the wheel is past `deadline`, this runs the waker in place.
    pub(crate) fn reset(mut self: Pin<&mut Self>, deadline: Instant) {
        self.deadline = deadline;
        let clock = Clock::current();
        let mut wheel = clock.wheel.lock();
        let key = *(self.key).get_or_insert_with(|| wheel.timers.insert(Entry::default()));
        let fired_until = wheel.fired_until;
        let timer = &mut wheel.timers[key];
        (timer.due, timer.has_fired) = (Some(deadline), false);
        let waker = timer.fire_if_due(fired_until);
        drop(wheel);
        waker.into_iter().for_each(Waker::wake);
    }
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        if self.key.is_none() {
            let deadline = self.deadline;
            self.as_mut().reset(deadline);
        }
        let clock = Clock::current();
        let mut wheel = clock.wheel.lock();
        let timer = &mut wheel.timers[self.key.expect("a reset joins the wheel")];
        if timer.has_fired {
            return Poll::Ready(());
        }
        let _previous = timer.waker.replace(cx.waker().clone());
        drop(wheel);
        Poll::Pending
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            let _entry = Clock::current().wheel.lock().timers.remove(key);
        }
    }
}
