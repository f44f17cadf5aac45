//! The real clock, with threads that are blocked and timers that are late.

use std::future::{pending, ready};
use std::sync::{Arc, Barrier, mpsc};
use std::thread;
use std::time::Duration;

use taskgroup::{ErrorKind, Lifecycle, TaskInfo};

use super::timeline::*;
use crate::support::*;

#[tokio::test]
async fn no_clean_up_starts_after_the_timeout_although_its_timer_could_not_fire() {
    let timeline = Timeline::new();
    let lifecycle = Lifecycle::new().stop_timeout(ms(20));
    let result = lifecycle.run(ready(()), async |stages: Stages| {
        timeline.add_clean_up(&stages, "db");
        stages.on_stop("blocks", Duration::MAX, async {
            thread::sleep(ms(40));
            Ok(())
        });
        Ok(())
    });
    let messages = messages(&result.await.unwrap_err());
    assert!(
        messages
            .last()
            .unwrap()
            .ends_with(r#"waiting for task "db""#)
    );
    assert_eq!(timeline.entries(), [""; 0]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn tasks_that_cannot_be_stopped_are_given_up_on_and_listed_together() {
    let (release, (started, has_started)) = (Arc::new(Barrier::new(3)), mpsc::channel());
    let lifecycle = Lifecycle::new().stop_timeout(ms(20));
    let result = lifecycle.run(never(), async |stages: Stages| {
        for name in ["inner", "outer"] {
            let (release, started) = (Arc::clone(&release), started.clone());
            stages.add(name).named(name).spawn_blocking(move |_| {
                started.send(()).unwrap();
                release.wait();
                Ok(())
            });
            has_started.recv().unwrap();
        }
        Err("no route")
    });
    let error = result.await.unwrap_err();
    release.wait();
    let stuck = Vec::from_iter(error.still_running().iter().filter_map(TaskInfo::name));
    assert_eq!(stuck, ["outer", "inner"]);
    let expected = [ErrorKind::Failed, ErrorKind::TimedOut, ErrorKind::TimedOut];
    assert_eq!(kinds(&error), expected);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_reaction_to_a_failure_comes_before_it_even_while_the_start_blocks() {
    for _ in 0..200 {
        let result = Lifecycle::new().run(never(), async |stages: Stages| {
            let stopping = stages.stopping().clone();
            stages.add("watcher").spawn_blocking(move |_| {
                while !stopping.is_cancelled() {
                    thread::yield_now();
                }
                Err("reaction")
            });
            stages.add("jobs").spawn(ready(Err("cause")));
            while !stages.stopping().is_cancelled() {
                thread::yield_now();
            }
            pending().await
        });
        assert_eq!(result.await.unwrap_err().task_error(), Some(&"cause"));
    }
}
