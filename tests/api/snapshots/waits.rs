//! What a parked piece of work says that it waits for.

use std::future::{pending, ready};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use taskgroup::{Ctx, RateLimiter, Retry, Semaphore, SingleFlight, Snapshot, WaitGroup};
use tokio::sync::oneshot;
use tokio::time::sleep;

use crate::support::*;

/// With each place in this file as `HERE`.
fn waits(node: &Snapshot) -> Vec<String> {
    Vec::from_iter(node.waits().map(without_places))
}

fn without_places(text: &str) -> String {
    let mut parts = text.split(file!());
    let first = parts.next().unwrap().to_owned();
    let is_place = |c: char| c == ':' || c.is_ascii_digit();
    parts.fold(first, |text, rest| {
        let after = rest.trim_start_matches(is_place);
        let ends_a_title = rest[..rest.len() - after.len()].ends_with(':');
        text + if ends_a_title { "HERE:" } else { "HERE" } + after
    })
}

fn all_waits(root: &Snapshot) -> Vec<String> {
    let below = root.children().iter().flat_map(all_waits);
    waits(root).into_iter().chain(below).collect()
}

const SEMAPHORE: &str = "waiting for a semaphore at HERE (0 of 0 free)";

async fn stuck() -> Done {
    drop(Semaphore::new(0).acquire().await);
    Ok(())
}

/// Each call that parks for ever, or for an hour, and what it says a minute later.
fn every_wait() -> Vec<(BoxFuture<'static, ()>, &'static str)> {
    macro_rules! waits {
        ($($words:expr => $code:expr,)+) => { vec![$((async move { _ = $code }.boxed(), $words)),+] };
    }
    let hourly = || Retry::new().backoff(HOUR, HOUR).jitter(false);
    let fail = || ready(Done::<()>::Err("down"));
    let far = || tokio::time::Instant::now() + HOUR;
    let members = |count| {
        let group = WaitGroup::new();
        (Vec::from_iter((0..count).map(|_| group.add())), group)
    };
    let empty = |limiter: RateLimiter| {
        while limiter.try_acquire().is_ok() {}
        limiter
    };
    let busy_pool = || {
        let pool = builder().pool(1, 0, |()| hold::<()>(()));
        (pool.try_submit(()).unwrap(), pool)
    };
    const ONE_MEMBER: &str = "waiting for a wait group at HERE (1 member left)";
    const HOURLY: &str = "waiting for a rate limiter at HERE (1 token every 60 min)";
    const RETRY: &str = "waiting to retry at HERE in 59 min";
    waits! {
        SEMAPHORE => Semaphore::new(0).acquire().await,
        SEMAPHORE => Semaphore::new(0).acquire_timeout(HOUR).await,
        SEMAPHORE => Semaphore::new(0).acquire_with_deadline(far()).await,
        SEMAPHORE => Semaphore::new(0).acquire_many_timeout(2, HOUR).await,
        "waiting for a semaphore at HERE (1 of 3 free)" => {
            let gate = Semaphore::new(3);
            (gate.acquire_many(2).await, gate.acquire_many(2).await)
        },
        HOURLY => empty(RateLimiter::new(HOUR, 1)).acquire().await,
        HOURLY => empty(RateLimiter::new(HOUR, 1)).acquire_timeout(Duration::MAX).await,
        "waiting for a rate limiter at HERE (5 tokens a second)" => {
            empty(RateLimiter::per_second(5, 900)).acquire_many(900).await
        },
        ONE_MEMBER => members(1).1.wait().await,
        ONE_MEMBER => members(1).1.wait_timeout(HOUR).await,
        ONE_MEMBER => members(1).1.wait_with_deadline(far()).await,
        ONE_MEMBER => members(1).1.wait_and_drain().await,
        "waiting for a wait group at HERE (3 members left)" => members(3).1.wait_for_less_than(2).await,
        "waiting for a single flight at HERE" => SingleFlight::new().run(1, || hold::<()>(())).await,
        "waiting for a single flight at HERE" => {
            SingleFlight::new().run_timeout(1, HOUR, || hold::<()>(())).await
        },
        "waiting for a slot at HERE (1 of 1 taken, 1 reserved and unused, 0 queued)" => {
            let group: Group = limit(1).build();
            (group.reserve().await, group.spawner().reserve().await)
        },
        "waiting for room in a pool at HERE (1 running, 0 queued)" => busy_pool().1.submit(()).await,
        "waiting for job #1, submitted at HERE" => busy_pool().1.run(()).await,
        "waiting for job #0, submitted at HERE" => busy_pool().0.await,
        "waiting for task #0, spawned at HERE" => Group::new().with_handle().spawn(hold::<()>(())).await,
        r#"waiting for task "db", spawned at HERE"# => {
            Group::new().named("db").with_handle().spawn(hold::<()>(())).await
        },
        "waiting for task #0, spawned at HERE" => {
            builder().in_place().scope(async |scope| Ok(scope.spawn(hold::<u8>(())).await)).await
        },
        RETRY => hourly().run(fail).await,
        RETRY => hourly().run_if(fail, |_| true).await,
        RETRY => Retry::new().run_with(fail, |_, _| Some(HOUR)).await,
        RETRY => hourly().supervise(Ctx::new(), |_| fail()).await,
        RETRY => Retry::new().start().back_off_for("down", HOUR).await,
        r#"waiting to retry "transfer" in 59 min"# => hourly().name("transfer").start().back_off("down").await,
    }
}

