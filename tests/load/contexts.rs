//! A context goes by the clock while its timer is stalled.

use std::future::ready;
use std::sync::mpsc::channel;

use futures::FutureExt;
use taskgroup::*;
use tokio::time::{Instant, sleep};

use super::each_kind::*;
use crate::support::*;

/// Calls `check` for each sort of context with a deadline, in a task that has held its thread
/// until just after it. Each context has its own timer, so that no check helps the next.
fn with_overdue_contexts(check: fn(&Ctx)) {
    on_each_runtime(move |_| async move {
        let task = tokio::spawn(async move {
            let deadline = Instant::now() + ms(10);
            let timed = || Ctx::new().with_deadline(deadline);
            let group: Group = builder().deadline(deadline).build();
            let contexts = [
                timed(),
                timed().child().child(),
                timed().with_timeout(HOUR),
                group.ctx().clone(),
            ];
            compute_past(deadline);
            contexts.iter().for_each(check);
        });
        task.await.unwrap();
    });
}

#[test]
fn a_context_is_cancelled_once_its_deadline_has_passed() {
    with_overdue_contexts(|ctx| assert!(ctx.is_cancelled()));
}

#[test]
fn the_cause_is_a_timeout_once_the_deadline_has_passed() {
    with_overdue_contexts(|ctx| assert!(ctx.cause().is_some_and(|cause| cause.is_timeout())));
}

#[test]
fn run_starts_nothing_once_the_deadline_has_passed() {
    with_overdue_contexts(|ctx| {
        let outcome = ctx.run(ready("it ran")).now_or_never().unwrap();
        assert!(outcome.unwrap_err().is_timeout());
    });
}

#[test]
fn a_timeout_that_was_read_from_the_clock_stays_the_cause() {
    with_overdue_contexts(|ctx| {
        assert!(ctx.is_cancelled());
        ctx.cancel_with("too late");
        assert!(ctx.cause().unwrap().is_timeout());
    });
}

#[test]
fn a_run_that_started_in_time_gives_its_late_value() {
    on_each_runtime(|_| async {
        let (ctx, mut has_started) = (Ctx::new().with_timeout(ms(30)), false);
        let late = ctx.run(async {
            has_started = true;
            compute_past(ctx.deadline().unwrap());
        });
        assert_eq!(late.await.is_ok(), has_started);
    });
}

/// Whether the context was cancelled when its deadline had passed.
fn compute_until_cancelled(ctx: &Ctx) -> bool {
    let deadline = ctx.deadline().expect("the task has a deadline");
    loop {
        let is_overdue = Instant::now() > deadline;
        if ctx.is_cancelled() {
            return true;
        } else if is_overdue {
            return false;
        }
        compute(ms(1));
    }
}

fn assert_a_graceful_loop_stops(settings: fn() -> Builder) {
    on_each_runtime(move |_| async move {
        let (group, (report, reports)): (Group, _) = (settings().build(), channel());
        group.spawn_graceful(HOUR, |ctx| async move {
            sleep(ms(20)).await;
            report.send(compute_until_cancelled(&ctx)).unwrap();
            compute(ms(1));
            Ok(())
        });
        let outcome = group.wait().await;
        assert_ne!(reports.recv(), Ok(false), "the task missed its deadline");
        assert_timed_out(outcome);
    });
}

#[test]
fn a_graceful_task_that_never_awaits_sees_the_groups_deadline() {
    assert_a_graceful_loop_stops(|| builder().timeout(ms(100)));
}

#[test]
fn a_graceful_task_that_never_awaits_sees_an_inherited_deadline() {
    assert_a_graceful_loop_stops(|| builder().parent(Ctx::new().with_timeout(ms(100))));
}

#[test]
fn a_graceful_task_that_never_awaits_sees_its_task_timeout() {
    assert_a_graceful_loop_stops(|| builder().task_timeout(ms(100)));
}

#[test]
fn a_closure_sees_its_deadline_while_the_runtime_is_stalled() {
    on_each_runtime(|_| async {
        let (group, (report, reports)): (Group, _) = (builder().timeout(ms(50)).build(), channel());
        let deadline = group.ctx().deadline().unwrap();
        group.spawn_blocking(move |ctx| {
            report.send(compute_until_cancelled(&ctx)).unwrap();
            Ok(())
        });
        compute_past(deadline + ms(30));
        let outcome = group.wait().await;
        assert_ne!(reports.recv(), Ok(false), "the closure missed its deadline");
        assert_timed_out(outcome);
    });
}
