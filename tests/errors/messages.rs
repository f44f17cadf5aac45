//! The exact wording of `{}`, `{:#}`, `{:?}` and of the sources.

use std::error::Error as _;
use std::future::{pending, ready};
use std::time::Duration;
use std::{fmt, io};

use taskgroup::{BoxError, Ctx, Retry, TaskGroup};

use super::failures::*;
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn the_message_names_the_task_and_counts_the_others() {
    let _log = Log::start();
    let error = two_failures().await;
    assert_eq!(
        error.to_string(),
        r#"task "db" failed: first (and 1 other failure)"#
    );
    assert!(error.others()[0].to_string().contains("failures.rs:"));
    assert_eq!(io::Error::from(error).kind(), io::ErrorKind::NotFound);
}

#[tokio::test(start_paused = true)]
async fn the_message_shows_an_error_chain_and_counts_the_unfinished() {
    let _log = Log::start();
    let group: TaskGroup<(), anyhow::Error> = builder().name("sync").build();
    group
        .named("db")
        .spawn(async { Err(anyhow::anyhow!("refused").context("connect")) });
    let message = group.wait().await.unwrap_err().to_string();
    assert_eq!(
        message,
        r#"task "db" of group "sync" failed: connect: refused"#
    );

    let group: Group = Group::new();
    for name in ["a", "b", "c", "d", "e"] {
        group.named(name).spawn(pending());
    }
    let error = group.wait_timeout(ms(1)).await.unwrap_err();
    let message = r#"the operation timed out waiting for task "a", task "b", task "c" and 2 more"#;
    assert_eq!(error.to_string(), message);
    assert_eq!(io::Error::from(error).kind(), io::ErrorKind::TimedOut);
}

#[tokio::test(start_paused = true)]
async fn a_question_mark_into_anyhow_keeps_the_task_the_error_and_the_cause() {
    let _log = Log::start();
    let whole = r#"task "db" failed: query failed: connection refused"#;
    let boxed = anyhow::Error::from(db_fails(BoxError::from(query_failed())).await);
    assert_eq!(format!("{boxed:#}"), whole);
    let io = anyhow::Error::from(db_fails(io::Error::other(query_failed())).await);
    assert_eq!(format!("{io:#}"), whole);
    let anyhow = anyhow::Error::from(db_fails(anyhow::Error::from(query_failed())).await);
    assert_eq!(format!("{anyhow:#}"), whole);
}

