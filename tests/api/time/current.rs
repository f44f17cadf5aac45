//! The current context, and `scope`, `merge` and `drop_guard`.

use std::future::{Ready, pending, ready};
use std::panic::AssertUnwindSafe;

use futures::{FutureExt, TryStreamExt, stream};
use taskgroup::*;
use tokio::sync::oneshot;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep};

use crate::support::*;

fn deadline_now_current() -> Option<Instant> {
    Ctx::current().deadline()
}

/// The current deadline, which has to be the same in a later poll.
async fn current_deadline() -> Done<Option<Instant>> {
    let first = deadline_now_current();
    yield_now().await;
    assert_eq!(deadline_now_current(), first);
    Ok(first)
}

fn in_an_hour() -> Instant {
    Instant::now() + ms(3_600_000)
}

#[test]
fn outside_any_task_the_current_context_is_a_fresh_root() {
    let first = Ctx::current();
    first.cancel();
    let second = Ctx::current();
    assert_eq!((second.is_cancelled(), second.deadline()), (false, None));
}

async fn assert_every_kind_of_work_has_the_deadline() {
    let deadline = in_an_hour();
    let (settings, expected) = (builder().limit(1).deadline(deadline), Some(deadline));
    let settings = || settings.clone();
    let item = |_: u8| current_deadline();

    let group: Group<_> = settings().build();
    group.spawn(current_deadline());
    group.spawn(current_deadline());
    group.spawn_graceful(ms(10), |_| current_deadline());
    group.spawn_graceful(ms(10), |_| ready(Ok(deadline_now_current())));
    group.spawn_blocking(|_| Ok(deadline_now_current()));
    assert_eq!(group.wait().await.unwrap(), [expected; 5]);

    assert_eq!(settings().map(0..3, item).await.unwrap(), [expected; 3]);
    let in_the_closure = settings().map(0..3, |_| ready(Done::Ok(deadline_now_current())));
    assert_eq!(in_the_closure.await.unwrap(), [expected; 3]);
    let check = move |_| async move {
        assert_eq!(current_deadline().await, Ok(expected));
        Done::Ok(())
    };
    settings().for_each(0..3, check).await.unwrap();
    let ordered = settings().map_stream(stream::iter(0..3), item);
    assert_eq!(
        ordered.try_collect::<Vec<_>>().await.unwrap(),
        [expected; 3]
    );
    let unordered = settings().map_stream_unordered(stream::iter(0..3), item);
    assert_eq!(
        unordered.try_collect::<Vec<_>>().await.unwrap(),
        [expected; 3]
    );

    let joined = settings().try_join((item(0), item(1))).await;
    assert_eq!(joined.unwrap(), (expected, expected));
    assert_eq!(settings().race([item(0)]).await.unwrap(), expected);
    let hedged = settings().hedge(ms(10), 2, current_deadline).await;
    assert_eq!(hedged.unwrap(), expected);

    let pool = settings().pool(1, 1, item);
    assert_eq!(pool.submit(0).await.unwrap().await.unwrap(), expected);
    let pool = settings().pool_with_state(1, 1, current_deadline, |at_init, ()| {
        Box::pin(async { Ok([*at_init, current_deadline().await?]) })
    });
    assert_eq!(pool.submit(()).await.unwrap().await.unwrap(), [expected; 2]);

    assert_eq!(deadline_now_current(), None);
}

