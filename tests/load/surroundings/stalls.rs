//! Threads that are held up just as a task's timeout comes.

use std::sync::mpsc::{Sender, channel};
use std::time::Instant;

use taskgroup::*;
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::support::*;

/// Real time: a paused clock has one thread, whose timers cannot fire during a poll.
#[test]
fn a_poll_that_starts_late_has_a_tick_before_another_worker_times_it_out() {
    let runtime = two_workers();
    let stall_a_worker = || {
        let ((stalled, has_stalled), (release, released)) = (channel(), channel::<()>());
        runtime.spawn(async move { (stalled.send(()), released.recv()) });
        has_stalled.recv().unwrap();
        release
    };
    for _ in 0..20 {
        let (start, settings) = (Instant::now(), builder().runtime(runtime.handle().clone()));
        let group: Group = settings.task_timeout(ms(20)).build();
        let ((armed, is_armed), (fired, has_fired)) = (channel(), channel());
        let (wake, woken) = oneshot::channel::<Sender<()>>();
        let also_armed = armed.clone();
        runtime.spawn(async move {
            also_armed.send(()).unwrap();
            sleep(ms(25)).await;
            fired.send(())
        });
        group.spawn_graceful(ms(1000), |_| async move {
            armed.send(()).unwrap();
            // Lets the second worker go, which fires the overdue timers during this poll.
            drop(woken.await);
            _ = has_fired.recv_timeout(ms(1));
            Ok(())
        });
        is_armed.iter().take(2).for_each(drop);
        let (first, second) = (stall_a_worker(), stall_a_worker());
        _ = wake.send(second);
        let value_came_in_time = start.elapsed() < ms(20);

        std::thread::sleep(ms(30));
        let resumed = Instant::now();
        drop(first);
        let result = runtime.block_on(group.wait());
        if value_came_in_time && resumed.elapsed() < ms(1) {
            result.unwrap();
        }
    }
}

#[test]
fn a_reaction_to_a_tasks_timeout_does_not_mask_it_while_it_is_being_logged() {
    use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

    /// Takes 100 ms over the first event.
    struct Slow(std::sync::atomic::AtomicBool);
    impl<S: tracing::Subscriber> Layer<S> for Slow {
        fn on_event(&self, _: &tracing::Event<'_>, _: Context<'_, S>) {
            if self.0.swap(false, std::sync::atomic::Ordering::SeqCst) {
                std::thread::sleep(ms(100));
            }
        }
    }

    // With only one dispatcher, tracing lets another test's thread turn an event off for all.
    let _second = tracing::Dispatch::new(tracing_subscriber::registry());
    let slow = tracing::Dispatch::new(tracing_subscriber::registry().with(Slow(true.into())));
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_time()
        .on_thread_start(move || std::mem::forget(tracing::dispatcher::set_default(&slow)))
        .build()
        .unwrap();
    // These keep both workers awake, so that one fires timers while the other logs.
    for _ in 0..4 {
        runtime.spawn(async {
            loop {
                tokio::task::yield_now().await;
            }
        });
    }
    let error = runtime.block_on(async {
        let group: Group = builder().task_timeout(ms(300)).build();
        let (work, is_working) = tokio::sync::oneshot::channel();
        group.spawn_graceful(ms(1000), |ctx| async move {
            work.send(ctx.clone()).unwrap();
            ctx.cancelled().await;
            Ok(())
        });
        let ctx = is_working.await.unwrap();
        sleep(ms(200)).await;
        group.spawn(async move {
            ctx.cancelled().await;
            Err("a reaction")
        });
        group.wait().await.unwrap_err()
    });
    assert_eq!(error.kind(), ErrorKind::TimedOut, "{error}");
}

/// A race on the real clock: the runtime has to fire its timers in the last poll's first tick.
#[test]
fn a_task_is_told_to_stop_though_its_runtime_shuts_down_during_its_last_poll() {
    for round in 0..100 {
        let runtime = Flavour::Workers(1).runtime();
        let settings = builder().runtime(runtime.handle().clone());
        let group: Group = settings.task_timeout(ms(5)).build();
        let (report, reported) = std::sync::mpsc::channel();
        group.spawn_graceful(ms(1000), |ctx| async move {
            // Cancelled when the runtime fires its timers on its way out.
            let witness = Ctx::new().with_timeout(ms(60_000));
            tokio::time::sleep_until(ctx.deadline().unwrap()).await;
            tokio::task::block_in_place(|| {
                // Lets another thread take over as the worker.
                let (started, has_started) = std::sync::mpsc::channel();
                runtime.spawn(async move { started.send(()) });
                has_started.recv().unwrap();
                runtime.shutdown_background();
                let start = std::time::Instant::now();
                while !ctx.is_cancelled() && start.elapsed() < ms(2000) {
                    std::thread::sleep(ms(1));
                }
                let is_stranded = witness.is_cancelled() && !ctx.is_cancelled();
                report.send(is_stranded).unwrap();
            });
            Ok(())
        });
        assert!(!reported.recv().unwrap(), "round {round}");
    }
}