#[tokio::test(start_paused = true)]
async fn the_plain_message_leaves_the_causes_out_at_every_depth() {
    let _log = Log::start();
    let inner = db_fails(BoxError::from(query_failed())).await;
    assert_eq!(inner.to_string(), r#"task "db" failed: query failed"#);
    let outer = db_fails(BoxError::from(inner)).await;
    let message = r#"task "db" failed: task "db" failed: query failed"#;
    assert_eq!(chain(&outer), [message, "connection refused"]);
    assert_eq!(
        format!("{outer:#}"),
        format!("{message}: connection refused")
    );
}

#[tokio::test(start_paused = true)]
async fn what_main_prints_is_the_message_and_its_causes() {
    async fn check<E: TaskError>(make: fn() -> E) {
        for way in WAYS {
            let error: BoxError = match fail(way, make()).await {
                OwnedOrShared::Owned(error) => error.into(),
                OwnedOrShared::Shared(error) => error.into(),
            };
            assert_eq!(format!("{error:?}"), format!("{error:#}"), "{way:?}");
            assert_eq!(format!("{error:#?}"), format!("{error:#}"), "{way:?}");
        }
    }
    let _log = Log::start();
    check(|| BoxError::from("no \"route\"\n\u{1}")).await;
    check(|| BoxError::from(anyhow::anyhow!("refused").context("connect"))).await;
    check(|| io::Error::other("no route")).await;
    check(|| io::Error::from_raw_os_error(2)).await;
    check(|| anyhow::anyhow!("refused").context("connect")).await;
    check(|| {
        anyhow::Error::from(query_failed())
            .context("two\nlines")
            .context("load")
    })
    .await;
    check(|| "no route".to_owned()).await;
    let error = db_fails(BoxError::from(query_failed())).await;
    let whole = r#"task "db" failed: query failed: connection refused"#;
    assert_eq!(format!("{error:?}"), whole);
}

#[tokio::test(start_paused = true)]
async fn debug_goes_on_to_the_other_failures_of_inner_groups_too() {
    let _log = Log::start();
    let inner = two_failures().await;
    let second = inner.others()[0].to_string();
    let whole = format!(r#"task "db" failed: first (and 1 other failure); also: {second}"#);
    assert_eq!(format!("{inner:?}"), whole);
    let outer = db_fails(anyhow::Error::from(db_fails(io::Error::from(inner)).await)).await;
    let lead = r#"task "db" failed: "#.repeat(2);
    assert_eq!(format!("{outer:?}"), lead + &whole);
}

#[tokio::test(start_paused = true)]
async fn debug_shows_no_private_type() {
    let _log = Log::start();
    let ctx = Ctx::new();
    ctx.cancel_with("shutting down");
    let cause = ctx.cause().unwrap();
    assert_eq!(
        format!("{cause:?}"),
        "the operation was cancelled: shutting down"
    );

    let group: Group = builder().timeout(ms(5)).build();
    group.named("db").spawn(async { panic!("bang") });
    group
        .named("stuck")
        .spawn_graceful(Duration::MAX, |_| pending());
    let error = group.wait().await.unwrap_err();
    let text = format!("{error:?}");
    assert!(text.starts_with(&error.to_string()), "{text}");
    assert!(text.ends_with(r#"; still running: task "stuck""#), "{text}");
    assert!(!text.contains('{'), "{text}");

    let task = error.task().unwrap();
    let location = task.location();
    let fields = format!(r#"TaskInfo {{ id: 0, name: Some("db"), location: {location} }}"#);
    assert_eq!(format!("{task:?}"), fields);
}

#[tokio::test(start_paused = true)]
async fn the_debug_form_is_the_source_only_where_it_says_more() {
    #[derive(Debug, thiserror::Error)]
    enum Own {
        #[error("no such user")]
        NotFound,
        #[error("user {name} has {count} sessions")]
        Busy {
            name: &'static str,
            count: u8,
            hint: Option<u8>,
        },
        #[error("bad age for {0}")]
        Age(&'static str, #[source] std::num::ParseIntError),
        #[error("bad status")]
        Status(Vec<u16>),
    }

    let _log = Log::start();
    let (name, count, hint) = ("ada", 3, None);
    for error in [Own::NotFound, Own::Busy { name, count, hint }] {
        assert!(db_fails(error).await.source().is_none());
    }
    assert!(db_fails(404).await.source().is_none());
    let age = Own::Age("ada", "x".parse::<u8>().unwrap_err());
    for error in [age, Own::Status(vec![502, 503])] {
        let form = format!("{error:?}");
        assert_eq!(chain(&db_fails(error).await)[1..], [form]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_source_that_is_only_the_name_of_a_type_is_a_cause() {
    #[derive(Debug, thiserror::Error)]
    enum Own {
        #[error("query failed")]
        Query(#[source] tokio::time::error::Elapsed),
    }

    let _log = Log::start();
    for way in WAYS {
        let elapsed = tokio::time::timeout(ms(1), pending::<()>()).await;
        let error = fail(way, Own::Query(elapsed.unwrap_err()))
            .await
            .into_anyhow();
        assert_eq!(error.root_cause().to_string(), "Query(Elapsed(()))");
    }
}

#[tokio::test(start_paused = true)]
async fn a_cause_that_is_only_a_part_of_a_word_in_the_message_is_kept() {
    #[derive(Debug, thiserror::Error)]
    #[error("no answer from port 8050")]
    struct NoAnswer(#[source] BoxError);

    let _log = Log::start();
    let boxed = db_fails(BoxError::from(NoAnswer("50".into()))).await;
    assert_eq!(chain(&boxed)[1..], ["50"]);
    let own = db_fails(NoAnswer("50".into())).await;
    assert_eq!(chain(&own)[1..], [r#"NoAnswer("50")"#]);
}

#[tokio::test(start_paused = true)]
async fn a_string_that_quotes_a_windows_path_is_not_its_own_cause() {
    let _log = Log::start();
    let text = || r#"cannot open "C:\temp\new""#.to_owned();
    for way in WAYS {
        let errors = [
            fail(way, text()).await.into_anyhow(),
            fail(way, BoxError::from(text())).await.into_anyhow(),
            fail(way, io::Error::other(text())).await.into_anyhow(),
            fail(way, AppError::Boxed(text().into()))
                .await
                .into_anyhow(),
        ];
        for error in errors {
            assert_eq!(error.chain().count(), 1, "{way:?}: {error:#}");
            assert!(error.to_string().ends_with(&text()), "{way:?}: {error}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_beginning_of_a_large_error_is_copied() {
    #[derive(Debug, thiserror::Error)]
    #[error("not sent")]
    struct NotSent(String);

    let _log = Log::start();
    let source = chain(&db_fails(NotSent("€".repeat(100_000))).await).remove(1);
    assert!(source.starts_with("NotSent(\"€") && source.ends_with("€…"));
    assert!(source.len() < 20_000);
}

#[tokio::test(start_paused = true)]
async fn an_error_that_is_its_own_source_or_cannot_be_shown_still_arrives() {
    #[derive(Debug)]
    struct Odd(Option<&'static str>);
    impl fmt::Display for Odd {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str(self.0.expect("bang"))
        }
    }
    impl std::error::Error for Odd {
        fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
            Some(self)
        }
    }

    let _log = Log::start();
    let circular = db_fails(BoxError::from(Odd(Some("again")))).await;
    assert_eq!(chain(&circular), [r#"task "db" failed: again"#]);
    assert!(
        db_fails(BoxError::from(Odd(None)))
            .await
            .flatten()
            .is::<Odd>()
    );
}

#[tokio::test(start_paused = true)]
async fn a_stop_with_no_failure_has_no_source() {
    let _log = Log::start();
    let retry = Retry::new().timeout(ms(5));
    let error = retry.run(pending::<Done>).await.unwrap_err();
    assert_eq!(chain(&error), ["the operation timed out"]);
}

#[tokio::test(start_paused = true)]
async fn a_cancellations_source_is_the_failure_before_it() {
    let _log = Log::start();
    let ctx = Ctx::new();
    let attempt = || {
        ctx.cancel();
        ready(Done::<()>::Err("bad password"))
    };
    let error = Retry::new()
        .parent(ctx.clone())
        .run(attempt)
        .await
        .unwrap_err();
    let message = "the operation was cancelled (and 1 other failure)";
    assert_eq!(chain(&error), [message, &error.others()[0].to_string()]);
    assert_eq!(format!("{error:?}"), format!("{error:#}"));
}
