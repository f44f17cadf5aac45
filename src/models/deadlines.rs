//! Deadlines: their timers, the clock, giving up, and `shutdown`.

use super::*;
use crate::Ctx;

fn until_10_ms<T: Send + 'static>() -> Group<T> {
    TaskGroup::builder().limit(1).timeout(ms(10)).build()
}

/// Drops a context as its timer fires, 10 ms in, and makes another, which gets the same timer.
/// The clock stops at exactly each deadline, so only the timer can cancel that one.
fn reuse_a_firing_timer(millis: u64) -> Ctx {
    let (root, start) = (Ctx::new(), Instant::now());
    let first = root.with_timeout(ms(10));
    let firing = thread(|| pass(10));
    drop(first);
    let second = root.with_deadline(start + ms(millis));
    firing.join().unwrap();
    second
}

#[test]
fn a_timer_that_is_reused_as_it_fires_keeps_a_later_deadline() {
    model(5, || {
        let ctx = reuse_a_firing_timer(20);
        assert_eq!(ctx.cause(), None);
        pass(10);
        assert!(ctx.cause().unwrap().is_timeout());
    });
}

#[test]
fn a_timer_that_is_reused_as_it_fires_keeps_the_same_deadline() {
    model(5, || {
        assert!(reuse_a_firing_timer(10).cause().unwrap().is_timeout());
    });
}

#[test]
fn a_context_is_cancelled_after_its_deadline_wherever_its_timer_has_got_to() {
    model(3, || {
        let parent = Ctx::new().with_timeout(ms(10));
        let child = parent.child();
        Clock::advance(ms(11));
        let asking = thread(move || child.cause());
        Clock::fire_timers();
        assert!(asking.join().unwrap().unwrap().is_timeout());
    });
}

#[test]
fn a_task_that_ends_late_misses_the_deadline_once_whether_the_timer_or_the_task_notices() {
    model_race(2, || {
        let (group, was_late) = (until_10_ms(), Arc::new(AtomicUsize::new(0)));
        let (deadline, note) = (group.ctx().deadline().unwrap(), Arc::clone(&was_late));
        group.spawn(async move {
            thread(|| pass(11));
            note.store((deadline < Instant::now()).into(), Relaxed);
            Ok(())
        });
        let Err(error) = block_on(group.wait()) else {
            assert_eq!(was_late.load(Relaxed), 0);
            return false;
        };
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        assert_eq!((error.unfinished().len(), error.others().len()), (1, 0));
        true
    });
}

#[test]
fn a_slot_that_is_freed_as_the_timer_fires_starts_nothing() {
    model(1, || {
        let group: Group = until_10_ms();
        let slot = group.try_reserve();
        group.spawn(async { Err("started late") });
        Clock::advance(ms(11));
        thread(Clock::fire_timers);
        drop(slot);
        let error = block_on(group.wait()).unwrap_err();
        assert_eq!(
            (error.kind(), error.others().len()),
            (ErrorKind::TimedOut, 0)
        );
    });
}

#[test]
fn a_task_that_ends_as_the_wait_gives_up_has_a_value_or_is_listed() {
    model_race(2, || {
        let group = until_10_ms();
        group.spawn_blocking(|_| {
            pass(10);
            thread(|| pass(100));
            Ok(7)
        });
        let [outcome] = <[_; 1]>::try_from(block_on(group.wait_all())).unwrap();
        let is_listed = |error: crate::Error<_>| assert_eq!(error.still_running().len(), 1);
        outcome.map_err(is_listed).is_ok()
    });
}

#[test]
fn a_shutdown_cuts_the_grace_of_a_group_that_is_being_adopted() {
    model(1, || {
        let (outer, inner, alive) = (Group::new(), Group::new(), Alive::default());
        let guard = alive.guard();
        inner.spawn_graceful(Duration::MAX, |_| hold(guard));
        outer.spawn(hold(inner));
        // The clock stands still, so the shutdown cannot end by giving up.
        let error = block_on(outer.shutdown(Duration::ZERO)).unwrap_err();
        assert_eq!((error.kind(), alive.count()), (ErrorKind::TimedOut, 0));
    });
}
