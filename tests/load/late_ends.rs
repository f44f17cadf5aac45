//! Work that ends after its time has missed it, whether or not a timer fired.

use std::time::Duration;

use futures::FutureExt;
use taskgroup::*;
use tokio::time::{Instant, advance, sleep};

use super::each_kind::*;
use crate::support::*;

/// The sleep hands the task to the worker that drives the timers, which it then blocks.
fn work_that_ends_after(deadline: Instant) -> Vec<BoxedWork> {
    repeat(1, || async move {
        sleep(ms(20)).await;
        compute_past(deadline);
        Ok(())
    })
}

fn assert_a_late_end_times_out(kind: Kind, settings: fn(Instant) -> Builder) {
    on_each_runtime(move |_| async move {
        let deadline = Instant::now() + ms(100);
        let work = work_that_ends_after(deadline);
        assert_timed_out(kind.run_many(settings(deadline), work).await);
    });
}

/// Leaves out `join_next`, races and tickets, which give a task's own value whenever it comes.
macro_rules! test_each_wait {
    ($test:ident) => {
        test_each_kind!(
            @only $test,
            in_a_group: Task,
            among_graceful_tasks: GracefulTask,
            in_a_map: MapItem,
            in_for_each: ForEachItem,
            in_a_stream: StreamMapItem,
            in_an_unordered_stream: UnorderedStreamMapItem,
            in_a_join: JoinEntrant,
            in_a_map_in_place: InPlaceMapItem,
            in_a_join_in_place: InPlaceJoinEntrant,
            in_a_scope: ScopeTask
        );
    };
}

test_each_wait!(an_end_after_the_deadline_times_out);
fn an_end_after_the_deadline_times_out(kind: Kind) {
    assert_a_late_end_times_out(kind, |deadline| builder().deadline(deadline));
}

test_each_wait!(an_end_after_an_inherited_deadline_times_out);
fn an_end_after_an_inherited_deadline_times_out(kind: Kind) {
    assert_a_late_end_times_out(kind, |deadline| {
        builder().parent(Ctx::new().with_deadline(deadline))
    });
}

#[test]
fn a_closure_that_ends_after_the_deadline_times_out() {
    on_each_runtime(|_| async {
        let group: Group = builder().timeout(ms(50)).build();
        let deadline = group.ctx().deadline().unwrap();
        group.spawn_blocking(move |_| {
            compute_past(deadline);
            Ok(())
        });
        compute_past(deadline + ms(30));
        assert_timed_out(group.wait().await);
    });
}

/// Moves the paused clock within one poll, so no timer fires meanwhile.
fn compute_on_the_paused_clock(duration: Duration) {
    advance(duration).now_or_never();
}

#[tokio::test(start_paused = true)]
async fn tasks_that_ended_in_time_have_not_missed_a_deadline_that_passes_before_the_wait() {
    let group: Group<u8> = builder().timeout(ms(100)).build();
    group.spawn(after(10, Ok(7)));
    sleep(ms(20)).await;
    compute_on_the_paused_clock(ms(200));
    assert_eq!(group.wait().await.unwrap(), [7]);
}

#[tokio::test(start_paused = true)]
async fn a_task_that_computes_exactly_until_the_deadline_has_not_missed_it() {
    let group: Group<u8> = builder().timeout(ms(100)).build();
    group.spawn(async {
        compute_on_the_paused_clock(ms(100));
        Ok(7)
    });
    assert_eq!(group.wait().await.unwrap(), [7]);
}

async fn compute_for_180_ms_and_sleep_for_150() -> Done {
    compute_on_the_paused_clock(ms(180));
    after(150, Ok(())).await
}

test_each_kind!(a_task_timeout_counts_the_first_poll);
fn a_task_timeout_counts_the_first_poll(kind: Kind) {
    let work = repeat(1, compute_for_180_ms_and_sleep_for_150);
    let run = kind.run_many(builder().task_timeout(ms(200)), work);
    assert_timed_out(paused_runtime().block_on(run));
}

#[tokio::test(start_paused = true)]
async fn an_attempt_timeout_counts_the_first_poll() {
    let retry = Retry::new().attempts(1).attempt_timeout(ms(200));
    assert_timed_out(retry.run(compute_for_180_ms_and_sleep_for_150).await);
}

#[test]
fn a_task_timeout_counts_the_first_poll_on_the_real_clock() {
    let work = repeat(1, || async {
        compute(ms(1000));
        // A value wins a tie, so only a stall of this whole sleep could let the task succeed.
        after(900, Ok(())).await
    });
    let run = Kind::Task.run_many(builder().task_timeout(ms(1000)), work);
    assert_timed_out(Flavour::Workers(2).runtime().block_on(run));
}
