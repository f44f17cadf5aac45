//! Destructors that panic, or that call back into the call that is dropping them.

use std::future::{pending, poll_fn, ready};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Poll;

use futures::FutureExt;
use taskgroup::{Ctx, ErrorKind, OnError};

use super::each_kind::*;
use crate::support::*;

#[test]
fn each_stopped_task_whose_destructor_panics_is_reported() {
    narrow_and_wide(async |kind, count| {
        let call = kind.run_in_place(builder().timeout(ms(5)), count, |_| hold(Bomb));
        let error = call.await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        assert_eq!(kinds(&error)[1..], vec![ErrorKind::Panicked; count]);
        assert_eq!(blamed(&error), Vec::from_iter(0..count));
    });
}

#[test]
fn a_task_that_succeeds_and_then_panics_in_its_destructor_has_failed() {
    narrow_and_wide(async |kind, count| {
        let work = |_| {
            let bomb = Bomb;
            poll_fn(move |_| Poll::Ready(Ok(_ = &bomb)))
        };
        // A join and a scope also drop the tasks that never started.
        let error = kind
            .run_in_place(builder().limit(1), count, work)
            .await
            .unwrap_err();
        assert!(kinds(&error).iter().all(|&it| it == ErrorKind::Panicked));
    });
}

#[test]
fn dropping_a_call_survives_destructors_that_panic_even_while_unwinding() {
    narrow_and_wide(async |kind, count| {
        for unwinds in [false, true] {
            let alive = Alive::default();
            let work = |_| hold((Bomb, alive.guard()));
            let mut call = Box::pin(kind.run_in_place(builder().limit(count - 1), count, work));
            assert!(futures::poll!(&mut call).is_pending());
            let dropped = catch_unwind(AssertUnwindSafe(move || {
                let _call = call;
                assert!(!unwinds);
            }));
            assert_eq!((dropped.is_err(), alive.count()), (unwinds, 0));
        }
    });
}

#[tokio::test(start_paused = true)]
async fn values_that_panic_as_they_are_discarded_do_not_hide_the_failure() {
    let call = || builder().in_place();
    let work = async |fails| match fails {
        true => after(5, Err("boom")).await,
        false => Ok(Bomb),
    };
    let map = call().map([false, false, true], work).await.err();
    let join = call()
        .try_join((work(false), work(false), work(true)))
        .await
        .err();
    let scope = call().scope(|scope| {
        scope.spawn(work(true));
        work(false)
    });
    for error in [map, join, scope.await.err()] {
        assert_eq!(error.unwrap().task_error(), Some(&"boom"));
    }
}

#[test]
fn a_stopped_tasks_destructor_sees_why() {
    narrow_and_wide(async |kind, count| {
        let check = || assert!(Ctx::current().cause().unwrap().is_timeout());
        let call = kind.run_in_place(builder().timeout(ms(5)), count, |_| hold(on_drop(check)));
        assert_eq!(kinds(&call.await.unwrap_err()), [ErrorKind::TimedOut]);
    });
}

#[test]
fn a_destructor_may_spawn_into_the_scope_that_is_dropping_it() {
    let alive = Alive::default();
    let call = builder().limit(1).timeout(ms(5)).in_place().scope(|scope| {
        for _ in 0..3 {
            let (same, guard) = (scope.clone(), alive.guard());
            let last = on_drop(move || {
                let again = same.clone();
                let inner = on_drop(move || _ = again.spawn(ready(Ok(guard))));
                same.spawn(hold::<()>(inner));
            });
            scope.spawn(hold::<()>(last));
        }
        pending::<Done>()
    });
    let error = run_paused(call.map(Result::unwrap_err));
    assert_eq!(
        (kinds(&error), alive.count()),
        (vec![ErrorKind::TimedOut], 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_stopped_item_is_unfinished_although_its_destructors_panic_is_only_logged() {
    let parent = Ctx::new();
    let call = builder().parent(&parent).on_error(OnError::Log).in_place();
    let mut call = Box::pin(call.for_each([Bomb], hold));
    assert!(futures::poll!(&mut call).is_pending());
    parent.cancel();
    assert_eq!(kinds(&call.await.unwrap_err()), [ErrorKind::Cancelled]);
}
