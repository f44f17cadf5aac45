//! tokio-console takes a task's name from the span that tokio makes for it. Run these tests with
//! `.ci/console`.

#![cfg(all(tokio_unstable, feature = "tokio-console"))]

mod support;

use std::cell::RefCell;
use std::fmt::Debug;
use std::future::{pending, ready};

use support::*;
use taskgroup::{SingleFlight, WaitGroup};
use tracing::field::Field;
use tracing::span::{Attributes, Id};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

thread_local! {
    static NAMES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

/// Global, as tokio-console's subscriber is.
struct Names;

impl<S: tracing::Subscriber> Layer<S> for Names {
    fn on_new_span(&self, span: &Attributes<'_>, _: &Id, _: Context<'_, S>) {
        let (mut name, mut kind) = (String::new(), String::new());
        span.record(&mut |field: &Field, value: &dyn Debug| match field.name() {
            "task.name" => name = format!("{value:?}"),
            "kind" => kind = format!("{value:?}"),
            _ => {}
        });
        if span.metadata().name() == "runtime.spawn" && kind != "block_on" {
            NAMES.with_borrow_mut(|names| names.push(name));
        }
    }
}

/// The names of the tasks that `work` spawns on this thread, without the column of a place.
fn names_in(work: impl Future) -> Vec<String> {
    _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(Names));
    local_runtime(true).block_on(work);
    let names = NAMES.take();
    let short = |name: &String| name.rsplit_once(':').map_or(&**name, |it| it.0).to_owned();
    names.iter().map(short).collect()
}

macro_rules! next_line {
    () => {
        format!("{}:{}", file!(), line!() + 1)
    };
}

#[test]
fn each_kind_of_task_has_its_groups_name_and_its_own() {
    let names = names_in(async {
        let group: Group = builder().name("jobs").build();
        group.named("plain").spawn(ready(Ok(())));
        group
            .named("graceful")
            .spawn_graceful(ms(1), |_| ready(Ok(())));
        group.named("blocking").spawn_blocking(|_| Ok(()));
        group.named("local\n").spawn_local(ready(Ok(())));
        group.wait().await.unwrap();
    });
    assert_eq!(
        names,
        [
            "jobs/plain",
            "jobs/graceful",
            "jobs/blocking",
            "jobs/local\u{fffd}"
        ]
    );
}

#[test]
fn a_task_that_was_queued_has_its_name_or_the_users_line() {
    let group: Group = builder().limit(1).build();
    let mut place = String::new();
    let names = names_in(async {
        group.named("first").spawn(ready(Ok(())));
        group.named("second").spawn(ready(Ok(())));
        place = next_line!();
        group.spawn(ready(Ok(())));
        group.wait().await.unwrap();
    });
    assert_eq!(names, ["first", "second", &place]);
}

#[test]
fn the_workers_of_a_map_and_a_pool_have_the_users_line() {
    let (mut expected, settings) = (Vec::new(), builder().name("pages"));
    let names = names_in(async {
        expected.push(next_line!());
        let map = builder().map([1], |page| ready(Done::Ok(page)));
        map.await.unwrap();
        expected.push(format!("pages/{}", next_line!()));
        let pool = settings.pool(1, 1, |()| ready(Done::Ok(())));
        pool.shutdown(ms(1)).await.unwrap();
    });
    assert_eq!(names, expected);
}

#[test]
fn tasks_that_are_in_no_group_have_names_too() {
    let mut expected = Vec::new();
    let names = names_in(async {
        expected.push(next_line!());
        let member = WaitGroup::new().spawn(ready(()));
        member.unwrap().await.unwrap();
        let flights = SingleFlight::new();
        expected.push(next_line!());
        let load = flights.run(1, || ready(Done::Ok(())));
        load.await.unwrap();

        let group: Group = builder().limit(1).build();
        group.named("running").spawn(pending());
        group.named("queued").spawn(pending());
        group.shutdown(ms(1)).await.unwrap();
    });
    expected.extend(["running", "taskgroup drops queued tasks"].map(String::from));
    assert_eq!(names, expected);
}