#[tokio::test(start_paused = true)]
async fn every_wait_of_the_crate_says_what_it_is_until_it_is_dropped() {
    for (wait, words) in every_wait() {
        let group: Group = Group::new();
        group.spawn(async move {
            drop_after(90_000, wait).await;
            pending().await
        });
        sleep(ms(60_000)).await;
        assert_eq!(all_waits(&group.snapshot()), [words]);
        assert!(without_places(&group.snapshot().to_string()).contains(words));
        sleep(ms(60_000)).await;
        assert_eq!(all_waits(&group.snapshot()), [""; 0], "{words}");
    }
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_work_shows_its_wait_in_a_snapshot_and_in_its_timeout() {
    type Run = fn(taskgroup::Builder) -> BoxFuture<'static, Outcome>;
    let kinds: [Run; 9] = [
        |it| {
            it.try_join((stuck(), ready(Ok(()))))
                .map(|it| it.map(drop))
                .boxed()
        },
        |it| it.for_each([()], |()| stuck()).boxed(),
        |it| it.race([stuck()]).boxed(),
        |it| it.in_place().for_each([()], |()| stuck()).boxed(),
        |it| it.in_place().race([stuck()]).boxed(),
        |it| {
            it.in_place()
                .scope(async |scope| {
                    scope.spawn(stuck());
                    Ok(())
                })
                .boxed()
        },
        |it| {
            Box::pin(async {
                let group: Group = it.build();
                group.spawn_graceful(ms(0), |_| stuck());
                group.wait().await.map(drop)
            })
        },
        // The wait ends as it hears of the deadline, before the timeout is reported.
        |it| {
            let item =
                async |()| Ok(_ = Ctx::current().run(stuck()).then(|_| hold::<()>(())).await);
            it.in_place().for_each([()], item).boxed()
        },
        |_| {
            Retry::new()
                .attempts(1)
                .attempt_timeout(ms(10))
                .run(stuck)
                .boxed()
        },
    ];
    for (index, run) in kinds.into_iter().enumerate() {
        let error = run(builder().timeout(ms(10))).await.unwrap_err();
        assert_eq!(all_waits(error.snapshot().unwrap()), [SEMAPHORE], "{index}");
        if index != 7 {
            let error = run(builder().task_timeout(ms(10))).await.unwrap_err();
            assert_eq!(all_waits(error.snapshot().unwrap()), [SEMAPHORE], "{index}");
        }
        let group: Group = Group::new();
        group.spawn(run(builder()).map(|_| Ok(())));
        settle().await;
        assert_eq!(all_waits(&group.snapshot()), [SEMAPHORE], "{index}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_request_and_a_job_show_their_waits() {
    use tower::{Layer, ServiceExt, service_fn};

    let (group, pool): (Group, _) = (Group::new(), builder().pool(1, 0, |()| stuck()));
    let handler = service_fn(async |_| stuck().await.map(http::Response::new));
    let layer = taskgroup::DeadlineLayer::new(HOUR).group(&group.spawner(), HOUR);
    let _request = waiting(layer.layer(handler).oneshot(http::Request::new(()))).await;
    let _job = pool.try_submit(());
    settle().await;
    for owner in [group.snapshot(), pool.snapshot()] {
        assert_eq!(waits(&owner.children()[0]), [SEMAPHORE]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_wait_that_has_ended_is_gone_although_its_future_is_kept() {
    let (group, gate): (Group, _) = (Group::new(), Semaphore::new(0));
    let mut acquire = Box::pin(gate.acquire());
    let mut handle = group.with_handle().spawn(after(10, Ok(())));
    group.spawn(async move {
        let _both = tokio::join!(&mut acquire, &mut handle);
        pending().await
    });
    settle().await;
    assert_eq!(all_waits(&group.snapshot()).len(), 2);
    gate.add_permits(1);
    settle().await;
    assert_eq!(
        all_waits(&group.snapshot()),
        ["waiting for task #0, spawned at HERE"]
    );
    sleep(ms(10)).await;
    assert_eq!(all_waits(&group.snapshot()), [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_wait_follows_its_future_to_another_task() {
    let (group, (give, given)): (Group, _) = (Group::new(), oneshot::channel());
    group.spawn(async move {
        _ = give.send(waiting(stuck()).await);
        pending().await
    });
    group.spawn(async move { given.await.unwrap().await });
    settle().await;
    let snapshot = group.snapshot();
    assert_eq!(
        Vec::from_iter(snapshot.children().iter().map(waits)),
        [vec![], vec![SEMAPHORE]]
    );
}

#[tokio::test(start_paused = true)]
async fn the_drawing_folds_waits_that_look_alike_and_keeps_the_others_apart() {
    let (group, limiter): (Group, _) = (named("bulk").build(), RateLimiter::new(HOUR, 1));
    limiter.acquire().await;
    for index in 0..6 {
        let limiter = limiter.clone();
        group.spawn(async move {
            match index % 2 {
                0 => {
                    _ = Retry::new()
                        .backoff(HOUR, HOUR)
                        .start()
                        .back_off("down")
                        .await
                }
                _ => limiter.acquire().await,
            }
            Ok(())
        });
    }
    let items = builder().in_place().for_each(0..40, |_| stuck());
    group.named("c").spawn(items.map(|_| Ok(())));
    let _slots = [group.try_reserve(), group.try_reserve()];
    sleep(ms(2000)).await;
    let expected = [
        r#"group "bulk": 7 running, 2 slots reserved and unused, 2 s"#,
        "├─ 3 × task at HERE: waiting to retry at HERE",
        "├─ 3 × task at HERE: waiting for a rate limiter at HERE (1 token every 60 min)",
        r#"└─ task "c": waiting, 2 s"#,
        &format!("   └─ in-place for_each at HERE: 40 running, 40 × {SEMAPHORE}, 2 s"),
    ];
    assert_eq!(
        without_places(&group.snapshot().to_string()),
        expected.join("\n")
    );
    let snapshot = group.snapshot();
    let call = &snapshot.children()[6].children()[0];
    assert_eq!((call.waits().count(), call.children().len()), (40, 0));
}

#[tokio::test(start_paused = true)]
async fn many_waiting_tasks_do_not_crowd_deep_work_out_of_a_timeouts_snapshot() {
    let group: Group = builder().timeout(ms(10)).build();
    (0..500).for_each(|_| _ = group.spawn(stuck()));
    group.spawn(named("deep").for_each([()], |()| hold(())).map(|_| Ok(())));
    let error = group.wait().await.unwrap_err();
    let drawn = without_places(&error.snapshot().unwrap().to_string());
    assert!(
        drawn.contains("deep") && drawn.contains(SEMAPHORE),
        "{drawn}"
    );
}

#[tokio::test(start_paused = true)]
async fn of_siblings_that_differ_only_in_their_names_the_oldest_twenty_are_drawn() {
    let group: Group = Group::new();
    for index in 0..1000 {
        let work = if index == 700 {
            stuck().boxed()
        } else {
            hold(()).boxed()
        };
        group.named(format!("user {index}")).spawn(work);
    }
    settle().await;
    let drawn = without_places(&group.snapshot().to_string());
    let mut expected =
        Vec::from_iter((0..20).map(|it| format!(r#"├─ task "user {it}": waiting, 1 ms"#)));
    expected.push("├─ and 979 more like that task, with other names".to_owned());
    expected.push(format!(r#"└─ task "user 700": {SEMAPHORE}, 1 ms"#));
    assert_eq!(Vec::from_iter(drawn.lines().skip(1)), expected);
    assert_eq!(group.snapshot().children().len(), 1000);
}
