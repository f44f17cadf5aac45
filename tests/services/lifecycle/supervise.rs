//! `Retry::supervise`.

use std::cell::RefCell;
use std::future::{Ready, pending, ready};

use futures::FutureExt;
use taskgroup::{BoxError, Ctx, ErrorKind, Lifecycle, Retry};
use tokio::time::sleep;

use super::timeline::*;
use crate::support::*;

fn policy() -> Retry {
    Retry::new().backoff(ms(10), ms(100)).jitter(false)
}

fn cancelled_after(millis: u64) -> Ctx {
    let ctx = Ctx::new();
    let clone = ctx.clone();
    tokio::spawn(sleep(ms(millis)).map(move |()| clone.cancel_with("stopping")));
    ctx
}

#[tokio::test(start_paused = true)]
async fn a_task_that_fails_or_panics_is_restarted_until_it_returns_ok() {
    let ((log, _guard), timeline, mut runs) = (Log::start(), Timeline::new(), 0);
    let result = policy().attempts(4).supervise(Ctx::new(), |_| {
        timeline.note("run");
        runs += 1;
        assert!(runs != 1, "in the closure");
        async move {
            assert!(runs != 2, "in the future");
            if runs == 3 { Err("lost") } else { Ok(runs) }
        }
    });
    assert_eq!(result.await.unwrap(), 4);
    assert_eq!(timeline.entries(), ["0 run", "10 run", "30 run", "70 run"]);
    for text in ["in the closure", "in the future", "lost"] {
        log.assert_line_with(&["WARN", "retrying", text]);
    }
}

#[tokio::test(start_paused = true)]
async fn too_many_failures_in_a_row_return_the_last() {
    let panics = |_| -> Ready<Done> { panic!("oops") };
    let error = policy().supervise(Ctx::new(), panics).await.unwrap_err();
    assert_eq!(kinds(&error), [ErrorKind::Panicked]);
    assert_eq!(error.task().unwrap().id().index(), 2);
}

#[tokio::test(start_paused = true)]
async fn only_a_run_that_outlasts_the_longest_backoff_resets_the_count() {
    for (second_run, expected) in [
        (100, &["0 run", "10 run", "130 run"][..]),
        (101, &["0 run", "10 run", "121 run", "141 run"]),
    ] {
        let (timeline, mut lengths) = (Timeline::new(), [0, second_run].into_iter());
        let result = policy().supervise(Ctx::new(), |_| {
            timeline.note("run");
            after::<()>(lengths.next().unwrap_or(0), Err("lost"))
        });
        result.await.unwrap_err();
        assert_eq!(timeline.entries(), expected);
    }
}

/// The number of runs before `policy` gives up on `task`, which it must do within an hour.
async fn runs_until_it_gives_up(policy: Retry, task: impl AsyncFn(Ctx) -> Done) -> usize {
    let mut runs = 0;
    let supervised = policy.supervise(Ctx::new(), |ctx| {
        runs += 1;
        task(ctx)
    });
    let result = tokio::time::timeout(ms(3_600_000), supervised).await;
    result.expect("it never gave up").unwrap_err();
    runs
}

#[tokio::test(start_paused = true)]
async fn a_run_that_reaches_the_attempt_timeout_never_resets_the_count() {
    let sees_its_deadline = async |ctx: Ctx| {
        tokio::time::sleep_until(ctx.deadline().unwrap()).await;
        Err("no answer")
    };
    for policy in [Retry::new(), Retry::new().healthy_after(ms(1))] {
        let policy = policy.attempts(3).attempt_timeout(ms(15_000));
        let hangs = async |_| pending().await;
        assert_eq!(runs_until_it_gives_up(policy.clone(), hangs).await, 3);
        assert_eq!(runs_until_it_gives_up(policy, sees_its_deadline).await, 3);
    }
}

#[tokio::test(start_paused = true)]
async fn a_task_that_fails_slowly_is_given_up_if_it_fails_before_it_is_healthy() {
    let policy = Retry::new().attempts(3).healthy_after(ms(60_000));
    let connect = async |_| after(30_000, Err("no route")).await;
    assert_eq!(runs_until_it_gives_up(policy, connect).await, 3);
}

