//! `Harness`: each way in which a test fails, and those in which it must not.
//! `--nocapture` shows the messages as a user would read them.

use std::future::{pending, poll_fn};
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::task::Poll;

use futures::FutureExt;
use taskgroup::{ErrorKind, Harness, OnError, Retry, Semaphore, Spawner, TaskGroup};
use tokio::net::TcpListener;
use tokio::task::yield_now;
use tokio::time::sleep;

use crate::support::*;

fn harness() -> Harness {
    Harness::new(ms(30_000))
}

/// The message with which `test` fails must have each of `parts`.
async fn assert_fails(harness: Harness, parts: &[&str], test: impl AsyncFnOnce(Spawner)) {
    let panic = AssertUnwindSafe(harness.run(test)).catch_unwind().await;
    let message = *panic
        .expect_err("the test passed")
        .downcast::<String>()
        .unwrap();
    for part in parts {
        assert!(message.contains(part), "no {part:?} in:\n{message}");
    }
}

#[test]
fn a_test_may_borrow_need_not_be_send_and_gives_its_value_after_its_background_has_ended() {
    on_both_flavours(async || {
        let (mut local, alive) = (Rc::new(1), Alive::default());
        let run = harness().run(async |background| {
            let guard = alive.guard();
            background.spawn(forever(alive.guard()));
            background.spawn_graceful(HOUR, async move |ctx| {
                ctx.cancelled().await;
                Ok(after(5, Ok(())).await.map(|()| drop(guard))?)
            });
            sleep(ms(1)).await;
            *Rc::get_mut(&mut local).unwrap() += 1;
            *local
        });
        assert_eq!((run.await, alive.count()), (2, 0));
    });
}

#[test]
fn a_panic_in_any_task_fails_the_test_at_once_with_its_text_and_line() {
    fn mock() -> Done {
        panic!("unexpected request {}", 7)
    }
    let line = line!() - 2;
    let parts = [
        "a task panicked at",
        &format!("{}:{}", file!(), line),
        "unexpected request 7",
    ];
    let spawns: [fn() -> Box<dyn Send>; 3] = [
        || Box::new(tokio::spawn(async { mock() })),
        || Box::new(tokio::task::spawn_blocking(mock)),
        || {
            let group: Group = builder().on_error(OnError::Log).build();
            group.spawn(async { mock() });
            Box::new(group)
        },
    ];
    on_both_flavours(async || {
        for spawn in spawns {
            assert_fails(harness(), &parts, async |_| {
                hold::<()>(spawn()).await.unwrap()
            })
            .await;
        }
    });
}

#[test]
fn a_panic_just_after_the_tests_end_is_found() {
    on_both_flavours(async || {
        let late = async |_| drop(tokio::spawn(sleep(ms(5)).map(|()| panic!("late"))));
        assert_fails(harness(), &["a task panicked", "late"], late).await;
    });
}

#[tokio::test(start_paused = true)]
async fn a_panic_that_the_crate_catches_in_a_clean_up_fails_the_test() {
    assert_fails(harness(), &["a clean-up panicked", "bang"], async |_| {
        let group: Group<Bomb> = Group::new();
        group.spawn(async { Ok(Bomb) });
        settle().await;
    })
    .await;
}

#[test]
fn allow_panics_lets_a_test_receive_a_panic() {
    on_both_flavours(async || {
        let run = harness().allow_panics().run(async |_| {
            assert!(tokio::spawn(async { panic!("expected") }).await.is_err());
            let error = builder()
                .for_each([()], async |()| -> Done { panic!("expected") })
                .await;
            error.unwrap_err().kind()
        });
        assert_eq!(run.await, ErrorKind::Panicked);
    });
}

#[test]
fn a_background_tasks_failure_fails_the_test_whenever_it_comes() {
    let parts = [
        "a background task failed",
        "port in use",
        "path: background/mock",
        file!(),
    ];
    on_both_flavours(async || {
        assert_fails(harness(), &parts, async |background| {
            background
                .named("mock")
                .spawn(async { Err("port in use".into()) });
            pending().await
        })
        .await;
        assert_fails(harness(), &parts, async |background| {
            let (start, started) = tokio::sync::oneshot::channel();
            background.named("mock").spawn_graceful(HOUR, async |ctx| {
                _ = start.send(());
                ctx.cancelled().await;
                Err("port in use".into())
            });
            started.await.unwrap();
        })
        .await;
    });
}

