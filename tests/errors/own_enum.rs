//! `Interrupted` and `impl_from!`.

use std::fmt::{self, Debug, Formatter};
use std::future::{pending, ready};
use std::io;

use taskgroup::{
    BoxError, Ctx, ErrorKind, Interrupted, Lifecycle, Retry, Semaphore, SubmitError, TaskGroup,
    WaitGroup,
};
use tokio::time::sleep;

use super::echoes::{cancelled, cancelled_ctx, is_an_echo_in_a_retry, kinds_after_cancel};
use super::failures::{Way, chain, db_fails, two_failures, wait_until_stopped, waits};
use crate::support::*;

#[derive(Debug, thiserror::Error)]
pub(crate) enum OwnError {
    #[error("i/o failed")]
    Io(#[from] io::Error),
    #[error(transparent)]
    Interrupted(Interrupted),
}
taskgroup::impl_from!(OwnError::Interrupted);

#[track_caller]
fn interrupted(error: impl Into<OwnError>) -> Interrupted {
    match error.into() {
        OwnError::Interrupted(interrupted) => interrupted,
        other => panic!("{other:?}"),
    }
}

#[tokio::test(start_paused = true)]
async fn each_error_of_the_crate_keeps_its_kind_and_its_message() {
    fn check(error: impl Into<OwnError> + fmt::Display, kind: ErrorKind) {
        let message = error.to_string();
        let error = interrupted(error);
        assert_eq!(error.kind(), kind, "{message}");
        assert_eq!(format!("{error:?}"), message);
        assert_eq!(chain(&error), [message]);
    }

    let _log = Log::start();
    let expired = Ctx::new().with_timeout(ms(0));
    check(cancelled(), ErrorKind::Cancelled);
    check(expired.cancelled().await, ErrorKind::TimedOut);
    let elapsed = taskgroup::timeout(ms(1), pending::<()>()).await;
    check(elapsed.unwrap_err(), ErrorKind::TimedOut);
    check(taskgroup::AcquireError::TimedOut, ErrorKind::TimedOut);
    check(
        Semaphore::new(1).try_acquire_many(2).unwrap_err(),
        ErrorKind::Failed,
    );
    check(
        wait_until_stopped::<io::Error>(Way::Map, expired).await,
        ErrorKind::TimedOut,
    );
    let group = TaskGroup::<(), OwnError>::new();
    group.spawn(async { panic!("bang") });
    check(group.wait().await.unwrap_err(), ErrorKind::Panicked);
}

#[tokio::test(start_paused = true)]
async fn a_tasks_own_error_comes_through_whole_and_the_others_are_logged() {
    let (log, _guard) = Log::start();
    let not_found = || OwnError::Io(io::ErrorKind::NotFound.into());
    let errors: [OwnError; 4] = [
        two_failures().await.into(),
        db_fails(not_found()).await.into(),
        db_fails(not_found()).await.flatten(),
        db_fails(db_fails(not_found()).await).await.into(),
    ];
    for error in errors {
        assert!(matches!(error, OwnError::Io(io) if io.kind() == io::ErrorKind::NotFound));
    }
    log.assert_line_with(&["ERROR", "second"]);
}

#[tokio::test(start_paused = true)]
async fn a_timeout_keeps_the_failure_that_caused_it_and_is_no_echo() {
    let (log, _guard) = Log::start();
    let retry = Retry::new().attempts(100).timeout(ms(500));
    let attempt = || ready(Err::<(), OwnError>(io::Error::other("bad password").into()));
    let timed_out = async || retry.run(attempt).await.unwrap_err();
    for error in [
        interrupted(timed_out().await),
        interrupted(timed_out().await.flatten()),
    ] {
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        assert!(chain(&error)[1].contains("bad password"), "{error:?}");
        assert!(format!("{error:#}").contains("bad password"), "{error:?}");

        let group = builder().timeout(ms(1)).build::<(), OwnError>();
        group.spawn_graceful(ms(50), |ctx| async move {
            ctx.cancelled().await;
            Err(OwnError::Interrupted(error))
        });
        let kinds = kinds(&group.wait().await.unwrap_err());
        assert_eq!(kinds, [ErrorKind::TimedOut, ErrorKind::Failed]);
    }
    assert_eq!(log.count("ERROR"), 0);
}

#[tokio::test(start_paused = true)]
async fn a_stage_that_passes_on_a_nested_maps_cancellation_stops_cleanly() {
    async fn crawl(ctx: Ctx) -> Result<(), OwnError> {
        let fetch = |_| pending::<io::Result<()>>();
        Ok(builder().parent(ctx).for_each(0..3, fetch).await?)
    }

    let (log, _guard) = Log::start();
    let service = Lifecycle::new().run(sleep(ms(5)), async |stages| {
        stages.add("crawl").spawn_graceful(ms(100), crawl);
        Ok(())
    });
    service.await.unwrap();
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn a_stop_in_the_variant_is_an_echo_in_every_wrapper() {
    #[derive(Debug, thiserror::Error)]
    enum Outer {
        #[error("the store failed")]
        Store(#[source] OwnError),
    }
    async fn check<E: crate::errors::failures::TaskError>(wrap: fn(OwnError) -> E) {
        let stop = async |way| {
            wrap(
                wait_until_stopped::<OwnError>(way, cancelled_ctx())
                    .await
                    .into(),
            )
        };
        for way in waits() {
            assert_eq!(
                kinds_after_cancel(stop(way).await).await,
                [ErrorKind::Cancelled]
            );
            assert!(is_an_echo_in_a_retry(stop(way).await).await);
        }
        assert_eq!(
            kinds_after_cancel(wrap(cancelled().into())).await,
            [ErrorKind::Cancelled]
        );
    }

    let (log, _guard) = Log::start();
    check(|error| error).await;
    check(interrupted).await;
    check(Outer::Store).await;
    check(BoxError::from).await;
    check(|error| BoxError::from(Outer::Store(error))).await;
    check(io::Error::other).await;
    check(|error| anyhow::Error::from(error).context("crawling")).await;
    log.assert_no_warning_or_error();
}

#[tokio::test(start_paused = true)]
async fn what_is_more_than_the_stop_from_above_is_a_failure_in_the_variant_too() {
    let _log = Log::start();
    let group = TaskGroup::<(), OwnError>::new();
    group.spawn(async { panic!("bang") });
    let errors: [OwnError; 4] = [
        group.wait().await.unwrap_err().into(),
        Ctx::new().with_timeout(ms(0)).cancelled().await.into(),
        taskgroup::timeout(ms(1), pending::<()>())
            .await
            .unwrap_err()
            .into(),
        taskgroup::AcquireError::Closed.into(),
    ];
    for error in errors {
        assert_eq!(kinds_after_cancel(error).await, [ErrorKind::Failed]);
    }
    let uncancelled = db_fails(OwnError::from(cancelled())).await;
    assert_eq!(
        chain(&uncancelled),
        [r#"task "db" failed: the operation was cancelled"#]
    );
}

#[tokio::test(start_paused = true)]
async fn a_variant_with_a_second_field_or_a_bare_cancellation_is_a_failure() {
    #[derive(Debug, thiserror::Error)]
    enum Other {
        #[error("{0}, and then {1}")]
        Two(Interrupted, &'static str),
        #[error(transparent)]
        Bare(taskgroup::Cancelled),
    }

    let _log = Log::start();
    for error in [
        Other::Two(cancelled().into(), "rollback failed"),
        Other::Bare(cancelled()),
    ] {
        assert_eq!(kinds_after_cancel(error).await, [ErrorKind::Failed]);
    }
}

#[tokio::test(start_paused = true)]
async fn the_enum_may_have_a_path_any_names_and_a_debug_of_its_own() {
    mod inner {
        #[derive(thiserror::Error)]
        pub(super) enum E {
            #[error("stopped")]
            Stopped(#[from] taskgroup::Interrupted),
        }
    }
    taskgroup::impl_from!(inner::E::Stopped);
    impl Debug for inner::E {
        fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
            let Self::Stopped(error) = self;
            write!(f, "E::Stopped({error:?})")
        }
    }

    let _log = Log::start();
    let kinds = kinds_after_cancel(inner::E::from(cancelled())).await;
    assert_eq!(kinds, [ErrorKind::Cancelled]);
}

#[tokio::test(start_paused = true)]
async fn a_source_that_the_debug_form_of_a_variant_leaves_out_is_a_failure() {
    #[derive(thiserror::Error)]
    #[error("saving failed")]
    struct Both(Interrupted, #[source] io::Error);
    impl Debug for Both {
        fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
            f.debug_tuple("Both").field(&self.0).finish()
        }
    }

    let _log = Log::start();
    let both = || Both(cancelled().into(), io::Error::other("rollback failed"));
    let mut all = vec![
        kinds_after_cancel(BoxError::from(both())).await,
        kinds_after_cancel(io::Error::other(both())).await,
    ];
    if cfg!(feature = "anyhow") {
        all.push(kinds_after_cancel(anyhow::Error::from(both()).context("a")).await);
    }
    assert!(all.iter().all(|it| *it == [ErrorKind::Failed]), "{all:?}");
}

#[tokio::test(start_paused = true)]
async fn a_generic_enum_gets_its_interrupted_from_flatten_with() {
    #[derive(Debug, thiserror::Error)]
    enum Generic<T> {
        #[error("refused")]
        Own(T),
        #[error(transparent)]
        Interrupted(Interrupted),
    }

    let _log = Log::start();
    let convert = |other: taskgroup::Error<_>| Generic::Interrupted(other.into());
    let own = db_fails(Generic::Own(7)).await;
    assert!(matches!(own.flatten_with(convert), Generic::Own(7)));
    let stopped = wait_until_stopped(Way::Group, cancelled_ctx()).await;
    let stopped = stopped.flatten_with(convert);
    assert!(matches!(&stopped, Generic::Interrupted(it) if it.kind() == ErrorKind::Cancelled));
    assert_eq!(kinds_after_cancel(stopped).await, [ErrorKind::Cancelled]);
}

#[tokio::test(start_paused = true)]
async fn a_refused_job_or_member_keeps_its_message_and_is_never_an_echo() {
    /// It borrows, and is neither `Debug` nor `Send`.
    struct Job<'a>(std::marker::PhantomData<&'a std::rc::Rc<u8>>);

    async fn check(error: impl Into<Interrupted> + fmt::Display, kind: ErrorKind) {
        let message = error.to_string();
        let error: Interrupted = error.into();
        assert_eq!(error.kind(), kind, "{message}");
        assert_eq!(format!("{error:?}"), message);
        assert_eq!(chain(&error), [message]);
        let own = || OwnError::Interrupted(error.clone());
        assert_eq!(kinds_after_cancel(own()).await, [ErrorKind::Failed]);
        assert!(!is_an_echo_in_a_retry(own()).await);
    }

    let _log = Log::start();
    let job = || Job(std::marker::PhantomData);
    check(SubmitError::Full(job()), ErrorKind::Failed).await;
    check(SubmitError::Closed(job()), ErrorKind::Failed).await;
    check(SubmitError::TimedOut(job()), ErrorKind::TimedOut).await;
    let members = WaitGroup::new();
    members.drain();
    check(members.add().unwrap_err(), ErrorKind::Failed).await;
}

#[tokio::test(start_paused = true)]
async fn an_enum_can_derive_clone_and_a_clone_of_a_stop_is_a_stop() {
    #[derive(Clone, Debug, thiserror::Error)]
    enum Cloned {
        #[error(transparent)]
        Interrupted(Interrupted),
    }
    taskgroup::impl_from!(Cloned::Interrupted);

    let _log = Log::start();
    let stopped = wait_until_stopped::<Cloned>(Way::Group, cancelled_ctx()).await;
    for error in [Cloned::from(cancelled()), Cloned::from(stopped)] {
        let clone = error.clone();
        assert_eq!(format!("{clone:?}"), format!("{error:?}"));
        assert_eq!(kinds_after_cancel(clone).await, [ErrorKind::Cancelled]);
    }
}

#[tokio::test(start_paused = true)]
async fn unread_failures_are_logged_once_when_the_last_clone_is_dropped() {
    let (log, _guard) = Log::start();
    let group = TaskGroup::<(), OwnError>::new();
    group.spawn_graceful(ms(50), |_| async {
        sleep(ms(2)).await;
        panic!("second")
    });
    group.spawn(async { panic!("first") });
    let error = interrupted(group.wait().await.unwrap_err());
    let clone = error.clone();
    drop(error);
    log.assert_no_warning_or_error();
    drop(clone);
    log.assert_line_with(&["WARN", "never read", "second"]);
    assert_eq!(log.count("WARN"), 1);
}
