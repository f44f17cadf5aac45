//! `Retry::run_with`.

use std::future::ready;

use taskgroup::{Ctx, ErrorKind, Retry};

use crate::support::*;

fn policy() -> Retry {
    Retry::new()
        .attempts(4)
        .backoff(ms(10), ms(25))
        .jitter(false)
}

#[tokio::test(start_paused = true)]
async fn next_sees_each_failure_that_could_be_retried_with_the_policys_wait() {
    let (mut seen, mut attempts) = (Vec::new(), [1, 99, 1, 1].into_iter());
    let attempt = || after(attempts.next().unwrap(), Done::<()>::Err("down"));
    let run = policy()
        .attempt_timeout(ms(5))
        .run_with(attempt, |error, wait| {
            seen.push((blamed(error)[0], error.kind(), wait));
            Some(ms(1000))
        });
    let (result, took) = timed(run).await;
    assert_eq!((blamed(&result.unwrap_err()), took), (vec![3], ms(3008)));
    let (failed, timed_out) = (ErrorKind::Failed, ErrorKind::TimedOut);
    assert_eq!(
        seen,
        [
            (0, failed, ms(10)),
            (1, timed_out, ms(20)),
            (2, failed, ms(25))
        ]
    );
}

#[tokio::test(start_paused = true)]
async fn none_returns_that_failure_at_once_even_if_it_is_a_timeout() {
    let run = policy()
        .attempt_timeout(ms(5))
        .run_with(|| hold::<()>(()), |_, _| None);
    let (result, took) = timed(run).await;
    assert_eq!(
        (kinds(&result.unwrap_err()), took),
        (vec![ErrorKind::TimedOut], ms(5))
    );
}

#[tokio::test(start_paused = true)]
async fn the_deadline_judges_the_wait_that_next_chose() {
    let policy = policy().backoff(HOUR, HOUR).timeout(ms(100));
    let mut answers = [Err("down"), Ok(1)].into_iter();
    let sooner = policy.run_with(|| ready(answers.next().unwrap()), |_, _| Some(ms(1)));
    assert_eq!(sooner.await.unwrap(), 1);

    let too_late = policy.run_with(|| ready(Done::<()>::Err("down")), |_, _| Some(ms(100)));
    let (result, took) = timed(too_late).await;
    let expected = vec![ErrorKind::TimedOut, ErrorKind::Failed];
    assert_eq!((kinds(&result.unwrap_err()), took), (expected, ms(0)));
}

#[tokio::test(start_paused = true)]
async fn next_is_not_asked_once_the_run_has_been_cancelled() {
    let parent = Ctx::new();
    let attempt = async || {
        parent.cancel();
        Done::<()>::Err("down")
    };
    let run = policy()
        .parent(&parent)
        .run_with(attempt, |_, _| panic!("it was asked"));
    assert_eq!(
        kinds(&run.await.unwrap_err()),
        [ErrorKind::Cancelled, ErrorKind::Failed]
    );
}

#[tokio::test(start_paused = true)]
async fn its_retries_are_logged_at_debug() {
    let (log, _guard) = Log::start();
    let run = policy().run_with(|| ready(Done::<()>::Err("down")), |_, wait| Some(wait));
    run.await.unwrap_err();
    log.assert_line_with(&["DEBUG", "retrying", "down", "delay=10ms"]);
    assert_eq!(log.count("retrying"), 3);
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn a_run_with_can_be_spawned() {
    let next = |error: &Failure, wait| error.task_error().is_some().then_some(wait);
    let run = async move { policy().run_with(|| after(1, Ok(7)), next).await };
    assert_eq!(tokio::spawn(run).await.unwrap().unwrap(), 7);
}
