use std::future::pending;
use std::io;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::Context;
use std::time::Duration;

use futures::poll;
use taskgroup::{CancellationToken, Ctx};
use tokio::time::{Instant, sleep};

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_child_is_cancelled_at_its_parents_earlier_deadline() {
    let (root, start) = (Ctx::new(), Instant::now());
    let child = root.with_timeout(ms(1000)).with_timeout(ms(10_000));
    assert_eq!(
        (child.deadline(), root.remaining()),
        (Some(start + ms(1000)), None)
    );
    sleep(ms(400)).await;
    assert_eq!(child.remaining(), Some(ms(600)));
    let cause = child.cancelled().await;
    assert_eq!((cause.is_timeout(), start.elapsed()), (true, ms(1000)));
    assert_eq!(io::Error::from(cause).kind(), io::ErrorKind::TimedOut);
    assert_eq!(
        (child.remaining(), root.is_cancelled()),
        (Some(Duration::ZERO), false)
    );
}

#[tokio::test(start_paused = true)]
async fn the_token_alone_is_cancelled_at_the_deadline_even_if_the_budget_was_spent() {
    let start = Instant::now();
    spend_the_budget().await;
    let ctx = Ctx::new().with_deadline(start + ms(50));
    ctx.token().cancelled().await;
    assert_eq!(start.elapsed(), ms(50));
    assert!(ctx.cause().unwrap().is_timeout());
}

#[tokio::test(start_paused = true)]
async fn a_deadline_that_has_passed_cancels_at_once() {
    assert!(
        Ctx::new()
            .with_timeout(Duration::ZERO)
            .cause()
            .unwrap()
            .is_timeout()
    );
}

#[test]
fn the_first_cause_sticks_and_descendants_see_it() {
    let root = Ctx::new();
    let (early, grandchild) = (root.child(), root.child().child());
    early.cancel_with("first");
    assert!(!root.is_cancelled());
    root.cancel_with(String::from("second"));
    root.cancel_with("third");
    let reason = |ctx: &Ctx| ctx.cause().unwrap().reason().unwrap().to_owned();
    assert_eq!(
        [&early, &grandchild, &root.child()].map(reason),
        ["first", "second", "second"]
    );
    assert!(root.child().token().is_cancelled());
}

#[test]
fn a_context_follows_the_token_it_was_made_from_and_never_cancels_it() {
    let token = CancellationToken::new();
    Ctx::from(&token).cancel();
    assert!(!token.is_cancelled());
    let child = Ctx::from(token.clone()).child();
    token.cancel();
    assert!(child.is_cancelled() && Ctx::from(token).is_cancelled());
}

#[test]
fn a_context_is_cancelled_when_it_and_its_descendants_are_gone() {
    let ctx = Ctx::new();
    let (token, clone, child) = (ctx.token().clone(), ctx.clone(), ctx.child());
    drop((ctx, clone));
    assert!(!token.is_cancelled() && !child.is_cancelled());
    drop(child);
    assert!(token.is_cancelled());
}

#[tokio::test(start_paused = true)]
async fn run_skips_a_future_once_cancelled_and_lets_a_value_win_a_tie() {
    let (ctx, (send, value)) = (Ctx::new(), tokio::sync::oneshot::channel());
    let mut run = pin!(ctx.run(value));
    assert!(poll!(&mut run).is_pending());
    ctx.cancel();
    send.send(1).unwrap();
    assert_eq!(run.await, Ok(Ok(1)));
    assert!(ctx.run(async { unreachable!() }).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn run_drops_its_future_when_it_is_cancelled_or_dropped() {
    let (ctx, alive) = (Ctx::new().with_timeout(ms(10)), Alive::default());
    assert!(poll!(pin!(ctx.run(hold::<()>(alive.guard())))).is_pending());
    assert_eq!((alive.count(), ctx.is_cancelled()), (0, false));
    ctx.run(hold::<()>(alive.guard())).await.unwrap_err();
    assert_eq!(alive.count(), 0);
}

#[test]
fn a_cancel_that_overlaps_another_returns_with_every_token_cancelled() {
    let root = Ctx::new();
    let (watched, sibling) = (root.child(), root.child());
    let (again, token, seen) = (
        root.clone(),
        sibling.token().clone(),
        Arc::new(Mutex::new(None)),
    );
    let report = seen.clone();
    // Runs in the middle of the first cancel, as another thread could.
    let waker = waker(move || {
        again.cancel();
        *report.lock().unwrap() = Some(token.is_cancelled());
    });
    let mut wait = pin!(watched.run(pending::<()>()));
    assert!(
        wait.as_mut()
            .poll(&mut Context::from_waker(&waker))
            .is_pending()
    );
    root.cancel();
    assert_eq!(*seen.lock().unwrap(), Some(true));
}

#[tokio::test(start_paused = true)]
async fn a_timeout_of_centuries_is_no_deadline() {
    let centuries = Duration::from_secs(200 * 365 * 24 * 3600);
    assert_eq!(Ctx::new().with_timeout(centuries).deadline(), None);
}

#[test]
fn contexts_made_from_one_token_are_apart_and_those_of_another_token_are_too() {
    let (first, second) = (CancellationToken::new(), CancellationToken::new());
    let [a, b, other, c] = [&first, &first, &second, &first].map(Ctx::from);
    a.token().cancel();
    drop(a);
    assert!(!b.is_cancelled() && !c.is_cancelled() && !first.is_cancelled());
    let token = b.token().clone();
    first.cancel();
    assert!(token.is_cancelled() && c.is_cancelled() && !other.is_cancelled());
    drop(other);
    assert!(!second.is_cancelled());
}

#[test]
fn a_token_cancels_the_contexts_below_it_before_it_wakes_its_own_waiters() {
    let (token, seen) = (CancellationToken::new(), Arc::new(Mutex::new(Vec::new())));
    let mut waits = [(); 2].map(|()| Box::pin(token.cancelled()));
    let below = Arc::new(std::sync::OnceLock::<Ctx>::new());
    let (report, ctx) = (seen.clone(), below.clone());
    let waker = waker(move || {
        report
            .lock()
            .unwrap()
            .push(ctx.get().unwrap().is_cancelled())
    });
    let cx = &mut Context::from_waker(&waker);
    assert!(waits[0].as_mut().poll(cx).is_pending());
    below.get_or_init(|| Ctx::from(&token).child());
    assert!(waits[1].as_mut().poll(cx).is_pending());
    token.cancel();
    assert_eq!(*seen.lock().unwrap(), [true, true]);
}

#[tokio::test(start_paused = true)]
async fn what_is_made_from_a_token_that_is_still_waking_its_waiters_is_cancelled() {
    struct FirstToHear(CancellationToken, Mutex<Option<bool>>);

    impl std::task::Wake for FirstToHear {
        fn wake(self: Arc<Self>) {
            *self.1.lock().unwrap() = Some(Ctx::from(&self.0).child().is_cancelled());
        }
    }

    let token = CancellationToken::new();
    let first = Arc::new(FirstToHear(token.clone(), Mutex::default()));
    let (waker, mut wait) = (Arc::clone(&first).into(), pin!(token.cancelled()));
    assert!((wait.as_mut().poll(&mut Context::from_waker(&waker))).is_pending());
    let _earlier = Ctx::from(&token);
    token.cancel();
    assert_eq!(*first.1.lock().unwrap(), Some(true));
}