#[tokio::test(start_paused = true)]
async fn every_kind_of_work_has_its_groups_deadline() {
    assert_every_kind_of_work_has_the_deadline().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_kind_of_work_has_its_groups_deadline_on_worker_threads() {
    assert_every_kind_of_work_has_the_deadline().await;
}

#[tokio::test(start_paused = true)]
async fn a_tasks_context_is_cancelled_with_its_group_and_has_the_cause() {
    let (group, (send, sent)): (Group, _) = (Group::new(), oneshot::channel());
    group.spawn(async {
        send.send(Ctx::current()).unwrap();
        pending().await
    });
    let ctx = sent.await.unwrap();
    assert!(!ctx.is_cancelled());
    group.ctx().cancel_with("closing");
    assert_eq!(ctx.cause().unwrap().reason(), Some("closing"));
}

async fn cancel_the_current_context(value: u8) -> Done<u8> {
    assert!(!Ctx::current().is_cancelled(), "earlier work cancelled it");
    Ctx::current().cancel();
    after(10, Ok(value)).await
}

#[tokio::test(start_paused = true)]
async fn cancelling_a_tasks_context_stops_nothing_else() {
    let group: Group<u8> = Group::new();
    group.spawn(cancel_the_current_context(0));
    group.spawn(cancel_the_current_context(1));
    sleep(ms(5)).await;
    assert!(!group.ctx().is_cancelled());
    assert_eq!(group.wait().await.unwrap(), [0, 1]);
}

#[tokio::test(start_paused = true)]
async fn cancelling_an_items_context_leaves_the_next_item_on_that_worker_alone() {
    let map = builder().limit(1).map(0..3, cancel_the_current_context);
    assert_eq!(map.await.unwrap(), [0, 1, 2]);
}

#[tokio::test(start_paused = true)]
async fn cancelling_a_jobs_context_leaves_the_next_job_on_that_worker_alone() {
    let pool = WorkerPool::new(1, 1, cancel_the_current_context);
    for job in 0..3 {
        assert_eq!(pool.submit(job).await.unwrap().await.unwrap(), job);
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_inherits_the_current_context_unasked() {
    let deadline = in_an_hour();
    let outer: Group = builder().deadline(deadline).build();
    outer.spawn(async move {
        let inner = |settings: Builder| settings.race([current_deadline()]);
        assert_eq!(inner(builder()).await.unwrap(), None);
        assert_eq!(tokio::spawn(current_deadline()).await.unwrap(), Ok(None));
        assert_eq!(Ctx::new().deadline(), None);
        let asked = inner(builder().parent(Ctx::current()));
        assert_eq!(asked.await.unwrap(), Some(deadline));
        Ok(())
    });
    outer.wait().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_task_that_panics_leaves_no_context_on_its_thread() {
    let group: Group = builder().deadline(in_an_hour()).build();
    group.spawn(async { panic!("bang") });
    assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Panicked);
    assert_eq!(deadline_now_current(), None);
}

#[tokio::test(start_paused = true)]
async fn the_innermost_scope_is_current_and_the_outer_one_comes_back() {
    let [outer, inner] = [10, 20].map(|millis| Ctx::new().with_timeout(ms(millis)));
    let expected = [outer.deadline(), inner.deadline(), outer.deadline()].map(Ok);
    let seen = outer.scope(async {
        [
            current_deadline().await,
            inner.scope(current_deadline()).await,
            current_deadline().await,
        ]
    });
    assert_eq!(seen.await, expected);
    assert_eq!(deadline_now_current(), None);
}

#[tokio::test(start_paused = true)]
async fn scopes_that_take_turns_in_one_task_each_keep_their_own_context() {
    let [left, right] = [10, 20].map(|millis| Ctx::new().with_timeout(ms(millis)));
    let expected = (Ok(left.deadline()), Ok(right.deadline()), Ok(None));
    let seen = tokio::join!(
        left.scope(current_deadline()),
        right.scope(current_deadline()),
        current_deadline(),
    );
    assert_eq!(seen, expected);
}

#[tokio::test(start_paused = true)]
async fn a_scope_in_a_task_hides_the_tasks_context_only_while_it_runs() {
    let deadline = in_an_hour();
    let group: Group<_> = builder().deadline(deadline).build();
    group.spawn(async {
        let inside = Ctx::new().scope(current_deadline()).await?;
        Ok((inside, deadline_now_current()))
    });
    assert_eq!(group.wait().await.unwrap(), [(None, Some(deadline))]);
}

#[test]
fn a_task_that_runs_under_a_scopes_block_on_has_its_own_context() {
    let outer_runtime = paused_runtime();
    let ctx = outer_runtime.block_on(async { Ctx::new().with_deadline(in_an_hour()) });
    let call = async { paused_runtime().block_on(builder().race([current_deadline()])) };
    assert_eq!(ctx.scope(call).now_or_never().unwrap().unwrap(), None);
}

#[tokio::test(start_paused = true)]
async fn a_group_dropped_in_a_scope_is_still_adopted_by_the_tasks_group() {
    let (outer, inner, alive): (Group, Group, _) = (Group::new(), Group::new(), Alive::default());
    let guard = alive.guard();
    inner.spawn_graceful(ms(30), |_| hold(guard));
    outer.spawn(Ctx::new().scope(async move {
        sleep(ms(1)).await;
        drop(inner);
        Ok(())
    }));
    outer.wait().await.unwrap();
    assert_eq!(alive.count(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_scope_does_not_stop_its_future() {
    let seen = Ctx::new().with_timeout(ms(10)).scope(async {
        sleep(ms(50)).await;
        Ctx::current().cause()
    });
    assert!(seen.await.unwrap().is_timeout());
}

#[tokio::test(start_paused = true)]
async fn a_scope_takes_anything_that_can_be_awaited_and_leaves_its_context_uncancelled() {
    struct Request;
    impl IntoFuture for Request {
        type Output = u8;
        type IntoFuture = Ready<u8>;
        fn into_future(self) -> Ready<u8> {
            ready(7)
        }
    }
    let ctx = Ctx::new();
    assert_eq!(ctx.clone().scope(Request).await, 7);
    assert!(!ctx.is_cancelled());
}

#[tokio::test(start_paused = true)]
async fn a_scope_that_panics_or_is_dropped_leaves_no_context_behind() {
    let ctx = Ctx::new().with_deadline(in_an_hour());
    let panics = AssertUnwindSafe(ctx.clone().scope(async { panic!("bang") }));
    assert!(panics.catch_unwind().await.is_err());
    assert_eq!(deadline_now_current(), None);
    assert!(ctx.scope(pending::<()>()).now_or_never().is_none());
    assert_eq!(deadline_now_current(), None);
}

#[test]
fn a_merged_context_has_the_first_cause_of_either_parent() {
    for first in [0, 1] {
        let parents = [Ctx::new(), Ctx::new()];
        let merged = parents[0].merge(&parents[1]);
        let child = merged.child();
        assert!(!merged.is_cancelled());
        parents[first].cancel_with("first");
        assert!(!parents[1 - first].is_cancelled());
        parents[1 - first].cancel_with("second");
        assert_eq!(merged.cause().unwrap().reason(), Some("first"));
        assert_eq!(child.cause().unwrap().reason(), Some("first"));
    }
}

#[test]
fn merging_with_a_cancelled_context_gives_a_cancelled_one() {
    let (live, cancelled) = (Ctx::new(), Ctx::new());
    cancelled.cancel_with("closing");
    for merged in [live.merge(&cancelled), cancelled.merge(&live)] {
        assert_eq!(merged.cause().unwrap().reason(), Some("closing"));
    }
}

#[test]
fn cancelling_or_dropping_a_merged_context_leaves_its_parents_alone() {
    let (left, right) = (Ctx::new(), Ctx::new());
    left.merge(&right).cancel();
    drop(left.merge(&right));
    assert!(!left.is_cancelled() && !right.is_cancelled());
}

#[test]
fn a_context_may_be_merged_with_itself_or_its_child() {
    let ctx = Ctx::new();
    let merged = [ctx.merge(&ctx), ctx.merge(&ctx.child())];
    assert!(!merged.iter().any(Ctx::is_cancelled));
    ctx.cancel();
    assert!(merged.iter().all(Ctx::is_cancelled));
}

#[tokio::test(start_paused = true)]
async fn a_merged_context_keeps_its_parents_alive_and_has_the_earlier_deadline() {
    let timed = |millis: Option<u64>| match millis {
        Some(millis) => Ctx::new().with_timeout(ms(millis)),
        None => Ctx::new(),
    };
    for (left, right) in [
        (Some(10), Some(20)),
        (Some(20), Some(10)),
        (None, Some(10)),
        (Some(10), None),
    ] {
        let (start, merged) = (Instant::now(), timed(left).merge(&timed(right)));
        assert_eq!(merged.deadline(), Some(start + ms(10)));
        assert!(merged.cancelled().await.is_timeout());
        assert_eq!(start.elapsed(), ms(10));
    }
}

#[tokio::test(start_paused = true)]
async fn a_group_under_a_merged_context_stops_with_the_server_or_the_request() {
    for stops_the_server in [true, false] {
        let (server, request) = (CancellationToken::new(), Ctx::new());
        let group: Group = builder().parent(request.merge(&Ctx::from(&server))).build();
        group.spawn(pending());
        if stops_the_server {
            server.cancel();
        } else {
            request.cancel();
        }
        assert_eq!(group.wait().await.unwrap_err().kind(), ErrorKind::Cancelled);
    }
}

#[test]
fn a_guard_cancels_its_context_when_it_is_dropped_though_a_clone_lives_on() {
    let parent = Ctx::new();
    let ctx = parent.child();
    let guard = ctx.clone().drop_guard();
    assert!(!ctx.is_cancelled());
    drop(guard);
    assert!(!ctx.cause().unwrap().is_timeout());
    assert!(!parent.is_cancelled());
}

#[test]
fn a_guard_leaves_an_earlier_cause_as_it_is() {
    let ctx = Ctx::new();
    let guard = ctx.clone().drop_guard();
    ctx.cancel_with("closing");
    drop(guard);
    assert_eq!(ctx.cause().unwrap().reason(), Some("closing"));
}

#[tokio::test(start_paused = true)]
async fn a_guard_cancels_when_the_future_that_holds_it_is_dropped() {
    let ctx = Ctx::new();
    let handler = hold::<()>(ctx.clone().drop_guard());
    assert!(timeout(ms(10), handler).await.is_err());
    assert!(ctx.is_cancelled());
}

#[tokio::test(start_paused = true)]
async fn asking_for_it_while_a_failure_is_discarded_leaves_nothing_on_the_thread() {
    #[derive(Debug)]
    struct AsksWhenDropped;

    impl Drop for AsksWhenDropped {
        fn drop(&mut self) {
            drop(Ctx::current());
        }
    }

    let group = TaskGroup::builder().on_error(OnError::Log).build();
    group.spawn(async { Err::<(), _>(AsksWhenDropped) });
    group.wait().await.unwrap();
    assert!(!Ctx::current().is_cancelled());
}