#[tokio::test(start_paused = true)]
async fn healthy_after_replaces_the_longest_backoff_whichever_is_set_first() {
    let set_first = Retry::new().healthy_after(ms(5)).backoff(ms(10), ms(100));
    for policy in [set_first, policy().healthy_after(ms(5))] {
        for (second_run, expected) in [(5, 3), (6, 4)] {
            let lengths = RefCell::new([0, second_run].into_iter());
            let task = async |_| {
                let length = lengths.borrow_mut().next().unwrap_or(0);
                after(length, Err("lost")).await
            };
            let policy = policy.clone().attempt_timeout(ms(50));
            assert_eq!(runs_until_it_gives_up(policy, task).await, expected);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_name_of_the_policy_is_in_its_events_and_errors() {
    let (log, _guard) = Log::start();
    let policy = policy().name("consumer");
    for ctx in [Ctx::new(), cancelled_after(5)] {
        let result = policy.supervise(ctx, |_| ready(Done::<()>::Err("lost")));
        let message = result.await.unwrap_err().to_string();
        assert!(message.contains(r#""consumer""#), "{message}");
    }
    log.assert_line_with(&["WARN", "retrying", r#"group="consumer""#, "lost"]);
}

#[tokio::test(start_paused = true)]
async fn at_a_cancellation_the_task_finishes_and_is_not_restarted() {
    for by_the_parent in [false, true] {
        for (ending, expected) in [
            ("ok", None),
            ("echo", Some(ErrorKind::Cancelled)),
            ("failure", Some(ErrorKind::Failed)),
        ] {
            let timeline = Timeline::new();
            let (policy, ctx) = match by_the_parent {
                true => (policy().parent(cancelled_after(5)), Ctx::new()),
                false => (policy(), cancelled_after(5)),
            };
            let result = policy.supervise(ctx, async |ctx| {
                let cause = ctx.cancelled().await;
                timeline.work("flush").await?;
                match ending {
                    "ok" => Ok(()),
                    "echo" => Err(BoxError::from(cause)),
                    _ => Err("disk full".into()),
                }
            });
            assert_eq!(result.await.err().map(|error| error.kind()), expected);
            assert_eq!((timeline.entries().len(), timeline.now()), (1, 15));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_context_that_is_already_cancelled_starts_nothing() {
    let ctx = Ctx::new();
    ctx.cancel();
    let result = policy().supervise(ctx, |_| ready(Done::Ok(())));
    assert_eq!(result.await.unwrap_err().kind(), ErrorKind::Cancelled);
}

#[tokio::test(start_paused = true)]
async fn a_stop_during_a_backoff_is_a_clean_stop() {
    let ((log, _guard), timeline) = (Log::start(), Timeline::new());
    let result = Lifecycle::new().run(sleep(ms(5)), async |stages: taskgroup::Stages| {
        stages.add("jobs").spawn_graceful(GRACE, async |ctx| {
            Ok(policy().supervise(ctx, |_| ready(Err("lost"))).await?)
        });
        Ok(())
    });
    result.await.unwrap();
    assert_eq!(
        (timeline.now(), log.count("WARN"), log.count("ERROR")),
        (5, 1, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn each_run_has_a_context_of_its_own_that_is_current_and_ends_with_it() {
    let (ctx, seen) = (Ctx::new(), RefCell::new(Vec::<Ctx>::new()));
    let result = policy().supervise(ctx.clone(), async |own| {
        assert!(!own.is_cancelled() && seen.borrow().iter().all(Ctx::is_cancelled));
        seen.borrow_mut().push(own.clone());
        if seen.borrow().len() == 1 {
            return Err::<(), BoxError>("lost".into());
        }
        Ctx::current().cancel();
        Err(own.cancelled().await.into())
    });
    assert_eq!(result.await.unwrap_err().kind(), ErrorKind::Failed);
    assert_eq!((seen.borrow().len(), ctx.is_cancelled()), (3, false));
}

#[tokio::test(start_paused = true)]
async fn the_timeouts_of_the_policy_drop_the_task() {
    let timeline = Timeline::new();
    let policy = policy().attempts(9).attempt_timeout(ms(20)).timeout(ms(45));
    let result = policy.supervise(Ctx::new(), |ctx| {
        timeline.note(&format!("{:?}", ctx.remaining().unwrap()));
        pending::<Done>()
    });
    assert_eq!(kinds(&result.await.unwrap_err()), [ErrorKind::TimedOut]);
    assert_eq!(timeline.entries(), ["0 20ms", "30 15ms"]);
    assert_eq!(timeline.now(), 45);
}

#[tokio::test(start_paused = true)]
async fn a_backoff_that_would_reach_the_deadline_says_what_failed() {
    let ctx = Ctx::new().with_timeout(ms(25));
    let result = policy().supervise(ctx, |_| ready(Done::<()>::Err("bad password")));
    let error = result.await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert!(format!("{error:#}").contains("bad password"), "{error:#}");
}

#[tokio::test]
async fn restarts_with_no_backoff_let_other_tasks_run() {
    let (ctx, mut runs) = (Ctx::new(), 0);
    let clone = ctx.clone();
    tokio::spawn(async move { clone.cancel() });
    let policy = policy().attempts(usize::MAX).backoff(ms(0), ms(100));
    let result = policy.supervise(ctx, |_| {
        runs += 1;
        ready(if runs < 10_000 { Err("lost") } else { Ok(()) })
    });
    assert_eq!(result.await.unwrap_err().kind(), ErrorKind::Cancelled);
}
