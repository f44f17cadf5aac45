//! A setting that can never work panics at the caller's line, and says what to pass.

use std::panic;
use std::sync::mpsc;
use std::time::Duration;

use crate::support::*;
use taskgroup::*;

#[test]
fn an_impossible_setting_panics_where_it_is_made() {
    // The panic hook is the process's.
    in_its_own_process(check_each_setting);
}

fn check_each_setting() {
    let (report, reports) = mpsc::channel();
    let default_hook = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        let at = panic.location().unwrap();
        report
            .send((at.file().to_owned(), panic.to_string()))
            .unwrap();
    }));
    let job = |()| hold::<()>(());
    let calls: [(&str, &(dyn Fn() + panic::RefUnwindSafe)); 25] = [
        ("pass at least 1", &|| drop(builder().limit(0))),
        ("pass at least 1", &|| Group::<()>::new().set_limit(0)),
        ("pass at least 1", &|| {
            drop(builder().hedge(ms(1), 0, || job(())))
        }),
        ("pass at least 1", &|| {
            drop(builder().in_place().hedge(ms(1), 0, || job(())))
        }),
        ("pass at least 1", &|| drop(WorkerPool::new(0, 1, job))),
        ("pass at least 1", &|| {
            drop(WaitGroup::new().wait_for_less_than(0))
        }),
        ("pass a longer one", &|| {
            drop(RateLimiter::new(Duration::ZERO, 1))
        }),
        ("pass at least 1", &|| drop(RateLimiter::new(ms(1), 0))),
        ("pass at least 1", &|| drop(RateLimiter::per_second(0, 1))),
        ("pass at least 1", &|| drop(RateLimiter::per_second(1, 0))),
        ("pass at least 1", &|| drop(Retry::new().attempts(0))),
        ("pass at most", &|| drop(Semaphore::new(usize::MAX))),
        ("pass at most", &|| {
            Semaphore::new(1).set_capacity(usize::MAX)
        }),
        ("of the same semaphore", &|| {
            let permit = || Semaphore::new(1).try_acquire().unwrap();
            permit().merge(permit())
        }),
        ("pass a longer one", &|| {
            RateLimiter::new(ms(1), 1).set_rate(Duration::ZERO, 1)
        }),
        ("pass at least 1", &|| {
            RateLimiter::new(ms(1), 1).set_rate(ms(1), 0)
        }),
        ("pass at least 1", &|| {
            RateLimiter::new(ms(1), 1).set_per_second(0, 1)
        }),
        ("pass at least 1", &|| {
            RateLimiter::new(ms(1), 1).set_per_second(1, 0)
        }),
        ("pass another header", &|| {
            drop(DeadlineLayer::new(ms(1)).header("grpc-timeout".parse().unwrap()))
        }),
        ("pass another header", &|| {
            drop(PropagateDeadlineLayer::new().header("grpc-timeout".parse().unwrap()))
        }),
        ("add at most", &|| {
            Semaphore::new(1).add_permits(usize::MAX / 2)
        }),
        ("Tokio 1.x runtime", &|| {
            _ = Group::<()>::new().spawn(job(()))
        }),
        ("Tokio 1.x runtime", &|| {
            drop(Ctx::new().with_timeout(ms(60_000)))
        }),
        ("Tokio 1.x runtime", &|| {
            drop::<Group>(builder().timeout(ms(60_000)).build())
        }),
        ("Tokio 1.x runtime", &|| drop(WorkerPool::new(1, 1, job))),
    ];
    let seen = calls.map(|(advice, call)| {
        (
            advice,
            panic::catch_unwind(call).is_err(),
            reports.try_recv(),
        )
    });
    panic::set_hook(default_hook);
    for (advice, panicked, report) in seen {
        assert!(panicked, "no panic with {advice:?}");
        let (file, message) = report.unwrap();
        assert!(file == file!() && message.contains(advice), "{message}");
    }
}
