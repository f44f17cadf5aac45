//! Runtimes that shut down, have no timers, or come and go; and very deep trees.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use taskgroup::{Ctx, ErrorKind, TaskGroup, timeout};
use tokio::runtime::{Builder, Runtime};

const DEPTH: usize = 10_000;

fn paused_runtime() -> Runtime {
    Builder::new_current_thread()
        .enable_all()
        .start_paused(true)
        .build()
        .unwrap()
}

#[cfg(target_os = "linux")]
#[test]
fn dropped_runtimes_leave_no_growing_number_of_files_open() {
    let open_files = || std::fs::read_dir("/proc/self/fd").unwrap().count();
    let before = open_files();
    for _ in 0..1_000 {
        let wait = timeout(Duration::from_millis(1), pending::<()>());
        assert!(paused_runtime().block_on(wait).is_err());
    }
    // The margin is for the runtimes of the tests that run beside this one.
    assert!(open_files() < before + 50);
}

#[test]
#[should_panic(expected = "enable_time")]
fn a_runtime_without_timers_says_to_enable_them() {
    let runtime = Builder::new_current_thread().build().unwrap();
    let _ = runtime.block_on(timeout(Duration::from_secs(1), pending::<()>()));
}

#[test]
fn a_context_is_cancelled_when_the_runtime_of_its_deadline_shuts_down() {
    let runtime = paused_runtime();
    let ctx = runtime.block_on(async { Ctx::new().with_timeout(Duration::from_secs(3600)) });
    drop(runtime);
    assert_eq!(ctx.cause().unwrap().reason(), Some("the runtime shut down"));
}

#[test]
fn a_cancellation_passes_down_a_long_chain_of_tokens_and_contexts() {
    let mut chain = vec![Ctx::new()];
    for level in 0..DEPTH {
        chain.push(Ctx::from(chain[level].token()).child());
    }
    chain[0].cancel();
    assert!(chain.iter().all(Ctx::is_cancelled));
}

#[tokio::test(start_paused = true)]
async fn the_outer_wait_covers_groups_nested_very_deep() {
    fn nest(levels: usize, held: Arc<()>) -> BoxFuture<'static, Result<(), String>> {
        Box::pin(async move {
            if levels == 0 {
                pending::<()>().await;
            }
            let inner = TaskGroup::new();
            inner.spawn(nest(levels - 1, Arc::clone(&held)));
            inner
                .wait()
                .await
                .map(drop)
                .map_err(|error| error.to_string())
        })
    }

    let held = Arc::new(());
    let group = TaskGroup::new();
    group.spawn(nest(DEPTH, Arc::clone(&held)));
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_eq!(Arc::strong_count(&held), DEPTH + 2);
    group.cancel();
    assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Cancelled);
    assert_eq!(Arc::strong_count(&held), 1);
}
