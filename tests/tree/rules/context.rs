//! Its context has every deadline that will stop it, and nothing that it did not ask for.

use futures::FutureExt;
use taskgroup::Ctx;
use tokio::sync::oneshot;
use tokio::task::yield_now;
use tokio::time::Instant;

use crate::support::*;
use crate::tree::every_kind::*;
use crate::tree::setup::{Setup, Work};

const TIMEOUTS: [End; 3] = [End::OwnTimeout, End::OwnerTimeout, End::ParentTimeout];

/// What work sees of its context.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Seen {
    deadline: Option<Instant>,
    is_cancelled: bool,
}

impl Seen {
    fn now() -> Self {
        let ctx = Ctx::current();
        Self {
            deadline: ctx.deadline(),
            is_cancelled: ctx.is_cancelled(),
        }
    }

    /// Work of `kind` must see the same in its closure and in a later poll.
    async fn by(kind: Kind, setup: &Setup) -> Self {
        let (tell, told) = oneshot::channel();
        let work = Work::from_closure(|| {
            let at_first = Self::now();
            let look_again = move |()| {
                _ = tell.send((at_first, Self::now()));
                Ok(())
            };
            yield_now().map(look_again).boxed()
        });
        kind.run(setup, work).await;
        let (at_first, later) = told.await.expect("the work has run");
        assert_eq!(at_first, later);
        later
    }
}

/// Every timeout, of which `shortest` is an hour.
fn with_every_timeout(shortest: End) -> Setup {
    let timeout = |end| Some(if end == shortest { HOUR } else { 2 * HOUR });
    let mut setup = Setup::default();
    [setup.own_timeout, setup.owner_timeout, setup.parent_timeout] = TIMEOUTS.map(timeout);
    setup
}

#[test]
fn work_has_the_earliest_deadline_that_will_stop_it() {
    let timeouts = |kind: Kind| TIMEOUTS.into_iter().filter(move |&end| kind.can(end));
    for_every_kind(timeouts, async |kind, shortest| {
        let mut alone = Setup::ending(shortest, HOUR);
        alone.end = End::Succeeds;
        for setup in [alone, with_every_timeout(shortest)] {
            let start = Instant::now();
            let deadline = Seen::by(kind, &setup).await.deadline;
            let expected = Some(start + HOUR)..=Some(Instant::now() + HOUR);
            assert!(expected.contains(&deadline), "{deadline:?}");
        }
    });
}

#[test]
fn a_scopes_body_does_not_have_the_timeout_of_its_tasks() {
    on_both_flavours(async || {
        let setup = Setup::ending(End::OwnTimeout, HOUR);
        assert_eq!(Seen::by(Kind::ScopeBody, &setup).await.deadline, None);
    });
}

#[test]
fn only_an_attempt_inherits_the_deadline_of_the_work_around_it() {
    for_every_kind(kinds_inside, async |outer, Inside(inner)| {
        let (tell, told) = oneshot::channel();
        let work = Work::new(async move {
            let (before, inside) = (Seen::now(), Seen::by(inner, &Setup::default()).await);
            _ = tell.send((before, inside, Seen::now()));
            Ok(())
        });
        outer.run(&with_every_timeout(End::OwnTimeout), work).await;
        let (before, inside, after) = told.await.unwrap();
        let inherited = before.deadline.filter(|_| inner == Kind::Attempt);
        assert_eq!((inside.deadline, after), (inherited, before));
    });
}

#[test]
fn only_an_attempt_inherits_the_cancellation_of_the_work_around_it() {
    for_every_kind(once, async |kind, ()| {
        let (tell, told) = oneshot::channel();
        let (outer, setup) = (Group::new(), Setup::default());
        let stop = outer.ctx().clone();
        let look = async move {
            stop.cancel();
            assert!(Ctx::current().is_cancelled());
            _ = tell.send(Seen::by(kind, &setup).await);
            Ok(())
        };
        match kind.is_local() {
            true => _ = outer.ctx().clone().scope(look).await,
            false => _ = outer.spawn_graceful(HOUR, |_| look),
        }
        _ = outer.wait().await;
        assert_eq!(told.await.unwrap().is_cancelled, kind == Kind::Attempt);
    });
}

#[test]
fn a_group_that_outlives_the_work_that_made_it_is_not_cancelled_with_it() {
    let ends = |kind: Kind| {
        let ends = [End::Succeeds, End::Fails, End::OwnerIsCancelled];
        ends.into_iter().filter(move |&end| kind.can(end))
    };
    for_every_kind(ends, async |kind, end| {
        let (mut setup, (give, given)) = (Setup::ending(end, HOUR), oneshot::channel());
        (setup.owner_timeout, setup.grace) = (Some(HOUR), ms(1));
        let its = setup.clone();
        let work = Work::new(async move {
            let (group, (release, released)) = (Group::new(), oneshot::channel());
            group.spawn(released.map(|_| Ok(())));
            _ = give.send((group, release));
            its.end_as(kind).await
        });
        kind.run(&setup, work).await;
        let (group, release) = given.await.unwrap();
        assert_eq!((group.ctx().deadline(), group.len()), (None, 1));
        release.send(()).unwrap();
        group.wait().await.unwrap();
    });
}