#[tokio::test(start_paused = true)]
async fn a_failure_that_reaches_no_caller_fails_the_test() {
    let parts = [
        "a failure reached no caller",
        "disk full",
        "path: uploads/#0",
    ];
    assert_fails(harness(), &parts, async |_| {
        let group: Group = named("uploads").build();
        group.spawn(after(0, Err("disk full")));
        settle().await;
    })
    .await;
    assert_fails(harness(), &parts, async |_| {
        let pool = named("uploads").pool(1, 1, |()| after::<()>(0, Err("disk full")));
        drop(pool.try_submit(()));
        pending().await
    })
    .await;
    assert_fails(harness(), &parts, async |_| {
        let group: Group = named("uploads").build();
        group.spawn_graceful(HOUR, async |ctx| {
            ctx.cancelled().then(|_| after(5, Err("disk full"))).await
        });
        settle().await;
    })
    .await;
}

#[test]
fn failures_that_a_caller_gets_or_that_a_policy_deals_with_are_no_alarm() {
    let fail = |_: u8| after::<()>(1, Err("expected"));
    on_both_flavours(async || {
        harness()
            .run(async |background| {
                let both = builder().on_error(OnError::Continue).for_each([1, 2], fail);
                assert_eq!(both.await.unwrap_err().into_task_error(), Some("expected"));
                builder()
                    .on_error(OnError::Log)
                    .for_each([1], fail)
                    .await
                    .unwrap();
                builder()
                    .race([after(0, Err("expected")), after(5, Ok(()))])
                    .await
                    .unwrap();
                Retry::new()
                    .backoff(ms(1), ms(1))
                    .run(|| fail(0))
                    .await
                    .unwrap_err();
                drop_after(1, builder().for_each([()], |()| hold(()))).await;
                builder()
                    .timeout(ms(1))
                    .for_each([()], |()| hold(()))
                    .await
                    .unwrap_err();
                background.cancel_task(background.spawn(forever(())).unwrap());

                let group: Group = builder().on_error(OnError::Log).task_timeout(ms(1)).build();
                group.spawn_graceful(HOUR, async |ctx| {
                    ctx.cancelled().await;
                    Ok(())
                });
                group.wait().await.unwrap();
            })
            .await;
    });
}

#[test]
fn a_test_that_hangs_fails_with_the_tree_and_what_each_task_waits_for() {
    let parts = [
        "the test did not end within 200ms",
        "test at tests/api/harness.rs",
        r#"task "mock": waiting"#,
        r#"task "upload": waiting for a semaphore at tests/api/harness.rs"#,
        "(0 of 1 free)",
        "and 1 task from `tokio::spawn`",
    ];
    on_both_flavours(async || {
        assert_fails(Harness::new(ms(200)), &parts, async |background| {
            background.named("mock").spawn(pending());
            tokio::spawn(pending::<()>());
            let (group, gate): (TaskGroup, _) = (TaskGroup::new(), Semaphore::new(1));
            std::mem::forget(gate.acquire().await);
            group
                .named("upload")
                .spawn(async move { Ok(gate.acquire().await.map(drop)?) });
            group.wait().await.unwrap();
        })
        .await;
    });
}

#[tokio::test(start_paused = true)]
async fn the_time_covers_the_stop_of_the_background_and_is_exact() {
    let parts = [
        "its background did not stop within 30s",
        r#"task "stubborn": stopping"#,
    ];
    let test = assert_fails(harness(), &parts, async |background| {
        background
            .named("stubborn")
            .spawn_graceful(HOUR, |_| pending());
        sleep(ms(20_000)).await;
    });
    assert_eq!(timed(test).await.1, ms(30_000));
    assert_eq!(
        harness()
            .run(async |_| timed(sleep(ms(30_000))).await.1)
            .await,
        ms(30_000)
    );
    Harness::new(std::time::Duration::MAX)
        .run(async |_| sleep(HOUR).await)
        .await;
}

#[tokio::test(start_paused = true)]
async fn a_lost_wake_up_is_not_hidden_by_the_harness() {
    let mut is_first = true;
    let forgets_to_wake = poll_fn(|_| match std::mem::take(&mut is_first) {
        true => Poll::Pending,
        false => Poll::Ready(()),
    });
    assert_fails(harness(), &["did not end"], async |_| forgets_to_wake.await).await;
}

async fn leak_tasks(_: Spawner) {
    let group: Group = named("forgotten").build();
    group.named("poller").spawn(hold(()));
    std::mem::forget((group, builder().pool(2, 0, |()| hold::<()>(()))));
    (0..3).for_each(|_| drop(tokio::spawn(pending::<()>())));
}

#[test]
fn tasks_that_outlive_the_test_fail_it_unless_leaks_are_allowed() {
    let parts = [
        "still alive 1 s after",
        r#"group "forgotten""#,
        "poller",
        "pool at",
        "and 3 tasks from",
    ];
    on_both_flavours(async || {
        assert_fails(harness(), &parts, leak_tasks).await;
        harness().allow_leaks().run(leak_tasks).await;
    });
}

