//! What in-place work sees of its caller, and what its caller's group sees of it.

use std::sync::Mutex;

use taskgroup::{Ctx, ErrorKind};
use tokio::runtime::Handle;
use tokio::time::{Instant, sleep};

use super::each_kind::*;
use crate::support::*;

tokio::task_local! {
    static REQUEST: u8;
}

#[test]
fn work_sees_the_callers_task_locals_and_no_task_is_spawned() {
    narrow_and_wide(async |kind, count| {
        let work = async |_| {
            sleep(ms(1)).await;
            let tasks = Handle::current().metrics().num_alive_tasks();
            assert_eq!((REQUEST.get(), tasks), (7, 0));
            Ok(())
        };
        let settings = builder().timeout(ms(50)).task_timeout(ms(20));
        let call = kind.run_in_place(settings.parent(Ctx::new()), count, work);
        REQUEST.scope(7, call).await.unwrap();
    });
}

#[test]
fn each_task_has_a_current_context_of_its_own_with_the_earlier_deadline() {
    narrow_and_wide(async |kind, count| {
        for (task_timeout, expected) in [(20, 20), (99, 50)] {
            let work = async |item| {
                assert_eq!(Ctx::current().remaining(), Some(ms(expected)));
                if item % 2 == 0 {
                    Ctx::current().cancel();
                }
                sleep(ms(1)).await;
                assert_eq!(Ctx::current().is_cancelled(), item % 2 == 0);
                kind.carry_on()
            };
            let settings = builder().timeout(ms(50)).task_timeout(ms(task_timeout));
            if let Err(error) = kind.run_in_place(settings, count, work).await {
                assert!(kind.is_race(), "{error}");
                assert_eq!(kinds(&error), vec![ErrorKind::Failed; count]);
            }
        }
    });
}

#[tokio::test(start_paused = true)]
async fn an_item_does_not_get_the_context_of_the_one_before_it() {
    let work = |_| {
        let made_in = Ctx::current();
        async move {
            let was_cancelled = made_in.is_cancelled();
            Ctx::current().cancel();
            Done::Ok((was_cancelled, made_in.is_cancelled()))
        }
    };
    let seen = builder().limit(1).in_place().map(0..3, work).await;
    assert_eq!(seen.unwrap(), [(false, true); 3]);
}

#[test]
fn the_callers_context_is_neither_inherited_unasked_nor_disturbed() {
    narrow_and_wide(async |kind, count| {
        let request = Ctx::new().with_timeout(ms(50));
        let expect = async |deadline| {
            sleep(ms(1)).await;
            assert_eq!(Ctx::current().deadline(), deadline);
            Ok(())
        };
        let handler = async {
            kind.run_in_place(builder(), count, |_| expect(None))
                .await
                .unwrap();
            let inheriting = builder().parent(Ctx::current());
            let call = kind.run_in_place(inheriting, count, |_| expect(request.deadline()));
            call.await.unwrap();
            assert_eq!(Ctx::current().deadline(), request.deadline());
        };
        request.clone().scope(handler).await;
        assert!(!request.is_cancelled());
    });
}

#[test]
fn a_context_that_a_task_gave_away_is_cancelled_however_the_call_ends() {
    narrow_and_wide(async |kind, count| {
        for (millis, result) in [(1, Ok(())), (1, Err("boom")), (99, Ok(()))] {
            let given = Mutex::new(Vec::new());
            let work = async |_| {
                given.lock().unwrap().push(Ctx::current());
                after(millis, result).await
            };
            _ = kind
                .run_in_place(builder().timeout(ms(50)), count, work)
                .await;
            let given = given.into_inner().unwrap();
            let causes = given.iter().map(|ctx| ctx.cause().unwrap().is_timeout());
            assert_eq!(Vec::from_iter(causes), vec![millis == 99; count]);
        }
    });
}

#[test]
fn a_group_dropped_inside_in_place_work_is_adopted_by_the_enclosing_tasks_group() {
    narrow_and_wide(async |kind, count| {
        for (timeout, dropped_at) in [(5, 5), (99, 10)] {
            let (start, alive, outer) = (Instant::now(), Alive::default(), Group::new());
            let guard = alive.guard();
            let work = move |_| {
                let guard = guard.clone();
                async {
                    let inner: Group = Group::new();
                    inner.spawn_graceful(ms(30), |_| hold(guard));
                    after(10, Ok(())).await
                }
            };
            let call = kind.run_in_place(builder().timeout(ms(timeout)), count, work);
            outer.spawn(async { Ok(call.await.is_ok()) });
            assert_eq!(outer.wait().await.unwrap(), [timeout == 99]);
            assert_eq!((start.elapsed(), alive.count()), (ms(dropped_at + 30), 0));
        }
    });
}

#[tokio::test(start_paused = true)]
async fn nested_calls_stop_at_the_outermost_deadline() {
    let (start, alive) = (Instant::now(), Alive::default());
    let nested = || builder().parent(Ctx::current()).in_place();
    let inner = async |_| nested().map(0..20, |_| hold::<()>(alive.guard())).await;
    let middle = async |_| nested().map(0..3, inner).await;
    let call = builder().timeout(ms(10)).in_place().map(0..20, middle);
    assert_eq!(kinds(&call.await.unwrap_err()), [ErrorKind::TimedOut]);
    assert_eq!((start.elapsed(), alive.count()), (ms(10), 0));
}
