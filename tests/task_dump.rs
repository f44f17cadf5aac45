//! A task dump polls every task once. In that poll a `Sleep` registers nothing, and its waker is
//! woken early. Run these tests with `.ci/taskdump`.

#![cfg(all(tokio_unstable, target_os = "linux"))]

mod support;

use std::future::{pending, poll_fn};
use std::task::Poll;

use futures::FutureExt;
use support::*;
use taskgroup::*;
use tokio::runtime::{self, Handle};
use tokio::task::coop;
use tokio::time::sleep;

/// Keeps its task runnable, and returns in the poll that a dump makes.
async fn until_dumped() {
    poll_fn(|cx| {
        // With no budget to run out of, only a dump makes this pending.
        let probe = coop::unconstrained(coop::consume_budget());
        if probe.now_or_never().is_none() {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// On each flavour of runtime, runs `test` in a task and gives it its first poll in a dump.
fn starting_in_a_dump<F: Future<Output = ()> + Send + 'static>(test: fn() -> F) {
    for mut settings in [
        runtime::Builder::new_current_thread(),
        runtime::Builder::new_multi_thread(),
    ] {
        let runtime = settings.worker_threads(2).enable_time().build().unwrap();
        runtime.block_on(async {
            let task = tokio::spawn(until_dumped().then(move |()| test()));
            Handle::current().dump().await;
            let ended = tokio::time::timeout(ms(10_000), task).await;
            ended.expect("the task hung").unwrap();
        });
    }
}

#[test]
fn a_timeout_fires() {
    starting_in_a_dump(|| async { assert!(timeout(ms(20), pending::<()>()).await.is_err()) });
}

#[test]
fn a_timers_sleep_ends() {
    starting_in_a_dump(|| async {
        let start = tokio::time::Instant::now();
        Timer::new().sleep(ms(20)).await;
        assert!(start.elapsed() >= ms(20));
    });
}

#[test]
fn a_wait_for_a_wait_group_times_out() {
    starting_in_a_dump(|| async {
        let members = WaitGroup::new();
        let _member = members.add();
        assert!(members.wait_timeout(ms(20)).await.is_err());
    });
}

#[test]
fn a_context_is_not_cancelled_early() {
    starting_in_a_dump(|| async {
        let ctx = Ctx::new().with_timeout(ms(60_000));
        sleep(ms(20)).await;
        assert!(!ctx.is_cancelled(), "{ctx:?}");
    });
}

#[test]
fn a_context_is_cancelled_at_its_deadline() {
    starting_in_a_dump(|| async {
        let cause = Ctx::new().with_timeout(ms(200)).cancelled().await;
        assert!(cause.is_timeout(), "{cause}");
    });
}

#[test]
fn a_group_with_a_deadline_is_not_cancelled_early() {
    starting_in_a_dump(|| async {
        let group: Group = builder().timeout(ms(60_000)).build();
        sleep(ms(20)).await;
        assert!(!group.ctx().is_cancelled(), "{group:?}");
    });
}