#[tokio::test(start_paused = true)]
async fn tasks_that_end_soon_or_were_there_before_are_no_leak() {
    tokio::spawn(pending::<()>());
    harness()
        .run(async |_| drop(tokio::spawn(sleep(ms(1000)))))
        .await;
    assert_eq!(timed(harness().run(async |_| ())).await.1, ms(0));
}

#[tokio::test(start_paused = true)]
async fn a_leak_that_holds_a_paused_clock_still_is_found() {
    let spin = async {
        loop {
            yield_now().await
        }
    };
    assert_fails(harness(), &["and 1 task from"], async |_| {
        drop(tokio::spawn(spin))
    })
    .await;
}

#[tokio::test]
#[should_panic(expected = "the test's own")]
async fn should_panic_works_for_the_tests_own_panic() {
    harness().run(async |_| panic!("the test's own")).await;
}

#[tokio::test]
#[should_panic(expected = "a task's")]
async fn should_panic_works_for_a_tasks_panic() {
    harness()
        .run(async |_| drop(tokio::spawn(async { panic!("a task's") })))
        .await;
}

#[test]
fn the_users_hook_keeps_working_and_sees_the_failure_at_the_callers_line() {
    in_its_own_process(|| {
        // The second hook replaces the harness's without calling it.
        for _ in 0..2 {
            let seen = Arc::new(Mutex::new(Vec::new()));
            let places = Arc::clone(&seen);
            panic::set_hook(Box::new(move |panic| {
                let at = panic.location().unwrap();
                places
                    .lock()
                    .unwrap()
                    .push((at.file().to_owned(), at.line()));
            }));
            let line = line!();
            let test = async |_| drop(tokio::spawn(async { panic!() }));
            let run = async { harness().run(test).await };
            let failed = panic::catch_unwind(AssertUnwindSafe(|| paused_runtime().block_on(run)));
            let expected = [1, 2].map(|below| (file!().to_owned(), line + below));
            assert!(failed.is_err() && *seen.lock().unwrap() == expected);
        }
    });
}

/// An axum mock that insists on a header, and a reqwest client that sends it if `is_polite`.
async fn call_a_mock(background: Spawner, is_polite: bool) {
    let check = async |headers: http::HeaderMap| assert!(headers.contains_key("x-key"), "no key");
    let mock = axum::Router::new().route("/", axum::routing::get(check));
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    background.spawn(async move { Ok(axum::serve(listener, mock).await?) });
    let client = reqwest::Client::builder()
        .no_proxy()
        .tls_built_in_root_certs(false)
        .build()
        .unwrap();
    for _ in 0..3 {
        let request = client
            .get(&url)
            .header(if is_polite { "x-key" } else { "x-other" }, "1");
        assert_eq!(request.send().await.is_ok(), is_polite);
    }
}

#[test]
fn tests_with_real_servers_run_side_by_side_and_only_the_faulty_ones_fail() {
    let with_sockets = |flavour: Flavour| flavour.settings().enable_io().build().unwrap();
    std::thread::scope(|scope| {
        for index in 0..12 {
            scope.spawn(move || {
                for _ in 0..10 {
                    let runtime = match index % 3 {
                        0 => paused_runtime(),
                        1 => with_sockets(Flavour::CurrentThread),
                        _ => with_sockets(Flavour::Workers(2)),
                    };
                    let faulty = assert_fails(harness(), &["no key"], async |it| {
                        call_a_mock(it, false).await
                    });
                    match index % 4 {
                        0 => runtime.block_on(faulty),
                        _ => {
                            runtime.block_on(harness().run(async |it| call_a_mock(it, true).await))
                        }
                    }
                }
            });
        }
    });
}

#[test]
fn a_panic_is_found_under_a_hook_that_has_put_the_harnesss_aside() {
    in_its_own_process(|| {
        paused_runtime().block_on(harness().run(async |_| ()));
        let _kept_for_later = panic::take_hook();
        panic::set_hook(Box::new(|_| {}));
        let test = async |_| drop(tokio::spawn(async { panic!("unheard") }));
        paused_runtime().block_on(assert_fails(harness(), &["unheard"], test));
    });
}

#[tokio::test(start_paused = true)]
async fn allow_leaks_does_not_hide_a_failure_in_a_group_that_the_test_dropped() {
    assert_fails(harness().allow_leaks(), &["flush failed"], async |_| {
        let group: Group = Group::new();
        group.spawn_graceful(HOUR, async |ctx| {
            ctx.cancelled()
                .then(|_| after(5, Err("flush failed")))
                .await
        });
        settle().await;
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn an_older_task_that_ends_does_not_make_up_for_a_leak() {
    let older = tokio::spawn(sleep(ms(1)));
    assert_fails(harness(), &["and 1 task from"], async |_| {
        older.await.unwrap();
        tokio::spawn(pending::<()>());
    })
    .await;
}
