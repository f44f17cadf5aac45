//! Timeouts and waits that cross from one runtime to another, or to none.

use std::future::pending;
use std::sync::mpsc::channel;
use std::thread;

use taskgroup::*;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::task::{spawn_blocking, yield_now};

use super::each_kind::*;
use crate::support::*;

/// Runs `future` under `block_on` of a current-thread runtime that another thread is driving.
/// Returns that runtime, which is then idle, so that no timer on it fires.
fn on_a_runtime_driven_elsewhere(future: impl Future) -> tokio::runtime::Runtime {
    let runtime = Flavour::CurrentThread.runtime();
    let ((driving, is_driving), (stop, stopped)) = (channel(), oneshot::channel::<()>());
    thread::scope(|threads| {
        threads.spawn(|| runtime.block_on(async { (driving.send(()), stopped.await) }));
        is_driving.recv().unwrap();
        runtime.block_on(future);
        drop(stop);
    });
    runtime
}

/// In one blocking task, sets a long timeout on another runtime and then runs `times_out` on the
/// task's own.
fn assert_fires_after_a_timeout_on_another_runtime<F>(times_out: fn() -> F)
where
    F: Future<Output = bool> + 'static,
{
    on_each_runtime(move |_| async move {
        let task = spawn_blocking(move || {
            let _idle = on_a_runtime_driven_elsewhere(timeout(ms(30_000), yield_now()));
            Handle::current().block_on(times_out())
        });
        assert!(task.await.unwrap());
    });
}

#[test]
fn a_timeout_fires_after_one_on_another_runtime() {
    assert_fires_after_a_timeout_on_another_runtime(|| async {
        timeout(ms(20), pending::<()>()).await.is_err()
    });
}

#[test]
fn an_acquire_times_out_after_a_timeout_on_another_runtime() {
    assert_fires_after_a_timeout_on_another_runtime(|| async {
        let semaphore = Semaphore::new(1);
        let _held = semaphore.try_acquire().unwrap();
        semaphore.acquire_timeout(ms(20)).await.is_err()
    });
}

#[test]
fn a_groups_wait_times_out_after_a_timeout_on_another_runtime() {
    assert_fires_after_a_timeout_on_another_runtime(|| async {
        let group = spawn_all(builder(), repeat(1, || hold(())));
        group.wait_timeout(ms(20)).await.is_err()
    });
}

#[test]
fn a_context_times_out_after_a_timeout_on_another_runtime() {
    assert_fires_after_a_timeout_on_another_runtime(|| async {
        let ctx = Ctx::new().with_timeout(ms(20));
        ctx.cancelled().await.is_timeout()
    });
}

#[test]
fn one_timer_fires_on_a_blocking_tasks_second_runtime() {
    on_each_runtime(|_| async {
        let task = spawn_blocking(|| {
            let mut timer = Timer::new();
            let _idle = on_a_runtime_driven_elsewhere(timer.timeout(ms(30_000), yield_now()));
            Handle::current().block_on(timer.timeout(ms(20), pending::<()>()))
        });
        assert!(task.await.unwrap().is_err());
    });
}

fn on_this_runtime() -> Builder {
    builder().runtime(Handle::current())
}

// In-place work ignores `Builder::runtime`.
test_each_kind!(@spawned a_deadline_holds_for_a_wait_outside_tokio);
fn a_deadline_holds_for_a_wait_outside_tokio(kind: Kind) {
    on_each_runtime(move |_| async move {
        // The slow destructor leaves the work unfinished when the wait hears of the deadline.
        let work = repeat(2, || hold(on_drop(|| compute(ms(10)))));
        let run = kind.run_many(on_this_runtime().timeout(ms(30)), work);
        assert_timed_out(outside_tokio(run).await);
    });
}

#[test]
fn a_wait_outside_tokio_gives_up_on_a_closure() {
    on_each_runtime(|_| async {
        let group: Group = on_this_runtime().timeout(ms(30)).build();
        let (_release, released) = channel::<()>();
        group.spawn_blocking(move |_| released.recv().map_err(|_| "released"));
        assert_timed_out(outside_tokio(group.wait()).await);
    });
}

#[test]
fn wait_timeout_holds_outside_tokio() {
    on_each_runtime(|_| async {
        let group = spawn_all(on_this_runtime(), repeat(1, || hold(())));
        assert_timed_out(outside_tokio(group.wait_timeout(ms(20))).await);
    });
}
