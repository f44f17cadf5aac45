//! The task timeout of a graceful or blocking task.

use std::future::poll_fn;
use std::task::Poll;

use super::*;
use crate::{Ctx, OnError};

/// Under `Continue`, only the timeout cancels a task's context.
fn timed<T: Send + 'static>() -> Group<T> {
    let settings = TaskGroup::builder().on_error(OnError::Continue);
    settings.task_timeout(ms(10)).build()
}

/// The value of the group's one task, or `None` if it timed out. It must not have done both.
fn only_outcome<T: Send + 'static>(mut group: Group<T>) -> Option<T> {
    let outcome = block_on(group.join_next()).expect("the task has an outcome");
    assert!(block_on(group.join_next()).is_none());
    let is_timeout = |error: crate::Error<_>| assert_eq!(error.kind(), ErrorKind::TimedOut);
    outcome.map_err(is_timeout).ok()
}

/// A task that ends at once, while its time runs out. Its value is whether it saw that it was late.
fn end_as_time_runs_out(ctx: Ctx) -> Done<bool> {
    thread(|| pass(12));
    Ok(ctx.deadline().is_some_and(|at| at < Instant::now()))
}

#[test]
fn a_task_that_ends_as_its_timer_fires_has_one_outcome_and_no_late_value() {
    for is_blocking in [true, false] {
        model_race(2, move || {
            let group = timed();
            match is_blocking {
                true => group.spawn_blocking(end_as_time_runs_out),
                false => group.spawn_graceful(Duration::MAX, async |ctx| end_as_time_runs_out(ctx)),
            };
            let outcome = only_outcome(group);
            assert_ne!(outcome, Some(true), "a late value was accepted");
            outcome.is_some()
        });
    }
}

#[test]
fn a_task_that_parks_as_its_timer_fires_is_told_to_stop() {
    model(2, || {
        let group = timed();
        group.spawn_graceful(Duration::MAX, async |ctx| {
            thread(|| pass(11));
            assert!(ctx.cancelled().await.is_timeout());
            Ok(())
        });
        assert_eq!(only_outcome(group), None);
    });
}

#[test]
fn a_task_that_never_returns_from_its_last_poll_is_told_to_stop() {
    model(1, || {
        let group = timed();
        group.spawn_graceful(Duration::MAX, |ctx| {
            let mut is_first_poll = true;
            poll_fn(move |_| {
                if std::mem::take(&mut is_first_poll) {
                    thread(|| pass(11));
                    return Poll::Pending;
                }
                thread(|| pass(2));
                // Unlike the context itself, its token does not look at the clock.
                block_on(ctx.token().cancelled());
                Poll::Ready(Ok(()))
            })
        });
        assert_eq!(only_outcome(group), None);
    });
}
