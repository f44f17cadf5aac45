//! Closures that wait for a thread, that make groups, or that outlive their runtime.

use std::sync::Arc;
use std::sync::mpsc::channel;

use taskgroup::*;
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

use super::each_kind::*;
use crate::support::*;

/// Queues a closure behind other work in tokio's blocking pool, and lets `stop` end its group.
fn assert_a_closure_without_a_thread_is_dropped<F>(
    settings: fn() -> Builder,
    stop: fn(Group) -> F,
    expected: ErrorKind,
) where
    F: Future<Output = Result<Vec<()>, Error<&'static str>>> + 'static,
{
    for_each_flavour(move |flavour| {
        let runtime = flavour.settings().max_blocking_threads(1).build().unwrap();
        runtime.block_on(async {
            let (_release, released) = channel::<()>();
            spawn_blocking(move || released.recv());
            let (group, alive): (Group, _) = (settings().build(), Alive::default());
            let guard = alive.guard();
            group.spawn_blocking(move |_| {
                drop(guard);
                Err("it ran")
            });
            let error = stop(group).await.unwrap_err();
            assert_eq!(kinds(&error), [expected]);
            assert!(error.still_running().is_empty(), "{error}");
            assert_eq!(alive.count(), 0);
        });
    });
}

#[test]
fn a_failure_drops_a_closure_that_waits_for_a_thread() {
    let fail = |group: Group| {
        group.spawn(async { Err("a sibling failed") });
        group.wait()
    };
    assert_a_closure_without_a_thread_is_dropped(builder, fail, ErrorKind::Failed);
}

#[test]
fn a_cancellation_drops_a_closure_that_waits_for_a_thread() {
    let cancel = |group: Group| {
        group.cancel();
        group.wait()
    };
    assert_a_closure_without_a_thread_is_dropped(builder, cancel, ErrorKind::Cancelled);
}

#[test]
fn a_deadline_drops_a_closure_that_waits_for_a_thread() {
    let settings = || builder().timeout(ms(20));
    assert_a_closure_without_a_thread_is_dropped(settings, Group::wait, ErrorKind::TimedOut);
}

#[test]
fn wait_timeout_drops_a_closure_that_waits_for_a_thread() {
    let wait = |group: Group| group.wait_timeout(ms(20));
    assert_a_closure_without_a_thread_is_dropped(builder, wait, ErrorKind::TimedOut);
}

test_each_kind!(a_wait_does_not_hang_on_work_dropped_on_a_closures_idle_runtime);
fn a_wait_does_not_hang_on_work_dropped_on_a_closures_idle_runtime(kind: Kind) {
    for_each_flavour(move |flavour| {
        // Like a blocking client, whose runtime runs only during a call.
        let client = Arc::new(Flavour::CurrentThread.runtime());
        let same_client = Arc::clone(&client);
        let call = move |_| {
            let run = kind.run_many(builder(), repeat(2, || hold(())));
            Ok(same_client.block_on(timeout(ms(5), run)).is_err())
        };
        flavour.runtime().block_on(async {
            let group: Group<bool> = Group::new();
            group.spawn_blocking(call);
            assert_eq!(group.wait().await.unwrap(), [true]);
        });
    });
}

#[test]
fn a_wait_covers_work_on_its_own_runtime_that_a_closure_dropped_inside_another() {
    for_each_flavour(|flavour| {
        let (alive, client) = (Alive::default(), Arc::new(Flavour::CurrentThread.runtime()));
        let (guard, same_client) = (alive.guard(), Arc::clone(&client));
        let call = move |_| {
            let inner: Group = Group::new();
            inner.spawn_graceful(ms(50), |_| hold(guard));
            Ok(same_client.block_on(timeout(ms(5), inner.wait())).is_err())
        };
        flavour.runtime().block_on(async {
            let group: Group<bool> = Group::new();
            group.spawn_blocking(call);
            assert_eq!(group.wait().await.unwrap(), [true]);
            assert_eq!(alive.count(), 0);
        });
    });
}

#[test]
fn a_wait_does_not_hang_on_a_clients_older_group_that_a_closure_drops() {
    for_each_flavour(|flavour| {
        let (client, older): (_, Group) =
            (Arc::new(Flavour::CurrentThread.runtime()), Group::new());
        client.block_on(async { older.spawn(hold(())) });
        let same_client = Arc::clone(&client);
        let call = move |_| {
            same_client.block_on(async { drop(older) });
            Ok(())
        };
        flavour.runtime().block_on(async {
            let group: Group = Group::new();
            group.spawn_blocking(call);
            assert_eq!(group.wait().await.unwrap(), [()]);
        });
    });
}

async fn make_drain_and_drop_groups(groups: usize) {
    for _ in 0..groups {
        let mut inner: Group = Group::new();
        inner.spawn(async { Ok(()) });
        while inner.join_next().await.is_some() {}
    }
}

#[test]
fn a_closure_keeps_no_memory_for_the_groups_that_it_has_dropped() {
    let test = |_| async {
        let group: Group<isize> = Group::new();
        group.spawn_blocking(|_| {
            let runtime = Handle::current();
            runtime.block_on(make_drain_and_drop_groups(100));
            let warm = heap::all_bytes();
            runtime.block_on(make_drain_and_drop_groups(1000));
            Ok(heap::all_bytes() - warm)
        });
        let kept = group.wait().await.unwrap()[0];
        assert!(kept < 64 * 1024, "{kept} bytes were kept");
    };
    // Other tests' allocations would count too.
    in_its_own_process(|| on_each_runtime(test));
}

/// Shuts a group's runtime down under a closure, and calls `wait` on another runtime.
fn assert_gives_up_after_a_shutdown<F>(settings: fn() -> Builder, wait: fn(Group) -> F)
where
    F: Future<Output = Result<Vec<()>, Error<&'static str>>> + 'static,
{
    for_each_flavour(move |flavour| {
        let (runtime, group, _release) = loop {
            let runtime = flavour.runtime();
            let group: Group = {
                let _entered = runtime.enter();
                settings().runtime(runtime.handle().clone()).build()
            };
            let ((started, has_started), (release, released)) = (channel(), channel::<()>());
            group.spawn_blocking(move |_| {
                _ = (started.send(()), released.recv());
                Ok(())
            });
            // On a loaded machine the deadline can pass before the closure starts.
            if has_started.recv_timeout(ms(500)).is_ok() {
                break (runtime, group, release);
            }
        };
        runtime.shutdown_background();
        let error = flavour.runtime().block_on(wait(group)).unwrap_err();
        assert_eq!(error.still_running().len(), 1, "{error}");
    });
}

#[test]
fn a_deadline_holds_after_the_runtime_shuts_down_under_a_closure() {
    assert_gives_up_after_a_shutdown(|| builder().timeout(ms(200)), Group::wait);
}

#[test]
fn an_inherited_deadline_holds_after_the_runtime_shuts_down_under_a_closure() {
    let settings = || builder().parent(Ctx::new().with_timeout(ms(200)));
    assert_gives_up_after_a_shutdown(settings, Group::wait);
}

#[test]
fn wait_timeout_holds_after_the_runtime_shuts_down_under_a_closure() {
    assert_gives_up_after_a_shutdown(builder, |group| group.wait_timeout(ms(200)));
}
