//! Tasks that are not `Send`.

use std::cell::{Cell, RefCell};
use std::future::{pending, ready};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::thread;

use taskgroup::{Ctx, ErrorKind::*, Harness, OnError};
use tokio::task::{LocalSet, yield_now};
use tokio::time::{Instant, sleep};

use crate::support::*;

fn harness() -> Harness {
    Harness::new(ms(60_000))
}

/// Runs `test` in a `LocalSet` and on a `LocalRuntime`, each with a paused clock.
fn on_paused_hosts(test: impl AsyncFn()) {
    on_paused_hosts_under(harness(), test);
}

fn on_paused_hosts_under(harness: Harness, test: impl AsyncFn()) {
    let run = async || harness.clone().run(async |_| test().await).await;
    LocalSet::new().block_on(&paused_runtime(), run());
    local_runtime(true).block_on(run());
}

/// Runs `test` in a `LocalSet` on both flavours of runtime, and on a `LocalRuntime`.
fn on_every_host(test: impl AsyncFn()) {
    on_both_flavours(async || LocalSet::new().run_until(test()).await);
    local_runtime(true).block_on(harness().run(async |_| test().await));
}

async fn hold_local<T>(_guard: Rc<()>) -> Done<T> {
    pending().await
}

#[test]
fn a_group_a_spawner_and_a_task_builder_each_spawn_local_tasks() {
    on_every_host(async || {
        let (group, seen) = (Group::new(), Rc::new(Cell::new(0)));
        let task = |n| {
            let seen = seen.clone();
            async move {
                yield_now().await;
                seen.set(seen.get() + 1);
                Ok(n)
            }
        };
        group.spawn_local(task(0));
        group.spawner().spawn_local(task(1));
        group.reserve().await.unwrap().spawn_local(task(2));
        group.spawn(ready(Ok(3)));
        assert_eq!(group.wait().await.unwrap(), [0, 1, 2, 3]);
        assert_eq!((seen.get(), Rc::strong_count(&seen)), (3, 1));
    });
}

#[test]
fn local_and_other_tasks_share_the_limit_and_start_in_order() {
    on_every_host(async || {
        let group: Group = builder().limit(1).build();
        let (note, steps) = std::sync::mpsc::channel();
        for n in 0..30 {
            let note = note.clone();
            let task = async move {
                note.send(n).unwrap();
                yield_now().await;
                note.send(n).map_err(|_| "the test has ended")
            };
            match n % 3 {
                0 => group.spawn(task),
                _ => group.spawn_local(task),
            };
        }
        group.wait().await.unwrap();
        assert!(steps.try_iter().eq((0..30).flat_map(|n| [n, n])));
    });
}

#[test]
fn a_cancellation_from_another_thread_drops_running_and_queued_tasks_on_their_own() {
    on_every_host(async || {
        let (parent, dropped_on) = (Ctx::new(), Rc::new(RefCell::new(Vec::new())));
        let group: Group = builder().limit(1).parent(&parent).build();
        for dropped_on in vec![dropped_on.clone(); 3] {
            let note = on_drop(move || dropped_on.borrow_mut().push(thread::current().id()));
            group.spawn_local(async move {
                let _note = note;
                pending().await
            });
        }
        yield_now().await;
        thread::spawn(move || parent.cancel()).join().unwrap();
        assert_eq!(by_kind(group.wait_all().await), [Err(Cancelled); 3]);
        assert_eq!(*dropped_on.borrow(), [thread::current().id(); 3]);
    });
}

#[test]
fn a_cancelled_group_refuses_a_local_task() {
    on_every_host(async || {
        let (group, alive): (Group, _) = (Group::new(), Rc::new(()));
        group.cancel();
        assert_eq!(group.spawn_local(hold_local(alive.clone())), None);
        assert_eq!(Rc::strong_count(&alive), 1);
        assert_eq!(group.wait().await.unwrap_err().kind(), Cancelled);
    });
}

#[test]
fn a_running_or_a_queued_local_task_can_be_cancelled_alone() {
    on_every_host(async || {
        let (mut group, alive): (Group, _) = (builder().limit(1).build(), Rc::new(()));
        let [running, queued] = [(); 2].map(|()| group.spawn_local(hold_local(alive.clone())));
        group.spawn_local(ready(Ok(())));
        yield_now().await;
        for id in [queued, running] {
            assert!(group.try_join_next().is_none() && group.try_reserve().is_none());
            assert!(group.cancel_task(id.unwrap()));
            let error = group.join_next().await.unwrap().unwrap_err();
            assert_eq!(error.task().map(|task| task.id()), id);
        }
        assert_eq!(group.wait().await.unwrap().len(), 1);
        assert_eq!(Rc::strong_count(&alive), 1);
    });
}

#[test]
fn a_failure_or_a_panic_follows_the_policy() {
    on_paused_hosts_under(harness().allow_panics(), async || {
        for (policy, expected) in [
            (
                OnError::Cancel,
                vec![Err(Failed), Err(Cancelled), Err(Cancelled)],
            ),
            (OnError::Continue, vec![Err(Failed), Err(Panicked), Ok(3)]),
            (OnError::Log, vec![Ok(3)]),
        ] {
            let group = builder().limit(2).on_error(policy).build();
            group.spawn_local(after(10, Err("boom")));
            group.spawn_local(async {
                sleep(ms(20)).await;
                panic!("bang")
            });
            group.spawn_local(after(30, Ok(3)));
            assert_eq!(by_kind(group.wait_all().await), expected);
        }
    });
}

