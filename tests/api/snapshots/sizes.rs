//! Trees that are very deep or very wide.

use std::future::pending;

use futures::FutureExt;
use futures::future::BoxFuture;
use taskgroup::{OnError, Retry};

use super::trees::*;
use crate::support::*;

/// Each task makes a group with one task, and the last of them runs `last`.
fn chain(depth: usize, last: fn() -> BoxFuture<'static, Done>) -> BoxFuture<'static, Done> {
    let link = async move {
        let group: Group = builder().on_error(OnError::Log).build();
        group.named("link").spawn(if depth == 1 {
            last()
        } else {
            chain(depth - 1, last)
        });
        group.wait().await.map(drop).or(Err("stopped"))
    };
    link.boxed()
}

#[tokio::test(start_paused = true)]
async fn a_deep_tree_is_taken_printed_cloned_and_dropped_on_a_small_stack() {
    const DEPTH: usize = 10_000;
    let group = Group::new();
    group.spawn(chain(DEPTH, || pending().boxed()));
    settle().await;
    let spawner = group.spawner();
    let look = move || {
        let snapshot = spawner.snapshot();
        let copy = snapshot.clone();
        assert_eq!(nodes(&snapshot).len(), 2 * DEPTH + 2);
        drop(snapshot);
        let text = format!("{copy:?}");
        assert_eq!(text.lines().count(), 2 * DEPTH + 2);
        assert!(text.lines().all(|line| line.len() < 250));
        assert!(text.contains(&format!("[depth {}] task \"link\"", 2 * DEPTH + 1)));
    };
    let thread = std::thread::Builder::new().stack_size(64 * 1024);
    thread.spawn(look).unwrap().join().unwrap();

    let error = group.wait_timeout(ms(1)).await.unwrap_err();
    assert_eq!(nodes(error.snapshot().unwrap()).len(), 64);
}

#[tokio::test(start_paused = true)]
async fn the_path_of_a_deep_failure_has_only_its_end() {
    let (log, _guard) = Log::start();
    chain(1000, || async { Err("bad") }.boxed()).await.unwrap();
    log.assert_line_with(&["ERROR", r#"path=".../link/link/"#]);
    assert!(log.text().len() < 1000, "{}", log.text());
}

#[tokio::test(start_paused = true)]
async fn a_timeout_in_a_wide_tree_reaches_the_deepest_work_of_the_first_branches() {
    let group: Group = named("all").build();
    for index in 0..1000 {
        group.named(index.to_string()).spawn(pipeline());
    }
    settle().await;
    assert_eq!(nodes(&group.snapshot()).len(), 3001);
    let error = group.wait_timeout(ms(1)).await.unwrap_err();
    let snapshot = error.snapshot().unwrap();
    assert_eq!(
        (nodes(snapshot).len(), error.unfinished().len()),
        (64, 1000)
    );
    assert_eq!(snapshot.counts().unwrap().running, 1000);
    assert_eq!(drawn(snapshot).last().unwrap(), "└─ and more");
    let paths = "all/0/pipeline/store, all/1/pipeline/store, all/2/pipeline/store and more";
    assert!(format!("{error:?}").ends_with(paths), "{error:?}");
}

#[tokio::test(start_paused = true)]
async fn the_one_deep_branch_is_found_behind_many_plain_tasks_or_items() {
    let work = async |index| {
        if index == 999 {
            pipeline().await
        } else {
            pending().await
        }
    };
    let group = Group::new();
    (0..1000).for_each(|index| _ = group.spawn(work(index)));
    let errors = [
        group.wait_timeout(ms(5)).await.unwrap_err(),
        builder()
            .timeout(ms(5))
            .for_each(0..1000, work)
            .await
            .unwrap_err(),
    ];
    for error in errors {
        assert_eq!(nodes(error.snapshot().unwrap()).len(), 64);
        assert!(
            format!("{error:?}").contains("unfinished: #999/pipeline/store"),
            "{error:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn work_whose_owners_have_ended_does_not_hide_a_deep_branch() {
    let work = async |index| {
        _ = Retry::new().run(async || Done::Ok(())).await;
        match index {
            80 => pipeline().await,
            _ => pending().await,
        }
    };
    let (group, timed) = (Group::new(), builder().timeout(ms(5)));
    (0..100).for_each(|index| _ = group.spawn(work(index)));
    let results = [
        group.wait_timeout(ms(5)).await.map(drop),
        timed.clone().for_each(0..100, work).await,
        timed.in_place().for_each(0..100, work).await,
    ];
    for error in results.map(Result::unwrap_err) {
        assert!(format!("{error:?}").contains("pipeline/store"), "{error:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_wide_first_branch_gets_only_the_room_that_later_branches_leave() {
    for (width, expected) in [(10, 18), (61, 64)] {
        let group = Group::new();
        group.spawn(async move {
            _ = builder().for_each(0..width, |_| pending::<Done>()).await;
            Ok(())
        });
        group.spawn(async {
            _ = builder().for_each([()], |()| pipeline()).await;
            Ok(())
        });
        let error = group.wait_timeout(ms(5)).await.unwrap_err();
        let snapshot = error.snapshot().unwrap();
        assert_eq!(first_branch(find(snapshot, "pipeline")), "pipeline/store");
        assert_eq!(nodes(snapshot).len(), expected);
    }
}