#[test]
fn an_error_names_the_group_the_task_and_the_line_that_spawned_it() {
    on_every_host(async || {
        let group: Group = builder().name("ui").build();
        let (task, line) = (group.named("draw"), line!() + 1);
        task.spawn_local(ready(Err("boom")));
        let error = group.wait().await.unwrap_err();
        let task = error.task().unwrap();
        assert_eq!((task.name(), task.location().line()), (Some("draw"), line));
        assert!(error.to_string().contains("ui"));
    });
}

#[test]
fn a_task_timeout_does_not_count_time_in_the_queue() {
    on_paused_hosts(async || {
        let settings = builder().limit(1).on_error(OnError::Continue);
        let (group, start) = (settings.task_timeout(ms(20)).build(), Instant::now());
        for millis in [15, 100, 15] {
            group.spawn_local(after(millis, Ok(())));
        }
        let outcomes = by_kind(group.wait_all().await);
        assert_eq!(outcomes, [Ok(()), Err(TimedOut), Ok(())]);
        assert_eq!(start.elapsed(), ms(50));
    });
}

#[test]
fn the_deadline_is_current_in_a_local_task_and_stops_it() {
    on_paused_hosts(async || {
        let group = builder().limit(1).timeout(ms(20)).build();
        group.spawn_local(async { Ok(Ctx::current().remaining()) });
        group.spawn_local(after(100, Ok(None)));
        group.spawn_local(ready(Ok(None)));
        let outcomes = by_kind(group.wait_all().await);
        assert_eq!(outcomes, [Ok(Some(ms(20))), Err(TimedOut), Err(TimedOut)]);
    });
}

#[test]
fn no_local_task_starts_after_the_deadline_while_another_holds_the_thread() {
    local_runtime(false).block_on(async {
        for limit in [1, 10] {
            let group: Group = builder().limit(limit).timeout(ms(20)).build();
            let started = Rc::new(Cell::new(0));
            for started in vec![started.clone(); 5] {
                group.spawn_local(async move {
                    started.set(started.get() + 1);
                    thread::sleep(ms(25));
                    Ok(())
                });
            }
            assert_eq!(group.wait().await.unwrap_err().kind(), TimedOut);
            assert!(started.get() <= 1);
        }
    });
}

#[test]
fn a_local_task_stays_on_its_thread_when_the_group_is_given_another_runtime() {
    let other = tokio::runtime::Runtime::new().unwrap();
    local_runtime(false).block_on(unless_hung(async {
        let settings = builder().runtime(other.handle().clone());
        let group: Group<_> = settings.limit(1).build();
        let here = thread::current().id();
        let is_here = || async move { Ok(thread::current().id() == here) };
        group.spawn(is_here());
        group.spawn_local(is_here());
        assert_eq!(group.wait().await.unwrap(), [false, true]);
    }));
}

#[test]
fn a_local_task_runs_in_the_span_of_its_spawn() {
    let _subscriber = subscribe_on_this_thread(tracing_subscriber::registry());
    on_paused_hosts(async || {
        let (group, span): (Group<_>, _) = (builder().limit(1).build(), tracing::info_span!("ui"));
        let current = async || Ok(tracing::Span::current().id());
        group.spawn_local(current());
        span.in_scope(|| group.spawn_local(current()));
        let id = span.id().expect("the subscriber takes every span");
        assert_eq!(group.wait().await.unwrap(), [None, Some(id)]);
    });
}

#[test]
fn the_outer_wait_covers_the_local_tasks_of_a_dropped_inner_group() {
    on_every_host(async || {
        let (outer, alive): (Group, _) = (Group::new(), Rc::new(()));
        let guards = vec![alive.clone(); 3];
        outer.spawn_local(async move {
            let inner: Group = builder().limit(1).build();
            for guard in guards {
                inner.spawn_local(hold_local(guard));
            }
            Ok(())
        });
        outer.wait().await.unwrap();
        assert_eq!(Rc::strong_count(&alive), 1);
    });
}

#[test]
fn dropping_the_local_set_cancels_the_group() {
    on_both_flavours(async || {
        let (group, set): (Group, _) = (builder().limit(2).build(), LocalSet::new());
        group.spawn(pending());
        let spawn = async { [(); 2].map(|()| group.spawn_local(pending())) };
        set.run_until(spawn).await;
        drop(set);
        assert_eq!(by_kind(group.wait_all().await), [Err(Cancelled); 3]);
    });
}

#[test]
fn outside_a_local_set_it_panics_and_the_wait_still_ends() {
    on_both_flavours(async || {
        for limit in [1, 2] {
            let group: Group = builder().limit(limit).build();
            group.spawn(pending());
            let spawn = AssertUnwindSafe(|| group.spawn_local(pending()));
            let panic = catch_unwind(spawn).unwrap_err();
            let message = panic.downcast_ref::<&str>().copied();
            let message = message.or(panic.downcast_ref::<String>().map(String::as_str));
            assert!(message.unwrap().contains("LocalSet"));
            assert_eq!(group.wait().await.unwrap_err().kind(), Cancelled);
        }
    });
}
